"""The backtracking line search: what a trial step shows about the curvature, and the next step."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxprox.base import inputs, tree
from jaxprox.base.tree import Tree
from jaxprox.core.loss import Point
from jaxprox.core.problem import Problem
from jaxprox.core.unrolling import may_be_unrolled, piecewise_constant, shows_curvature
from jaxprox.linalg import reductions
from jaxprox.steps._line_search import excess
from jaxprox.steps._rule import EAGER, Memory, Rule, Trial

_TINY_STEP = 1e-2  # of `‖x‖`. If a longer step has not moved `x`, the prox holds it, not rounding
_KEPT_UP_TO = 1.8  # `γL`. Below 2 a step still lowers `f + g`, so only the next one is shortened
_SHRINK_IF_KEPT = 0.8  # milder than after a failure, as the step was nearly right
_FAR_TOO_SHORT = 0.25  # `γL` at which a doubled step still passes with a margin of 2


class Move(NamedTuple):
    """A step of `size` from `start` to `x`, and the squared lengths that describe it."""

    size: Array
    start: Point
    x: Tree
    squared_length: Array  # of x − start
    squared_norm: Array  # of x
    squared_gradient_step: Array  # of size·∇f
    alignment: Array | None  # ⟨x − start, velocity⟩


def measure_move(size: Array, start: Point, x: Tree, velocity: Tree = None) -> Move:
    move, push = tree.sub(x, start.x), tree.scale(size, start.grad)
    pairs = [(move, move), (x, x), (push, push)] + ([] if velocity is None else [(move, velocity)])
    length, norm, gradient_step, *rest = reductions.dots(*pairs)
    return Move(
        size=size,
        start=start,
        x=x,
        squared_length=length,
        squared_norm=norm,
        squared_gradient_step=gradient_step,
        alignment=rest[0] if rest else None,
    )


def assess(problem: Problem, move: Move, cached: Tree, end: Point, largest_norm: Array) -> Trial:
    """`γL` along a move, from the gradients at its two ends and from the values.

    Args:
        problem: gives `f`.
        move: from `measure_move`.
        cached: `problem._cached` at `move.x`.
        end: `f` at `move.x`, or with momentum beyond it.
        largest_norm: of `x` so far.
    """
    move, cached, end = lax.stop_gradient((move, cached, end))
    step, start, x, moved = move.size, move.start, move.x, move.squared_length
    # The gradients may miss a hill between them, which the values show. The tangent at `end`
    # stands in for the value at `x`.
    tangents = {
        "linear": (start.grad, tree.sub(x, start.x)),
        "back": (end.grad, tree.sub(x, end.x)),
    }
    pairs = {} if problem._quadratic else tangents
    if start.image is None:
        pairs["secant"] = tree.sub(cached, start.grad), tree.sub(x, start.x)
    sums = dict(zip(pairs, reductions.dots(*pairs.values()), strict=True))
    if start.image is not None:
        sums["secant"] = lax.stop_gradient(problem._secant(start, cached))

    # A move within the rounding of x says nothing about the curvature.
    by_gradients = jnp.where(
        moved > (2 * tree.eps(x)) ** 2 * move.squared_norm, step * sums["secant"] / moved, 0
    )
    by_gradients = jnp.where(
        jnp.isfinite(sums["secant"] + end.value + moved), by_gradients, jnp.inf
    )
    by_values = jnp.nan * by_gradients
    if not problem._quadratic:
        amount, counts = excess(start, end, sums["linear"] - sums["back"], moved, largest_norm)
        by_values = jnp.where(counts, 2 * step * amount / moved, jnp.nan)
    # If x has not moved, a longer step can still help where this one was tiny relative to x.
    was_tiny = (move.squared_gradient_step > 0) & (
        move.squared_gradient_step < _TINY_STEP**2 * move.squared_norm
    )
    may_grow = (moved > 0) | was_tiny
    if may_be_unrolled(problem):
        may_grow = shows_curvature(x, moved, move.squared_norm)
    return Trial(
        gamma_l=by_gradients,
        gamma_l_by_values=by_values,
        gain=moved / step,
        may_grow=may_grow,
    )


class Backtracking(Rule):
    initial: Array | None
    shrink: Array
    grow: Array
    sufficient_decrease: Array

    _searches = True
    _probes = property(lambda self: self.initial is None)

    def _first(self, problem: Problem, point: Point) -> Array:
        return super()._first(problem, point) if self.initial is None else self.initial

    def _decide(
        self, problem: Problem, memory: Memory, trial: Trial, cautious: bool, lenient: bool
    ) -> tuple[Array, Memory]:
        limit = 2 * (1 - self.sufficient_decrease)
        limit = jnp.minimum(limit, 1) if cautious else limit
        gamma_l = jnp.fmax(trial.gamma_l, trial.gamma_l_by_values) / limit
        # The exact step of a quadratic must pass in spite of rounding.
        meets_target = gamma_l <= 1.001
        accept = gamma_l <= _KEPT_UP_TO if lenient else meets_target
        eager = (memory.streak >= EAGER) & (self.grow > 1) & (gamma_l < _FAR_TOO_SHORT)
        growth = jnp.where(
            trial.may_grow, jnp.where(eager, jnp.maximum(self.grow, 2), self.grow), 1
        )
        factor = jnp.where(
            meets_target,
            growth,
            shrinkage(problem, memory, gamma_l, jnp.where(accept, _SHRINK_IF_KEPT, self.shrink)),
        )
        memory = memory._replace(streak=jnp.where(accept & ~meets_target, 0, memory.streak))
        return accept, after_trial(memory, accept, factor)


def shrinkage(problem: Problem, memory: Memory, gamma_l: Array, shrink: Any) -> Array:
    """Aim at `γL = 1`, but trust a huge one only as failures mount: `exp` overstates it."""
    failures = jnp.clip(1 - memory.streak, 1, 4).astype(gamma_l.dtype)
    aim = piecewise_constant(problem, 1 / jnp.abs(gamma_l))
    return jnp.fmax(jnp.minimum(shrink, aim), 0.1**failures)


def after_trial(memory: Memory, accept: Array, factor: Array) -> Memory:
    info = jnp.finfo(memory.size.dtype)
    size = memory.size * lax.stop_gradient(factor).astype(memory.size.dtype)
    streak = jnp.where(accept, jnp.maximum(memory.streak, 0) + 1, jnp.minimum(memory.streak, 0) - 1)
    size = jnp.clip(size, info.tiny, info.max)
    return memory._replace(size=size, num_steps=memory.num_steps + accept, streak=streak)


def backtracking(
    initial: Any = None, *, shrink: Any = 0.5, grow: Any = 1.1, sufficient_decrease: Any = 0.5
) -> Rule:
    """The default: shrink the step until it passes Armijo's test, and let it grow again after.

    A move `d` of step `γ` passes if `f(x + d) ≤ f(x) + ⟨∇f, d⟩ + (1 − c)‖d‖²/γ`. For `g = 0` that
    is `f(x + d) ≤ f(x) − cγ‖∇f‖²`. Where rounding drowns the values, gradients decide. A trial
    point where `f` is NaN or infinite fails.

    Args:
        initial: the first step; by default from a probe of the curvature.
        shrink: the factor after a failure, in `(0, 1)`; less if the failure was gross.
        grow: the factor after a success; more while the step is far too short. 1 is no growth.
        sufficient_decrease: `c`, in `(0, 1)`. Momentum and a non-convex `g` aim at ½ or more,
            and `fista` with restarts also keeps a step that only just lowers `f + g`.

    Examples:
        >>> solver = solvers.gradient_descent(steps.backtracking(1.0, sufficient_decrease=0.1))
        >>> print(minimize(lambda x: jnp.exp(x) - 2 * x, 5.0, solver=solver).x.round(6))
        0.693147
    """
    return Backtracking(
        None if initial is None else inputs.positive(initial, "initial", scalar=True),
        inputs.in_interval(shrink, "shrink", "(0, 1)"),
        inputs.in_interval(grow, "grow", "[1, inf)"),
        inputs.in_interval(sufficient_decrease, "sufficient_decrease", "(0, 1)"),
    )
