"""Second-order tools on flat real vectors, for the solvers with an inner solve."""

from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox.base import tree
from jaxprox.base.tree import Tree

Field: TypeAlias = Callable[[Array], Array]


def flatten(field: Callable[[Tree], Tree], like: Tree) -> Field:
    """A map from points such as `like` to their own kind, as one on flat real vectors."""
    unravel = tree.ravel_real(like)[1]
    return lambda v: tree.ravel_real(tree.cast(field(unravel(v)), like))[0]


def as_matrix(matvec: Field, like: Array) -> Array:
    """The matrix of a symmetric map, a few columns at a time to bound the memory."""
    size = like.size
    width = next(w for w in range(min(size, 64), 0, -1) if size % w == 0) if size else 1
    columns = jnp.eye(size, dtype=like.dtype).reshape(-1 if size else 0, width, size)
    return lax.map(jax.vmap(matvec), columns).reshape(size, size)
