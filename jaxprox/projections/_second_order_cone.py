"""The second-order cone."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxprox.base import tree
from jaxprox.base.tree import Tree
from jaxprox.core.operator import Operator, Set
from jaxprox.projections._accuracy import within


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


def second_order_cone() -> Operator:
    """The set `‖x[1:]‖₂ ≤ x[0]`, for real `x`. The projection is a formula, in `O(n)`.

    A pytree such as `(t, v)` is one long vector, whose first entry is the bound.

    Examples:
        >>> print(projections.second_order_cone()([1.0, 3.0, 4.0]))
        [3.  1.8 2.4]
    """
    return SecondOrderCone()
