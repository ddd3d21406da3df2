"""L-BFGS on the face of `g` at `x`, with a search along the path that the face's edges clip."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox.base import tree
from jaxprox.base.loop import iterate
from jaxprox.base.tree import Tree
from jaxprox.core.candidate import NewtonPoint
from jaxprox.core.expansion import value_and_grad
from jaxprox.core.problem import Problem
from jaxprox.core.result import RUNNING, Status
from jaxprox.core.solver import nears_overflow, start_status, status_if
from jaxprox.linalg import reductions
from jaxprox.solvers._faces import Face, face_at, into_domain
from jaxprox.solvers._lbfgs import memory as pairs
from jaxprox.solvers._lbfgs.scaling import Scaling, rescale, start_scaling
from jaxprox.solvers._tail import Tail, follow_tail, start_tail, unconfined
from jaxprox.steps._line_search import second_order_change

_TRIALS = 30  # enough to change the step by any factor that float32 can hold
_ARMIJO, _WOLFE = 1e-4, 0.9  # the usual constants of a quasi-Newton line search


class LbfgsState(NamedTuple):
    x: Tree
    value: Array
    grad: Array
    memory: pairs.Pairs
    scaling: Scaling
    newton_step: Array  # from a check that refused `x`, to try next; else zeros
    gained: Array  # the decrease since the start
    tail: Tail
    step_size: Array
    residual: Array
    status: Array


class _Point(NamedTuple):
    """A point that the search has accepted."""

    x: Array
    value: Array
    grad: Array
    gain: Array


class _Search(NamedTuple):
    best: _Point
    length: Array  # of the next trial
    num_trials: Array
    unfinished: Array


def init(problem: Problem, x0: Tree, size: int, previous: LbfgsState | None) -> LbfgsState:
    x0 = into_domain(problem, x0)
    x = tree.ravel_real(x0)[0]
    value, grad = value_and_grad(problem, x0)(x)
    one, learned = jnp.ones((), x.dtype), (pairs.empty(size, x), start_scaling(x))
    if previous is not None:
        kept = previous.memory, previous.scaling
        learned = tree.where(tree.all_finite(kept), kept, learned)
    return LbfgsState(
        x=x0,
        value=value,
        grad=grad,
        memory=learned[0],
        scaling=learned[1],
        newton_step=jnp.zeros_like(x),
        gained=0 * one,
        tail=start_tail(one),
        step_size=one,
        residual=one,
        status=start_status(value, grad),
    )


def step(problem: Problem, state: LbfgsState) -> LbfgsState:
    (x, unravel), metric = tree.ravel_real(state.x), state.scaling.metric
    if not problem._fixed:
        value, grad = value_and_grad(problem, state.x)(x)
        state = state._replace(value=value, grad=grad)
    face = _face_to_search(problem, state, x)
    steepest, size, newton_slope = reductions.sums(
        face.slope / metric * face.slope, x * metric * x, face.slope * state.newton_step
    )
    factor = state.scaling.factor
    factor = jnp.where(factor > 0, factor, _first_factor(state.value, steepest, size))
    d = -pairs.apply(state.memory, face.slope, factor / metric)
    d = jnp.where(face.free, jnp.where(newton_slope < 0, state.newton_step, d), 0)
    end = _search(problem, state, face, d, size, factor)

    s = end.x - x
    change = end.grad - state.grad + face.curvature * s
    y = jnp.where(face.free, change, 0)
    away = unconfined(problem, state.x, end.x, s)
    sy, moved, onward, moved_away, squared_norm = reductions.sums(
        s * y, s * metric * s, away * metric * end.x, away * metric * away, end.x**2
    )
    scaling, curved = rescale(state.scaling, s, y, sy, change=change, slope=face.slope + y)
    tail, faded = follow_tail(
        state.tail,
        gain=end.gain,
        value=end.value,
        distance=onward / moved_away,
        share=moved_away / moved,
        squared_step=moved / factor,
    )
    return LbfgsState(
        x=unravel(end.x),
        value=end.value,
        grad=end.grad,
        memory=pairs.remember(state.memory, s, y, sy, curved),
        scaling=scaling,
        newton_step=jnp.zeros_like(x),
        gained=state.gained + end.gain,
        tail=tail,
        step_size=factor / jnp.max(metric, initial=0),
        # The decrease in the objective so far supplies a scale if the solution is 0.
        residual=jnp.sqrt(
            tree.ratio(moved, size + moved + tree.eps(state.x) * factor * state.gained)
        ),
        status=status_if(
            (nears_overflow(squared_norm, end.value) | faded, Status.DIVERGED),
            (end.gain == 0, Status.STALLED),
        ),
    )


def restart(state: LbfgsState, newton: NewtonPoint) -> LbfgsState:
    """Try the check's Newton step next. If no step was found, forget the pairs too."""
    step = tree.ravel_real(tree.sub(newton.x, state.x))[0]
    stalled = state.status == int(Status.STALLED)
    return state._replace(
        memory=state.memory._replace(inverse=jnp.where(stalled, 0, state.memory.inverse)),
        newton_step=jnp.where(jnp.isfinite(step), step, 0),
        residual=jnp.where(stalled, 1, state.residual),
        status=jnp.where(stalled, RUNNING, state.status),
    )


