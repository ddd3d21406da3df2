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


class CheckPlan(NamedTuple):
    """Updated at each check."""

    target: Array  # the residual at which to check; NaN until a check has measured it
    last_check: Array  # its step
    least_error: Array
    least_objective: Array
    last_progress: Array  # the step of the last check that lowered either
    last_chance: Array  # the solve has stalled, so one more check follows, with rounding excused

    @property
    def has_checked(self) -> Array:
        return ~jnp.isnan(self.target)


def start(dtype: Any) -> tuple[CheckPlan, Trend]:
    """For errors of that dtype."""
    inf, zero = jnp.array(jnp.inf, dtype), jnp.int32(0)
    plan = CheckPlan(
        target=jnp.array(jnp.nan, dtype),
        last_check=zero,
        least_error=inf,
        least_objective=inf,
        last_progress=zero,
        last_chance=jnp.array(False),
    )
    return plan, Trend(last_halved=inf, due=jnp.int32(_PATIENCE))


def after_step(trend: Trend, residual: Array, num_steps: Array) -> Trend:
    halved = residual <= trend.last_halved / 2
    return Trend(
        last_halved=jnp.where(halved, residual, trend.last_halved),
        due=jnp.where(halved, _later(num_steps, num_steps >> 1), trend.due),
    )


def is_promising(
    plan: CheckPlan,
    residual: Array,
    num_steps: Array,
    tol: Array,
    has_multipliers: bool,
    error_per_residual: float | None,
) -> Array:
    """Whether the residual has reached its target."""
    # At a linear rate the error is `residual / (1 − rate)`. If the residual has fallen by `eᵏ`,
    # then `1 / (1 − rate)` is about `num_steps / k`. Taking k = 4 overstates the error, so the
    # check comes a little late, which costs less than checking twice.
    factor = error_per_residual or 1 + num_steps / 4
    first = jnp.maximum(tol / factor, jnp.minimum(tol, 4 * jnp.finfo(tol.dtype).eps))
    first = jnp.maximum(first, _POLISH_FACTOR) if has_multipliers else first
    target = jnp.where(plan.has_checked, plan.target, first)
    return (residual <= target) & (num_steps > plan.last_check)


def may_be_slow(plan: CheckPlan, trend: Trend, num_steps: Array, eps: float) -> Array:
    """Whether a first-order method that is overdue may merely be slow, and so gets more steps."""
    above_rounding = trend.last_halved > eps**NEGLIGIBLE
    return above_rounding & ~plan.last_chance & (num_steps - _LONG < trend.due)


def is_overdue(plan: CheckPlan, trend: Trend, num_steps: Array, has_multipliers: bool) -> Array:
    """A splitting method may gain from a polish, so it is also checked as its steps double."""
    overdue = num_steps >= trend.due
    if has_multipliers:
        overdue |= (num_steps >= _LONG) & (num_steps // 2 >= plan.last_check)
    return overdue


def after_check(
    old: CheckPlan,
    verdict: Verdict,
    *,
    objective: Array,
    residual: Array,
    num_steps: Array,
    tol: Array,
    eps: float,
    has_multipliers: bool,
    polished: Any,
    found_no_step: Array,
    cannot_go_on: Array,
) -> tuple[CheckPlan, Trend]:
    """The schedule after a refusal. This is the one rule for stalling.

    A solve has stalled if its solver cannot go on. It has also stalled if neither the error nor the
    objective fell, and one of these holds:

    - the solver found no step;
    - the gradient is down to rounding, and the steps exceed 1.5 times those at the last progress;
    - the solver's residual is down to rounding, and they exceed that by `_LONG` more.

    Args:
        old: the schedule so far.
        verdict: of the check.
        objective: `f + g` at the candidate.
        residual: the solver's, after its restart.
        num_steps: taken so far.
        tol: the error that passes.
        eps: of `x`.
        has_multipliers: the candidate has multipliers.
        polished: the restart has moved to a point that is worth checking at once.
        found_no_step: the solver said `STALLED` before its restart.
        cannot_go_on: and after it.
    """
    error = verdict.error
    objective_fell = objective < old.least_objective - ROUNDING * eps * jnp.abs(objective)
    progress = objective_fell | (error < _PROGRESS * old.least_error)
    gradient_is_rounding = verdict.backward_error <= eps**NEGLIGIBLE
    steps_are_rounding = residual <= eps**NEGLIGIBLE
    steps_past_allowance = num_steps - old.last_progress - (old.last_progress >> 1)
    progress_is_overdue = (gradient_is_rounding & (steps_past_allowance > 0)) | (
        steps_are_rounding & (steps_past_allowance > _LONG)
    )
    stalled = cannot_go_on | (
        (progress_is_overdue | found_no_step) & ~progress & ~jnp.asarray(polished)
    )

    reduction = tol / jnp.fmin(error, 1) / 2  # of the residual, for the error to pass with a margin
    if has_multipliers:
        reduction = jnp.maximum(reduction, _POLISH_FACTOR)
    plan = CheckPlan(
        target=residual * jnp.minimum(reduction, 0.5),
        last_check=num_steps,
        least_error=jnp.fmin(old.least_error, error),
        least_objective=jnp.fmin(old.least_objective, objective),
        last_progress=jnp.where(progress, num_steps, old.last_progress),
        last_chance=stalled,
    )
    due = jnp.where(stalled | polished, num_steps, _later(num_steps, num_steps))
    return plan, Trend(last_halved=residual, due=due)


def _later(num_steps: Array, wait: Array) -> Array:
    """The sum, and `_PATIENCE` more, without overflow."""
    return num_steps + jnp.minimum(wait, NEVER - _PATIENCE - num_steps) + _PATIENCE
