"""Norm balls."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxprox.core import inputs, tree
from jaxprox.core.operator import Operator, Set
from jaxprox.core.tree import Tree


class L2Ball(Set):
    radius: Array
    center: Tree

    _takes_complex = True

    def _check(self, x: Tree) -> None:
        inputs.broadcast(self.center, x, "center")

    def _project(self, x: Tree) -> Tree:
        center = inputs.broadcast(self.center, x, "center")
        offset = tree.sub(x, center)
        distance = tree.norm(offset)
        inside = (distance <= self.radius) & (self.radius > 0)
        factor = tree.ratio(jnp.where(inside, 0, self.radius), jnp.where(inside, 1, distance))
        return tree.where(inside, x, tree.add_scaled(center, factor, offset))


def l2_ball(radius: Any = 1.0, center: Any = None) -> Operator:
    """The set `‖x − center‖₂ ≤ radius`, projected on by `c + r(x − c)/max(‖x − c‖, r)`.

    Args:
        radius: a scalar in `[0, inf]`.
        center: a scalar, an array or a matching pytree; 0 by default.

    Example:
        >>> print(projections.l2_ball(1.0)([3.0, 4.0]))
        [0.6 0.8]
    """
    center = inputs.finite(inputs.as_tree(0.0 if center is None else center, "center"), "center")
    return L2Ball(inputs.non_negative(radius, "radius", scalar=True), center)
