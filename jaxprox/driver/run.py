"""Step a solver until its point is certified, or until it is clear that it will not be.

Steps run in rounds. A round ends when the solver's cheap estimate of the residual is below `tol`,
or at a scheduled step. The true residual is then measured. It decides, and corrects the estimate.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox._jax import control
from jaxprox._jax.batching import thinning_while
from jaxprox._jax.eager import in_slices
from jaxprox.base import tree
from jaxprox.base.loop import iterate, unroll
from jaxprox.base.tree import Tree
from jaxprox.core.problem import Problem
from jaxprox.core.result import RUNNING, History, Status
from jaxprox.core.solver import Solver, status_if
from jaxprox.driver.history import Recorder, metrics_at
from jaxprox.driver.settings import Settings
from jaxprox.stopping import newton_step, verdict

_IMPROVEMENT = 0.9  # an error above this fraction of the least so far has stopped falling
_MOTIONLESS = 30  # an estimate within so many eps says that the steps are rounding
_PATIENCE = 1024  # steps after which even long ones may be rounding, as about a solution at 0
_ENDLESS = 2**31 - 1


class Steps(NamedTuple):
    """What every step changes."""

    state: Any
    num_steps: Array
    residual: Array  # the corrected estimate
    peak: Array  # the largest entry of x, in size
    status: Array
    history: History | None


class Run(NamedTuple):
    """What only a test changes."""

    steps: Steps
    value: Array  # f at the last test
    prox_step: Array  # likewise, for each entry; flat
    grad: Array | None  # likewise, if the test has it
    correction: Array  # of the estimate
    num_tests: Array  # from −1 if the history needs one at the start
    tested: Array  # the step of the last test
    due: Array  # the step of the next scheduled test
    best: Array  # the least error at those so far
    lowest: Array  # and the least f + g
    small: Array  # an x within this of 0 is worth a test, as no estimate is small beside it
    progress_state: Any


def run(solver: Solver, problem: Problem, state: Any, settings: Settings, sliced: bool) -> Run:
    """From `state` to the end of the solve. If `sliced`, Python gets control now and then."""
    tol, max_steps = jnp.asarray(settings.tol, tree.real_dtype(state.x)), settings.max_steps
    recorder, monitor = settings.recorder, settings.monitor
    polish = settings.unrolled_steps is None  # a test may move the point, but a replay cannot
    eps, start = tree.eps(state.x), state.x

    gains = solver._learns(state) or solver._dual(problem, state) is not None  # from any test

    def estimate(state: Any) -> tuple[Array, Array]:
        residual, _, status = solver._metrics(problem, state)
        status = jnp.where((tol == 0) & (status == int(Status.STALLED)), RUNNING, status)
        return jnp.where(residual == 0, eps / 4, residual).astype(tol.dtype), status

    def peak(state: Any) -> Array:
        return tree.max_abs(state.x).astype(tol.dtype)

    def metrics(s: Steps) -> Any:
        return metrics_at(solver, problem, s.state, s.residual, tol)

    def is_due(r: Run, s: Steps) -> Array:
        """Whether to test on schedule. While the steps are long, that seldom tells much."""
        if gains:
            return s.num_steps >= r.due
        short = s.residual <= eps**0.5 * r.correction
        return s.num_steps >= jnp.where(short, r.due, jnp.maximum(r.due, _PATIENCE))

    def advance(r: Run, s: Steps) -> Steps:
        state = solver.step(problem, s.state)
        residual, status = estimate(state)
        count = s.num_steps + (status != int(Status.NON_FINITE))
        s = Steps(state, count, r.correction * residual, peak(state), status, s.history)
        return s._replace(history=recorder.write(s.history, count, state.x, lambda: metrics(s)))

    def test(r: Run) -> Run:
        s, raw = r.steps, estimate(r.steps.state)[0]
        stalled, scheduled = s.status == int(Status.STALLED), is_due(r, s)
        # A test that is likely to end the solve can cost about what it did, and any other far less.
        products = jnp.where(stalled | ~scheduled, 2 * s.num_steps, s.num_steps // 8)
        found = verdict.certify(solver, problem, s.state, start, tol, products, polish)
        idle = stalled | (scheduled & (raw <= _MOTIONLESS * eps) & (tol > 0) & solver._finishes)
        # Short steps may add up, long before the error shows it.
        total = found.value + solver._restate(problem)._g(s.state.x)
        idle &= stalled | ~(total < r.lowest - newton_step.ROUNDING * eps * jnp.abs(total))
        # A solver that can use what the test found gets one more try after each improvement.
        stuck = idle & (found.error > _IMPROVEMENT * r.best) | (
            stalled & (not solver._learns(s.state))
        )
        residual, ended = verdict.residual(found, stuck, eps), s.num_steps >= max_steps
        status = status_if(
            ((residual <= tol) & ((tol > 0) | ended), Status.CONVERGED),
            (found.infeasible, Status.INFEASIBLE),
            (found.unbounded, Status.DIVERGED),
            (jnp.isnan(residual) & (not solver._strays), Status.NON_FINITE),
            (stuck, Status.STALLED),
            (ended, Status.MAX_STEPS),
        )
        status = jnp.where((s.status == RUNNING) | stalled, status, s.status)
        state = solver._learn(s.state, found) if found.state is None else found.state
        s = s._replace(state=state, residual=residual, status=status)
        history = recorder.write(s.history, s.num_steps, state.x, lambda: metrics(s))
        correction = jnp.clip(residual / raw, 1e-3, eps**-3)
        tested = r._replace(
            steps=s._replace(history=history),
            value=found.value,
            tested=s.num_steps,
            prox_step=found.step,
            grad=None if r.grad is None else found.grad,
            correction=jnp.where(correction > 0, correction, 1),
            num_tests=r.num_tests + 1,
            small=jnp.minimum(r.small, s.peak / 100),
            due=jnp.where(scheduled, jnp.minimum(s.num_steps, 2**30 - 1) * 2, r.due),
            best=jnp.where(scheduled | stalled, jnp.fmin(r.best, found.error), r.best),
            lowest=jnp.fmin(r.lowest, total),
        )
        if not recorder.on:
            return tested
        # The test at the start is only for the history, which must not change the solve.
        untouched = r._replace(steps=r.steps._replace(history=history), num_tests=r.num_tests + 1)
        return tree.where(r.num_tests < 0, untouched, tested)

    def round_(r: Run, pause: Array | None = None) -> Run:
        last = jnp.where(r.num_tests < 0, 0, max_steps)
        early = jnp.maximum(tol * jnp.clip(tol, 1 / solver._margin, 1), jnp.minimum(tol, 4 * eps))
        aim = jnp.where(r.num_tests > 0, tol / 2, early)
        near = lambda s: (s.residual <= aim) | (s.peak < r.small)
        promising = lambda s: near(s) & (tol > 0) & (s.num_steps > r.tested)
        going = lambda s: (
            (s.status == RUNNING) & ~(promising(s) | is_due(r, s) | (s.num_steps >= last))
        )
        if monitor.on:
            pause = jnp.minimum(last if pause is None else pause, r.progress_state.due)
        length = _ENDLESS if pause is None else pause - r.steps.num_steps
        s, taken = iterate(lambda s: advance(r, s), r.steps, going, length, thinning_while)
        r = r._replace(steps=s)
        if pause is None:
            return test(r)
        r = control.cond(going(s), lambda r: r, test, r)
        if not monitor.on:
            return r
        shown = monitor.update(r.progress_state, s.num_steps, lambda: metrics(r.steps), taken > 0)
        return r._replace(progress_state=shown)

    # A failure at the start still gets its one test, which fills in the metrics.
    unfinished = lambda r: (r.steps.status == RUNNING) | (r.num_tests <= 0)

    def slice_(r: Run, allowance: Array) -> Run:
        pause = r.steps.num_steps + jnp.minimum(allowance, _ENDLESS - r.steps.num_steps)
        more = lambda r: unfinished(r) & (r.steps.num_steps < pause)
        return iterate(lambda r: round_(r, pause), r, more, _ENDLESS)[0]

    residual, status = estimate(state)
    steps = Steps(state, jnp.int32(0), residual, peak(state), status, None)
    if recorder.on:
        steps = steps._replace(history=recorder.start(state.x, lambda: metrics(steps)))
    unneeded = problem.prox._is_zero or jax.eval_shape(lambda: solver._certify(problem, state))
    r = Run(
        steps,
        value=jnp.full_like(tol, jnp.inf),
        prox_step=jnp.ones_like(tree.ravel_real(start)[0]),
        grad=None if unneeded else jnp.zeros_like(tree.ravel_real(start)[0]),
        correction=jnp.ones_like(tol),
        num_tests=jnp.int32(-1 if recorder.on else 0),
        tested=steps.num_steps,
        due=jnp.int32(solver._first_check),
        best=jnp.full_like(tol, jnp.inf),
        lowest=jnp.full_like(tol, jnp.inf),
        small=tol**2 * steps.peak / 10,
        progress_state=monitor.start(max_steps),
    )
    r = in_slices(slice_, r, unfinished) if sliced else iterate(round_, r, unfinished, _ENDLESS)[0]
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
