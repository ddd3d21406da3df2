"""Second-order tools on flat real vectors, for the solvers with an inner solve."""

from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox._jax import control
from jaxprox.base import tree
from jaxprox.base.tree import Tree

_COLUMNS = 16

Field: TypeAlias = Callable[[Array], Array]


def flatten(field: Callable[[Tree], Tree], like: Tree) -> Field:
    """A map from points such as `like` to their own kind, as one on flat real vectors."""
    unravel = tree.ravel_real(like)[1]
    return lambda v: tree.ravel_real(tree.cast(field(unravel(v)), like))[0]


def as_matrix(matvec: Field, like: Array) -> Array:
    """The matrix of a symmetric map, a few columns at a time to bound the memory."""
    columns = control.widened(jnp.eye(like.size, dtype=like.dtype), like)
    if like.size <= _COLUMNS:
        return jax.vmap(matvec)(columns)
    # Whole batches, as a remainder would be compiled apart.
    padded = jnp.pad(columns, ((0, -like.size % _COLUMNS), (0, 0))).reshape(-1, _COLUMNS, like.size)
    return lax.map(jax.vmap(matvec), padded).reshape(-1, like.size)[: like.size]
