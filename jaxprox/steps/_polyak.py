"""Polyak's step."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxprox.base import inputs, tree
from jaxprox.core.loss import Point
from jaxprox.core.problem import Problem
from jaxprox.steps._rule import Memory, Rule


class Polyak(Rule):
    f_star: Array

    def _size(self, value: Array, slope: Array) -> Array:
        gap = jnp.maximum(value - self.f_star.astype(value.dtype), 0)
        slope = jnp.where(slope > 0, slope, jnp.inf)
        return gap / slope / slope

    def _first(self, problem: Problem, point: Point) -> Array:
        return self._size(point.value, tree.norm(point.grad))

    def _propose(self, problem: Problem, point: Point, memory: Memory) -> Array:
        return self._first(problem, point)


def polyak(f_star: Any) -> Rule:
    """`(F(x) − f_star) / ‖d‖²` along the unnormalised subgradient `d` of `F = f + g`.

    For `subgradient`, which has converged when it reaches `f_star`, and for `gradient_descent`.

    Args:
        f_star: the least value of `F`.

    Examples:
        >>> solver = solvers.subgradient(steps.polyak(0.0))
        >>> print(minimize(lambda x: jnp.abs(x - 2), 5.0, solver=solver).x)
        2.0
    """
    return Polyak(inputs.finite(inputs.as_parameter(f_star, "f_star", scalar=True), "f_star"))
