"""When to check a solve, and when it has stalled.

A check costs tens of products with the Hessian. So it waits until the solver's own residual says
that the error may be within `tol`, or until that residual has stopped falling.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox.core.candidate import Verdict
from jaxprox.core.tolerances import NEGLIGIBLE, ROUNDING

NEVER = 2**31 - 1
_PATIENCE = 8  # steps without a halving of the residual, beyond a share of those so far
_LONG = 128  # steps that a first-order method may need to show progress, or to find its active set
_POLISH_FACTOR = 1e-3  # each such fall of a split problem's residual is worth a Newton step
_PROGRESS = 0.9  # an error above this fraction of the least so far has stopped falling


class Trend(NamedTuple):
    """Updated at each step."""

    last_halved: Array  # the residual when it last fell by half
    due: Array  # the step at which to check, if it has not done so again


class Schedule(NamedTuple):
    """Updated at each check."""

    target: Array  # the residual at which to check; NaN until a check has measured it
    deadline: Array  # the step at which to check in any case
    correction: Array  # the error over the residual, at the last check
    last_check: Array  # its step
    last_error: Array
    least_error: Array
    least_objective: Array
    last_progress: Array  # the step of the last check that lowered either
    stalled: Array  # the next check is the last


def start(like: Array, is_split: bool) -> tuple[Schedule, Trend]:
    """For errors with the dtype of `like`."""
    inf, zero = jnp.full_like(like, jnp.inf), jnp.int32(0)
    schedule = Schedule(
        target=jnp.full_like(like, jnp.nan),
        deadline=jnp.int32(_LONG if is_split else NEVER),
        correction=jnp.ones_like(like),
        last_check=zero,
        last_error=inf,
        least_error=inf,
        least_objective=inf,
        last_progress=zero,
        stalled=jnp.array(False),
    )
    return schedule, Trend(last_halved=inf, due=jnp.int32(_PATIENCE))


def after_step(trend: Trend, residual: Array, num_steps: Array) -> Trend:
    halved = residual <= trend.last_halved / 2
    return Trend(
        last_halved=jnp.where(halved, residual, trend.last_halved),
        due=jnp.where(halved, _later(num_steps, num_steps // 2), trend.due),
    )


def is_promising(
    schedule: Schedule, residual: Array, num_steps: Array, tol: Array, is_split: bool
) -> Array:
    """Whether the residual has reached its target."""
    # A linear rate leaves an error of `residual / (1 − rate)`, and takes more steps as that grows.
    first = jnp.maximum(tol / (1 + num_steps / 4), jnp.minimum(tol, 4 * jnp.finfo(tol.dtype).eps))
    first = jnp.maximum(first, _POLISH_FACTOR) if is_split else first
    target = jnp.where(jnp.isnan(schedule.target), first, schedule.target)
    return (residual <= target) & (num_steps > schedule.last_check)


def is_overdue(schedule: Schedule, trend: Trend, num_steps: Array) -> Array:
    return num_steps >= jnp.minimum(trend.due, schedule.deadline)


def after_check(
    old: Schedule,
    verdict: Verdict,
    *,
    objective: Array,
    residual: Array,
    num_steps: Array,
    tol: Array,
    eps: float,
    is_split: bool,
    polished: Any,
    found_no_step: Array,
    cannot_go_on: Array,
) -> tuple[Schedule, Trend]:
    """The schedule after a refusal. This is the one rule for stalling.

    A solve has stalled if its solver cannot go on. It has also stalled if its steps or its gradient
    are down to rounding, and half as many steps again have lowered neither error nor objective.

    Args:
        old: the schedule so far.
        verdict: of the check.
        objective: `f + g` at the candidate.
        residual: the solver's, after its restart.
        num_steps: taken so far.
        tol: the error that passes.
        eps: of `x`.
        is_split: the candidate has multipliers.
        polished: the restart has moved to a point that is worth checking at once.
        found_no_step: the solver said `STALLED` before its restart.
        cannot_go_on: and after it.
    """
    error = verdict.error
    objective_fell = objective < old.least_objective - ROUNDING * eps * jnp.abs(objective)
    progress = objective_fell | (error < _PROGRESS * old.least_error)
    gradient_is_rounding = verdict.backward_error <= eps**NEGLIGIBLE
    steps_are_rounding = residual <= eps**NEGLIGIBLE
    waited = num_steps - old.last_progress - old.last_progress // 2
    idle = (gradient_is_rounding & (waited > 0)) | (steps_are_rounding & (waited > _LONG))
    # Polishing goes on only while it halves the error, so the checks at one step come to an end.
    again = polished & ((num_steps > old.last_check) | (error < old.last_error / 2))
    stalled = cannot_go_on | ((idle | found_no_step) & ~progress & ~again)

    fall = tol / jnp.fmin(error, 1) / 2  # of the residual, for the error to pass with a margin
    deadline = _later(num_steps, jnp.maximum(num_steps, _LONG - num_steps)) if is_split else NEVER
    schedule = Schedule(
        target=residual * jnp.minimum(jnp.maximum(fall, is_split * _POLISH_FACTOR), 0.5),
        deadline=jnp.where(stalled | again, num_steps, deadline).astype(jnp.int32),
        correction=jnp.where(error > 0, error / residual, 1),
        last_check=num_steps,
        last_error=error,
        least_error=jnp.fmin(old.least_error, error),
        least_objective=jnp.fmin(old.least_objective, objective),
        last_progress=jnp.where(progress, num_steps, old.last_progress),
        stalled=stalled,
    )
    return schedule, Trend(last_halved=residual, due=_later(num_steps, num_steps))


def _later(num_steps: Array, wait: Array) -> Array:
    """The sum, and `_PATIENCE` more, without overflow."""
    return num_steps + jnp.minimum(wait, NEVER - _PATIENCE - num_steps) + _PATIENCE
