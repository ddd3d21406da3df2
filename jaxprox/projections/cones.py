"""Convex cones of vectors."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxprox.core import inputs, tree
from jaxprox.core.algebra import ClosedSum
from jaxprox.core.operator import Operator, Set
from jaxprox.core.tree import Tree
from jaxprox.projections.accuracy import within
from jaxprox.projections.boxes import bounds_of
from jaxprox.projections.monotone import pool_adjacent_violators


class SecondOrderCone(Set):
    def _project(self, x: Tree) -> Tree:
        vector, unravel = tree.ravel(x)
        height, width = vector[0], tree.norm(vector[1:])
        inside, opposite = width <= height, width <= -height
        middle = jnp.where(opposite, 0, height / 2 + width / 2)
        ray = (vector / jnp.where(inside | opposite, 1, width)).at[0].set(1)
        return unravel(jnp.where(inside, vector, middle * ray + 0))

    def _contains(self, x: Tree, tol: Any) -> Array:
        vector, _ = tree.ravel(x)
        excess = tree.norm(vector[1:]) - vector[:1]
        return within(excess, tol * abs(vector[:1])) & tree.all_finite(x)


class Isotonic(Set):
    def _project(self, x: Tree) -> Tree:
        vector, unravel = tree.ravel(x)
        return unravel(pool_adjacent_violators(vector))

    def _contains(self, x: Tree, tol: Any) -> Array:
        # Not by neighbours: many small falls add up to a large one.
        vector, _ = tree.ravel(x)
        return within(lax.cummax(vector) - vector, tol * tree.max_abs(x))

    def _plus(self, other: Operator) -> Operator | None:
        bounds = bounds_of(other)
        uniform = bounds is not None and all(map(inputs.is_scalar, bounds))
        return ClosedSum((self, other)) if uniform else None


def second_order_cone() -> Operator:
    """The set `‖x[1:]‖₂ ≤ x[0]`, for real `x`. The projection is a formula, in `O(n)`.

    A pytree such as `(t, v)` is one long vector, whose first entry is the bound.

    Examples:
        >>> print(projections.second_order_cone()([1.0, 3.0, 4.0]))
        [3.  1.8 2.4]
    """
    return SecondOrderCone()


def isotonic() -> Operator:
    """The set `x[0] ≤ x[1] ≤ …`. The projection is exact: it pools adjacent violators, in `O(n)`.

    Adding a box with scalar bounds gives an exact projection too. The method is sequential, so it
    suits a CPU better than a GPU.

    Examples:
        >>> print(projections.isotonic()([1.0, 3.0, 2.0, 4.0]))
        [1.  2.5 2.5 4. ]
    """
    return Isotonic()
