"""How far a point is from meeting the optimality condition, in the units of the gradient."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox._jax.closure import detached
from jaxprox._jax.modes import plain_modes
from jaxprox._jax.program_cache import compiled
from jaxprox.base import inputs, tree
from jaxprox.base.tree import Tree
from jaxprox.core.loss import Point
from jaxprox.core.operator import Operator, rounding
from jaxprox.core.problem import Problem, as_point
from jaxprox.steps._initial import first_step


@plain_modes
def optimality(
    fun: Callable[..., Any] | None,
    x: Tree,
    *,
    args: Any = (),
    prox: Any = None,
    step_size: Any = None,
) -> Array:
    """The distance from 0 to `∇f(x) + ∂g(x)`, which is 0 at a minimiser.

    That is exact where `g` has a subdifferential by entries and `x` is real, and `inf` outside the
    domain. For any other `g` this is the prox residual `‖x − g(x − γ∇f(x), γ)‖ / γ`, which for a
    convex `g` is at most the distance and 0 at the same points. Unlike `result.residual`, both are
    absolute: they have the units of the gradient.

    Args:
        fun: `f`, as for `minimize`. At a kink of a plain function, autodiff picks the gradient.
        x: the point.
        args: further arguments of `fun`.
        prox: `g`, as for `minimize`.
        step_size: `γ`, to get the prox residual for any `g`. By default it is the inverse of the
            curvature along `∇f`, and moves `x` by no more than its norm. The fixed points of a
            non-convex `g` depend on it.

    Examples:
        >>> f, g = lambda x: (x - 3) ** 2 / 2, prox.l1(1.0)
        >>> print([float(diagnostics.optimality(f, x, prox=g)) for x in (0.0, 2.0, 3.0)])
        [2.0, 0.0, 1.0]
    """
    step = None if step_size is None else inputs.positive(step_size, "step_size", scalar=True)
    return _optimality(Problem(fun, prox, args), as_point(x, "x"), step)


@compiled
def _optimality(given: Problem, x: Tree, step: Array | None) -> Array:
    given._check(x)
    if not tree.size(x):
        return jnp.zeros((), tree.real_dtype(x))
    with jax.default_matmul_precision("highest"):
        problem = given._with_kinks_in_g()
        g, point = problem.prox, problem._evaluate(x)
        intervals = _intervals(g, x) if step is None else None
        inside: Any = True
        if intervals is None:
            step = detached(lambda: _default_step(given, x)) if step is None else step
            shortest = _gradient_mapping(problem, point, step.astype(point.value.dtype))
        else:
            nearest = lambda grad, lower, upper: grad + jnp.clip(-grad, lower, upper)
            shortest = tree.cast(jax.tree.map(nearest, point.grad, *intervals), x)
            inside = g._contains(x, rounding(x))
    distance = jnp.where(jnp.isfinite(point.value), tree.norm(shortest), jnp.nan)
    sound = tree.every(jax.tree.map(lambda v: v == v, (g, x)))
    return jnp.where(sound, jnp.where(inside, distance, jnp.inf), jnp.nan)


def _intervals(g: Operator, x: Tree) -> tuple[Tree, Tree] | None:
    try:
        return g.subdifferential(x)
    except (TypeError, NotImplementedError):
        return None


def _default_step(problem: Problem, x: Tree) -> Array:
    """With a longer step, a nearly linear `f` on a bounded set would look optimal everywhere."""
    point, norm = problem._evaluate(x), tree.norm(x)
    longest = jnp.where(norm > 0, norm, 1) / tree.norm(point.grad)
    return jnp.minimum(first_step(problem, point), longest)


def _gradient_mapping(problem: Problem, point: Point, step: Array) -> Tree:
    """`(x − z)/γ` as `∇f + (v − z)/γ`, which keeps a gradient too small to move `x`."""
    v = tree.add_scaled(point.x, -step, point.grad)
    return tree.add_scaled(point.grad, 1 / step, tree.sub(v, problem._prox(v, step)))
