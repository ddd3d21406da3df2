"""L-BFGS on the face of `g` at `x`, with a search along the path that the face's edges clip."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox.base import tree
from jaxprox.base.loop import iterate
from jaxprox.base.tree import Tree
from jaxprox.core.expansion import value_and_grad
from jaxprox.core.problem import Problem
from jaxprox.core.result import RUNNING, Status
from jaxprox.core.solver import Certificate, start_status
from jaxprox.linalg import reductions
from jaxprox.solvers._faces import Face, face_at, into_domain
from jaxprox.solvers._lbfgs import memory as pairs
from jaxprox.solvers._pace import Pace, keep_pace, start_pace, unconfined
from jaxprox.steps._line_search import excess_of

_TRIALS = 30
_PATIENCE = 10  # its gains are irregular, so a few poor steps prove nothing
_ARMIJO, _WOLFE = 1e-4, 0.9  # the usual constants of a quasi-Newton line search


class LbfgsState(NamedTuple):
    x: Tree
    value: Array
    grad: Array
    memory: pairs.Pairs
    metric: Array  # about the Hessian's diagonal, up to a factor
    advice: Array  # a Newton step from the stopping test, or zeros
    pace: Pace
    step_size: Array
    residual: Array
    status: Array


class _Point(NamedTuple):
    """A point that the search has accepted."""

    x: Array
    value: Array
    grad: Array
    gain: Array
    fall: Array


def init(problem: Problem, x0: Tree, size: int) -> LbfgsState:
    x0 = into_domain(problem, x0)
    x = tree.ravel_real(x0)[0]
    value, grad = value_and_grad(problem, x0)(x)
    one, status = jnp.ones((), x.dtype), start_status(value, grad)
    memory, metric = pairs.empty(size, x), jnp.ones_like(x)
    return LbfgsState(
        x0, value, grad, memory, metric, 0 * metric, start_pace(one), one, one, status
    )


def step(problem: Problem, state: LbfgsState) -> LbfgsState:
    x, unravel = tree.ravel_real(state.x)
    face, metric = face_at(problem, state.x, x, state.grad), state.metric
    if not problem.prox._is_zero:
        # Most entries that look worth releasing stop being so once the steepest have moved.
        score = jnp.abs(face.slope) / jnp.sqrt(metric)
        held = (x == face.lower) | (x == face.upper)
        free = face.free & (~held | (score >= tree.max_abs(score) / 2))
        face = face._replace(free=free, slope=jnp.where(free, face.slope, 0))
    steepest, size, advised = reductions.sums(
        face.slope / metric * face.slope, x * metric * x, face.slope * state.advice
    )
    # With no pair yet, go as far as `x` is long, or as a straight line takes to bring `f` to 0.
    guesses = jnp.stack([jnp.sqrt(size / steepest), jnp.abs(state.value) / steepest])
    guess = jnp.min(jnp.where(guesses > 0, guesses, jnp.inf))
    scale = jnp.where(
        state.memory.scale > 0, state.memory.scale, jnp.where(guess < jnp.inf, guess, 1)
    )
    d = -pairs.apply(state.memory, face.slope, scale / metric)
    d = jnp.where(face.free, jnp.where(advised < 0, state.advice, d), 0)
    end = _search(problem, state, face, d, size, scale)

    s = end.x - x
    y = jnp.where(face.free, end.grad - state.grad + face.curvature * s, 0)
    away = unconfined(problem, state.x, end.x, s) * metric * end.x
    moved, onward, squared_norm = reductions.sums(s * metric * s, away, end.x**2)
    pace, status = keep_pace(
        state.pace,
        gain=end.gain,
        confirmed=end.fall > 0,
        value=end.value,
        distance=onward / moved,
        squared_step=moved / scale,
        squared_norm=squared_norm,
        patience=_PATIENCE,
    )
    return LbfgsState(
        unravel(end.x),
        end.value,
        end.grad,
        pairs.remember(state.memory, s, y, metric),
        metric,
        jnp.zeros_like(x),
        pace,
        scale / jnp.max(metric, initial=0),
        jnp.sqrt(tree.ratio(moved, size + moved)),
        status,
    )


def learn(state: LbfgsState, found: Certificate) -> LbfgsState:
    """Take the units of each entry from the stopping test, and its Newton step as the next."""
    known = (found.curvature > 0) & (found.curvature < jnp.inf)
    scale, stalled = state.memory.scale, state.status == int(Status.STALLED)
    # The pairs may be what stalled it.
    inverse = jnp.where(stalled, 0, state.memory.inverse)
    return state._replace(
        metric=jnp.where(known, found.curvature, state.metric / jnp.where(scale > 0, scale, 1)),
        memory=state.memory._replace(inverse=inverse, scale=jnp.ones_like(scale)),
        advice=jnp.where(jnp.isfinite(found.newton_step), found.newton_step, 0),
        pace=tree.where(stalled, start_pace(scale)._replace(total=state.pace.total), state.pace),
        status=jnp.where(stalled, RUNNING, state.status),
    )


def _search(
    problem: Problem, state: LbfgsState, face: Face, d: Array, size: Array, scale: Array
) -> _Point:
    """Shorten the step until it meets Armijo's condition, or lengthen it until it meets Wolfe's."""
    x, eps, evaluate = (
        tree.ravel_real(state.x)[0],
        tree.eps(state.x),
        value_and_grad(problem, state.x),
    )

    def attempt(carry: tuple[_Point, Array, Array, Array]) -> tuple[_Point, Array, Array, Array]:
        best, t, count, _ = carry
        z = x + t * d if problem.prox._is_zero else jnp.clip(x + t * d, face.lower, face.upper)
        (value, grad), s = evaluate(z), z - x
        slope, secant, linear, moved = reductions.sums(
            state.grad * s,
            (grad - state.grad) * s,
            (face.slope + face.curvature * s / 2) * s,
            s * state.metric * s,
        )
        excess, fall = excess_of(
            state.value,
            value,
            slope,
            secant,
            linear,
            moved / scale,
            size / scale,
            state.pace.total,
            eps,
        )
        gain = -(linear + excess)
        better = (gain > jnp.maximum(-_ARMIJO * linear, best.gain)) & jnp.isfinite(secant + value)
        longer = better & (secant < (_WOLFE - 1) * linear) & ((t >= 1) | (count == 0))
        # The minimum of a parabola, trusted more with each trial: `exp` overstates its curvature.
        limit = 10 ** jnp.minimum(count + 1, 4)
        shrink = jnp.fmax(jnp.minimum(-linear / (2 * excess), 0.5), 1 / limit)
        shrink = jnp.where(linear < 0, shrink, 0.25)
        grow = jnp.where(secant > 0, jnp.minimum(-linear / secant, limit), limit)
        going = longer | (~better & (best.gain == 0) & (moved > 0))
        best = tree.where(better, _Point(z, value, grad, gain, fall), best)
        return best, t * jnp.where(longer, grow, shrink), count + 1, going

    zero = jnp.zeros((), x.dtype)
    start = _Point(x, state.value, state.grad, zero, zero), zero + 1, zero, jnp.array(True)
    return iterate(attempt, start, lambda carry: carry[3], _TRIALS)[0][0]
