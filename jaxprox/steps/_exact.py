"""Exact line search."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox._jax.closure import detached
from jaxprox.base import tree
from jaxprox.core import implicit
from jaxprox.core.loss import Point
from jaxprox.core.problem import Problem
from jaxprox.steps._line_search import along, line_minimum
from jaxprox.steps._rule import Memory, Rule


class Exact(Rule):
    def _propose(self, problem: Problem, point: Point, memory: Memory) -> Array:
        grad = lambda x: problem._evaluate(x).grad
        if problem._quadratic:
            norm = tree.norm(point.grad)
            unit = tree.normalised(point.grad)
            curvature = tree.vdot(unit, jax.jvp(grad, (point.x,), (unit,))[1])
            # With no curvature there is no minimum on the line, and the step runs away.
            convex = curvature > 0
            unbounded = jnp.where(norm > 0, 4, 1) * memory.size
            return jnp.where(convex, 1 / jnp.where(convex, curvature, 1), unbounded)
        slope = along(point.x, tree.scale(-1, point.grad), grad)
        size = detached(lambda: line_minimum(slope, memory.size))
        moved = size > 0
        size = implicit.fixed_point(size, lambda t: jnp.where(moved, slope(t), t))
        return jnp.where(moved, size, lax.stop_gradient(memory.size))


def exact() -> Rule:
    """The step that minimises the objective along the direction `d`.

    That is `‖d‖² / dᵀHd` for `losses.least_squares` and `losses.quadratic`, and a 1-D search
    otherwise. For `gradient_descent`, and for `subgradient` with `min_norm=True`.

    Examples:
        >>> solver = solvers.gradient_descent(steps.exact())
        >>> print(minimize(losses.least_squares([[2.0]], [6.0]), [0.0], solver=solver).num_steps)
        1
    """
    return Exact()
