"""The probability simplex."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxprox.base import inputs, tree
from jaxprox.base.tree import Tree
from jaxprox.core.operator import Operator, Set
from jaxprox.projections._accuracy import within
from jaxprox.projections._box import Box, bounds_of
from jaxprox.projections._box_hyperplane import Section
from jaxprox.projections._hyperplane import as_plane
from jaxprox.projections._threshold import above_threshold


class Simplex(Set):
    total: Array

    def _project(self, x: Tree) -> Tree:
        vector, unravel = tree.ravel(x)
        return unravel(above_threshold(vector, self.total)[0])

    def _contains(self, x: Tree, tol: Any) -> Array:
        vector, _ = tree.ravel(x)
        summed = within(abs(jnp.sum(vector) - self.total), tol * self.total)
        return summed & within(-vector, tol * tree.max_abs(x))

    def _plus(self, other: Operator) -> Operator | None:
        if bounds_of(other) is None:
            return None
        zero = jnp.zeros_like(self.total)
        return Section(Box(zero, zero + jnp.inf), as_plane(1.0, self.total, False))._plus(other)


def simplex(total: Any = 1.0) -> Operator:
    """The set `x ≥ 0`, `Σx = total`.

    The projection is `max(x − τ, 0)`, with exact zeros. It takes a few `O(n)` passes and no sort.
    An entry of `-inf` gets 0. Adding a box gives an exact projection too.

    Args:
        total: a finite scalar, at least 0.

    Examples:
        >>> print(projections.simplex()([1.0, 0.5, -1.0]))
        [0.75 0.25 0.  ]
    """
    return Simplex(inputs.in_interval(total, "total", "[0, inf)"))