def _face_to_search(problem: Problem, state: LbfgsState, x: Array) -> Face:
    """Of the entries at a bound or a kink, only the steepest are released.

    Most of the others stop being worth it once those have moved.
    """
    face = face_at(problem, state.x, x, state.grad)
    if problem.prox._is_zero:
        return face
    steepness = jnp.abs(face.slope) / jnp.sqrt(state.scaling.metric)
    at_edge = (x == face.lower) | (x == face.upper)
    free = face.free & (~at_edge | (steepness >= tree.max_abs(steepness) / 2))
    return face._replace(free=free, slope=jnp.where(free, face.slope, 0))


def _first_factor(value: Array, steepest: Array, size: Array) -> Array:
    """With no pair yet, go as far as `x` is long, or as a straight line takes to bring `f` to 0."""
    guesses = jnp.stack([jnp.sqrt(size / steepest), jnp.abs(value) / steepest])
    return tree.or_one(jnp.min(jnp.where(guesses > 0, guesses, jnp.inf)))


def _search(
    problem: Problem, state: LbfgsState, face: Face, d: Array, size: Array, factor: Array
) -> _Point:
    """Shorten the step until it meets Armijo's condition, or lengthen it until it meets Wolfe's."""
    x, evaluate = tree.ravel_real(state.x)[0], value_and_grad(problem, state.x)

    def attempt(search: _Search) -> _Search:
        best, t, num_trials, _ = search
        z = x + t * d if problem.prox._is_zero else jnp.clip(x + t * d, face.lower, face.upper)
        (value, grad), s = evaluate(z), z - x
        slope, secant, linear, moved = reductions.sums(
            state.grad * s,
            (grad - state.grad) * s,
            (face.slope + face.curvature * s / 2) * s,
            s * state.scaling.metric * s,
        )
        curving = second_order_change(
            values=(state.value, value),
            slope=slope,
            secant=secant,
            squared_step=moved / factor,
            squared_x=size / factor,
            gained=state.gained,
            eps=tree.eps(state.x),
        )
        gain = -(linear + curving)
        better = (gain > jnp.maximum(-_ARMIJO * linear, best.gain)) & jnp.isfinite(secant + value)
        still_steep = secant < (_WOLFE - 1) * linear
        lengthen = better & still_steep & ((t >= 1) | (num_trials == 0))
        shorten = ~better & (best.gain == 0) & (moved > 0)
        # The minimum of a parabola, trusted more with each trial: `exp` overstates its curvature.
        limit = 10 ** jnp.minimum(num_trials + 1, 4)
        shrink = jnp.fmax(jnp.minimum(-linear / (2 * curving), 0.5), 1 / limit)
        shrink = jnp.where(linear < 0, shrink, 0.25)
        grow = jnp.where(secant > 0, jnp.minimum(-linear / secant, limit), limit)
        return _Search(
            best=tree.where(better, _Point(x=z, value=value, grad=grad, gain=gain), best),
            length=t * jnp.where(lengthen, grow, shrink),
            num_trials=num_trials + 1,
            unfinished=lengthen | shorten,
        )

    zero = jnp.zeros((), x.dtype)
    here = _Point(x=x, value=state.value, grad=state.grad, gain=zero)
    start = _Search(best=here, length=zero + 1, num_trials=zero, unfinished=jnp.array(True))
    return iterate(attempt, start, lambda search: search.unfinished, _TRIALS)[0].best
