"""A first step size, in the units of the problem."""

import math
import operator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox._jax import control
from jaxprox.base import tree
from jaxprox.base.tree import Tree
from jaxprox.core.loss import Point
from jaxprox.core.problem import Problem
from jaxprox.linalg import reductions

_PROBE = 2.0**-8  # beside ‖x‖


def first_step(problem: Problem, point: Point) -> Array:
    """`1 / curvature` along the gradient, by a finite difference: a step in the problem's units."""
    if problem.fun is None:
        return jnp.nan_to_num(step_of_g(problem, point.x), nan=1)
    probe, lengths = _probe(point)
    return _step(point, problem._evaluate(probe), *lengths)


def evaluate_with_step(problem: Problem, x: Tree) -> tuple[Point, Array]:
    """`f` at `x`, and `first_step` there, by a loop that holds `f` only once."""

    def visit(x: Tree, _: None) -> Any:
        point = problem._evaluate(x)
        probe, lengths = _probe(lax.stop_gradient(point))
        return probe, (point, lengths)

    found = control.scan(visit, x, length=2)[1]
    (point, lengths), (beside, _) = (jax.tree.map(operator.itemgetter(i), found) for i in (0, 1))
    return point._replace(x=x), _step(*lax.stop_gradient((point, beside)), *lengths)


def _probe(point: Point) -> tuple[Tree, tuple[Array, Array]]:
    """A point a little way downhill; the length that it is little beside; and `‖∇f‖`."""
    x, (norm, slope) = point.x, reductions.norms(point.x, point.grad)
    drop = jnp.abs(point.value) / slope  # how far a linear model needs to reach 0
    length = jnp.where(
        norm > tree.eps(x) * jnp.where(drop < jnp.inf, drop, 0), norm, tree.or_one(drop)
    )
    flat = 1 / math.sqrt(max(tree.size(x), 1))
    downhill = lambda d: jnp.where(slope > 0, -d / tree.cast_leaf(slope, d), flat)
    return tree.add_scaled(x, _PROBE * length, jax.tree.map(downhill, point.grad)), (length, slope)


def _step(point: Point, beside: Point, length: Array, slope: Array) -> Array:
    (change,) = reductions.norms(tree.sub(beside.grad, point.grad))
    usable = lambda step: (step > 0) & (step < jnp.inf)
    measured, guess = _PROBE * length / change, length / slope
    return jnp.where(usable(measured), measured, jnp.where(usable(guess), guess, 1))


def step_of_g(problem: Problem, x: Tree) -> Array:
    """`‖x‖ / ‖∂g(x)‖`, or NaN if that is no step."""
    g = problem.prox
    slope = g._subgradient(x) if g._has_value and g._convex else tree.zeros_like(x)
    step = jnp.divide(*reductions.norms(x, tree.cast(slope, x)))
    return jnp.where((step > 0) & (step < jnp.inf), step, jnp.nan)
