"""The norm of a linear map, by power iteration."""

from collections.abc import Callable

import jax
from jax import Array

from jaxprox._jax import control
from jaxprox.base import tree
from jaxprox.base.tree import Tree


def power_iteration(matvec: Callable[[Tree], Tree], like: Tree, steps: int) -> Array:
    """An estimate from below of the norm of a symmetric map on points such as `like`."""
    start = tree.cast(jax.tree.map(lambda u: u - 0.4, tree.scatter_like(like)), like)
    return tree.norm(control.fori_loop(0, steps, lambda _, v: matvec(tree.normalised(v)), start))
