"""Step a solver until its point is certified, or until it is clear that it will not be.

Steps run in rounds. A round ends when the solver's cheap estimate of the residual is below `tol`,
or at a scheduled step. The true residual is then measured. It decides, and corrects the estimate.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox._jax.batching import thinning_while
from jaxprox.base import tree
from jaxprox.base.loop import iterate, unroll
from jaxprox.base.tree import Tree
from jaxprox.core.problem import Problem
from jaxprox.core.result import RUNNING, History, Status
from jaxprox.core.solver import Certificate, Solver, status_if
from jaxprox.driver.history import Recorder, metrics_at
from jaxprox.driver.progress import Monitor
from jaxprox.linalg import reductions
from jaxprox.stopping.newton_decrement import newton_decrement
from jaxprox.stopping.residual import certify_state, default_tol

_EARLY = 5  # the first check comes this far above `tol`, as the estimate is not yet corrected


class Steps(NamedTuple):
    """What every step changes."""

    state: Any
    num_steps: Array
    residual: Array  # the corrected estimate
    status: Array
    history: History | None


class Run(NamedTuple):
    """What only a check changes."""

    steps: Steps
    certificate: Certificate
    correction: Array
    due: Array  # the step of the next scheduled check
    best: Array  # the least residual at those so far
    norm: Array  # ‖x‖ at the last of them
    floor: Array  # stands in for ‖x‖ near 0
    progress_state: Any


def run(
    solver: Solver,
    problem: Problem,
    state: Any,
    tol: Array,
    max_steps: Array,
    recorder: Recorder,
    monitor: Monitor,
) -> Run:
    """From `state` to the end of the solve."""
    eps, start = tree.eps(state.x), reductions.norms(state.x)[0]

    def estimate(state: Any, floor: Array) -> tuple[Array, Array]:
        residual, _, status = solver._metrics(problem, state, floor)
        status = jnp.where((tol == 0) & (status == int(Status.STALLED)), RUNNING, status)
        return jnp.maximum(residual, eps / 4).astype(start.dtype), status

    def metrics(s: Steps) -> Any:
        return metrics_at(solver, problem, s.state, s.residual, tol)

    def advance(r: Run, s: Steps) -> Steps:
        state = solver.step(problem, s.state)
        residual, status = estimate(state, r.floor)
        s = Steps(state, s.num_steps + 1, r.correction * residual, status, s.history)
        return s._replace(
            history=recorder.write(s.history, s.num_steps, state.x, lambda: metrics(s))
        )

    def check(r: Run) -> Run:
        s, norm = r.steps, reductions.norms(r.steps.state.x)[0]
        raw, _ = estimate(s.state, r.floor)
        scheduled = s.num_steps >= r.due
        # Rounding has left x hovering at a solution that is 0, so the start is the only scale.
        tiny = (norm <= eps**0.7 * start) & (norm >= 0.9 * r.norm)
        hovering = scheduled & tiny & (r.certificate.residual > 1e-3)
        certificate = certify_state(solver, problem, s.state, jnp.where(hovering, start, r.floor))
        # A loose `tol` asks for a rough answer, and gets it without the second opinion.
        wanted = (certificate.residual <= tol) & (tol <= 10 * default_tol(s.state.x))
        descent = newton_decrement(problem, s.state.x, certificate, wanted)
        residual, certificate = (
            jnp.maximum(certificate.residual, descent),
            certificate._replace(terms=None),
        )
        stuck = scheduled & (residual > 0.9 * r.best) & (raw <= 30 * eps) & (tol > 0)
        ended = s.num_steps >= max_steps
        verdict = status_if(
            ((residual <= tol) & ((tol > 0) | ended), Status.CONVERGED),
            (certificate.infeasible, Status.INFEASIBLE),
            (~jnp.isfinite(certificate.value) | jnp.isnan(residual), Status.NON_FINITE),
            (stuck & solver._finishes, Status.STALLED),
            (ended, Status.MAX_STEPS),
        )
        keep = (s.status != RUNNING) & ~((s.status == int(Status.STALLED)) & (residual <= tol))
        history = recorder.amend(s.history, s.num_steps, residual)
        return r._replace(
            steps=Steps(
                s.state, s.num_steps, residual, jnp.where(keep, s.status, verdict), history
            ),
            certificate=certificate,
            correction=jnp.where(solver._estimates, jnp.clip(residual / raw, 1e-3, 1 / eps), 1),
            due=jnp.where(scheduled, jnp.minimum(r.due, 2**29) * 2, r.due),
            best=jnp.where(scheduled, jnp.minimum(r.best, residual), r.best),
            norm=jnp.where(scheduled, norm, r.norm),
        )

    def unchecked(r: Run) -> Array:
        return r.certificate.step == -jnp.inf

    def round_(r: Run) -> Run:
        first, last = r.steps.num_steps, jnp.minimum(r.due, max_steps)
        aim = tol * jnp.where(unchecked(r), _EARLY, 1)
        promising = lambda s: (s.residual <= aim) & (tol > 0) & (s.num_steps > first)
        going = lambda s: (s.status == RUNNING) & ~promising(s) & (s.num_steps < last)
        length = (jnp.minimum(last, r.progress_state.due) if monitor.on else last) - first
        s, taken = iterate(lambda s: advance(r, s), r.steps, going, length, thinning_while)
        r = r._replace(steps=s)
        if not monitor.on:
            return check(r)
        r = lax.cond(going(s), lambda r: r, check, r)
        return r._replace(
            progress_state=monitor.update(
                r.progress_state, s.num_steps, lambda: metrics(r.steps), taken > 0
            )
        )

    floor, unknown = eps * start, jnp.full_like(start, jnp.inf)
    residual, status = estimate(state, floor)
    steps = Steps(state, jnp.int32(0), residual, status, None)
    if recorder.on:
        steps = steps._replace(residual=certify_state(solver, problem, state, floor).residual)
        steps = steps._replace(history=recorder.start(state.x, lambda: metrics(steps)))
    correction = jnp.ones_like(start)
    certificate = Certificate(unknown, -unknown, unknown)
    due = jnp.int32(solver._first_check)
    r = Run(steps, certificate, correction, due, unknown, unknown, floor, monitor.start(max_steps))
    # A failure at the start still gets its one check, which fills in the metrics.
    r, _ = iterate(round_, r, lambda r: (r.steps.status == RUNNING) | unchecked(r), 2**31 - 1)
    monitor.finish(r.progress_state, r.steps.num_steps, lambda: metrics(r.steps))
    return r


def replay(
    solver: Solver,
    problem: Problem,
    start: Callable[[Problem], Any],
    done: Steps,
    tol: Array,
    max_steps: int,
    recorder: Recorder,
) -> tuple[Tree, Any, History | None]:
    """The steps of a finished run again, in a loop that reverse mode can pass through."""
    problem = problem._with(_unrolled=True)

    def write(history: Any, count: Array, state: Any) -> Any:
        metrics = lambda: metrics_at(solver, problem, state, history.residual[count], tol)
        return recorder.write(history, count, state.x, metrics)

    def advance(carry: Any) -> Any:
        state, count = solver.step(problem, carry[0]), carry[1] + 1
        return state, count, write(carry[2], count, state)

    state, zero = start(problem), jnp.int32(0)
    first = (state, zero, write(done.history, zero, state))
    state, _, history = unroll(advance, first, lambda carry: carry[1] < done.num_steps, max_steps)
    # The certified point, to the last bit, with the derivatives of the replay.
    x = jax.tree.map(lambda a, b: a + (b - lax.stop_gradient(b)), done.state.x, state.x)
    return x, state, history
