"""The loop of a solve: take steps, check the candidate, and restart the solver if it is refused."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox._jax import control
from jaxprox._jax.batching import thinning_while
from jaxprox._jax.eager import in_slices
from jaxprox._jax.pieces import compiled_apart
from jaxprox.base import tree
from jaxprox.base.loop import iterate
from jaxprox.core.candidate import Verdict
from jaxprox.core.problem import Problem
from jaxprox.core.result import RUNNING, History, Status
from jaxprox.core.solver import Solver, status_if
from jaxprox.core.tolerances import default_tol
from jaxprox.driver import schedule
from jaxprox.driver.history import metrics_at
from jaxprox.driver.schedule import NEVER, CheckPlan, Trend
from jaxprox.driver.settings import Settings
from jaxprox.solvers._cadence import measured_next_if
from jaxprox.stopping.check import check, check_residual
from jaxprox.stopping.criteria import Criteria
from jaxprox.stopping.kkt_step import is_polishable


class Steps(NamedTuple):
    """What every step changes."""

    state: Any
    num_steps: Array
    trend: Trend
    history: History | None


class Outcome(NamedTuple):
    """The status of the solve, and what the result needs of the last `Verdict`."""

    status: Array
    error: Array
    value: Array
    grad: Any  # or `None`
    prox_step: Array
    correction: Any  # the error over the solver's residual, if a history or a monitor shows it
    feasible: Any  # `None` until the end, unless the candidate has multipliers


class Run(NamedTuple):
    steps: Steps
    plan: CheckPlan
    outcome: Outcome
    progress_bar: Any
    unpolished: Any  # the state before the last restart, if that can move the point


def run(solver: Solver, problem: Problem, state: Any, settings: Settings, sliced: bool) -> Run:
    """From `state` to the end of the solve. If `sliced`, Python gets control now and then."""
    driver = _Driver(solver, problem, settings, state)
    if sliced:
        end = in_slices(driver.round, driver.start(state), driver.goes_on)
    elif settings.checks_once and not settings.monitor.on:
        end = driver.round(driver.start(state))
    else:
        end = iterate(driver.round, driver.start(state), driver.goes_on, NEVER)[0]
    if settings.checks_once:
        end = driver.final_check(end)
    settings.monitor.finish(end.progress_bar, end.steps.num_steps, lambda: driver.metrics(end))
    return end


class _Driver:
    """What stays the same throughout a solve, and the parts of one round."""

    def __init__(self, solver: Solver, problem: Problem, settings: Settings, state: Any) -> None:
        self.solver, self.problem, self.settings = solver, problem, settings
        self.tol, self.eps = jnp.asarray(settings.tol, tree.real_dtype(state.x)), tree.eps(state.x)
        self.reports = settings.recorder.on or settings.monitor.on
        self.x0 = tree.ravel_real(state.x)[0]
        candidate = solver.candidate(problem, state)
        self.has_multipliers, self.first_order = candidate.has_multipliers, candidate.first_order
        self.error_per_residual = candidate.error_per_residual
        # An unrolled derivative replays the steps, and so could not follow a restart.
        self.calls_restart = settings.unrolled_steps is None and not settings.checks_once
        self.polishes = self.calls_restart and is_polishable(candidate)
        # The multipliers of the result come from the gradient at the last check.
        self.keeps_grad = not problem.prox._is_zero and candidate.own_measure is None

    def start(self, state: Any) -> Run:
        plan, trend = schedule.start(self.tol.dtype)
        outcome = Outcome(
            status=jnp.int32(RUNNING),
            error=jnp.full_like(self.tol, jnp.inf),
            value=jnp.zeros_like(self.tol),
            grad=jnp.zeros_like(self.x0) if self.keeps_grad else None,
            prox_step=jnp.ones_like(self.x0),
            correction=jnp.ones_like(self.tol) if self.reports else None,
            feasible=jnp.array(False) if self.has_multipliers else None,
        )
        steps = Steps(state=state, num_steps=jnp.int32(0), trend=trend, history=None)
        run = Run(
            steps=steps,
            plan=plan,
            outcome=outcome,
            progress_bar=self.settings.monitor.start(self.settings.max_steps),
            unpolished=state if self.polishes else None,
        )
        if self.settings.recorder.on:
            history = self.settings.recorder.start(steps.state.x, lambda: self.metrics(run))
            run = run._replace(steps=steps._replace(history=history))
        return run

    def goes_on(self, run: Run) -> Array:
        if self.settings.checks_once:
            return ~self.check_is_due(run)
        return run.outcome.status == RUNNING

    def round(self, run: Run, allowance: Array | None = None) -> Run:
        """Step until a check is due, and check. It pauses after `allowance` steps, or to report."""
        monitor, checks = self.settings.monitor, not self.settings.checks_once
        if allowance is None and not monitor.on:
            run = self.advance(run, NEVER)
            return self.check_and_restart(run) if checks else run
        first, allowance = run.steps.num_steps, jnp.int32(NEVER if allowance is None else allowance)
        if monitor.on:
            allowance = jnp.clip(run.progress_bar.due - first, 1, allowance)
        run = self.advance(run, allowance)
        if checks:  # none after a pause, and several after a stall or a polish
            due = lambda run: self.goes_on(run) & self.check_is_due(run)
            check_all = lambda run: iterate(self.check_and_restart, run, due, NEVER)[0]
            # XLA moves much of a check out of its loop, so without the branch a pause pays for it.
            with compiled_apart():
                run = control.cond(due(run), check_all, lambda run: run, run)
        count = run.steps.num_steps
        bar = monitor.update(run.progress_bar, count, lambda: self.metrics(run), count > first)
        return run._replace(progress_bar=bar)

    def advance(self, run: Run, allowance: Any) -> Run:
        """The solver's steps alone."""

        def step(steps: Steps) -> Steps:
            is_last = steps.num_steps + 1 >= self.settings.max_steps
            state = self.solver.step(self.problem, measured_next_if(is_last, steps.state))
            is_counted = state.status != int(Status.NON_FINITE)
            count = steps.num_steps + is_counted
            steps = steps._replace(state=state, num_steps=count)
            if not self.settings.checks_once:
                trend = schedule.after_step(steps.trend, self.residual(state), count)
                steps = steps._replace(trend=trend)
            return self.recorded(run._replace(steps=steps)).steps

        # Under `vmap` a problem that has ended comes here too, and must keep no other waiting.
        running = run.outcome.status == RUNNING
        unfinished = lambda steps: running & ~self.check_is_due(run._replace(steps=steps))
        steps, _ = iterate(step, run.steps, unfinished, allowance, thinning_while)
        return run._replace(steps=steps)

    def check_is_due(self, run: Run) -> Array:
        """`tol=0` asks for exactly `max_steps` steps, so only a failure ends those early."""
        state, out_of_steps = run.steps.state, run.steps.num_steps >= self.settings.max_steps
        if self.settings.zero_tol:
            return _has_failed(state) | out_of_steps
        if self.settings.stop == "residual":
            wanted = (state.residual <= self.tol) & (run.steps.num_steps > 0)
        else:
            wanted = self.is_promising(run) | self.is_overdue(run)
        wanted |= state.status == int(Status.STALLED)
        return (wanted & (self.tol > 0)) | _has_failed(state) | out_of_steps

    def is_overdue(self, run: Run) -> Array:
        plan, trend, count = run.plan, run.steps.trend, run.steps.num_steps
        overdue = schedule.is_overdue(plan, trend, count, self.has_multipliers)
        if self.first_order:
            overdue &= ~schedule.may_be_slow(plan, trend, count, self.eps)
        return overdue

    def is_promising(self, run: Run) -> Array:
        residual, count = self.residual(run.steps.state), run.steps.num_steps
        return schedule.is_promising(
            run.plan, residual, count, self.tol, self.has_multipliers, self.error_per_residual
        )

    def check_and_restart(self, run: Run) -> Run:
        """Check the candidate. If the solve goes on, restart the solver and plan the next check."""
        (state, count), problem = (run.steps.state, run.steps.num_steps), self.problem
        candidate = self.solver.candidate(problem, state)
        verdict = check(problem, candidate, self.criteria(run))

        outcome = self.outcome(run, verdict)
        restarted = self.solver.restart(problem, state, verdict) if self.calls_restart else state
        polished: Any = False
        if self.polishes:
            polished, undo = self.judge_polish(run, verdict, restarted)
            # If a polish has doubled the error, go back to the state before it, with no restart.
            before = run.unpolished, run.unpolished, run.outcome
            state, restarted, outcome = tree.where(undo, before, (state, restarted, outcome))
            run = run._replace(unpolished=state)

        plan, trend = schedule.after_check(
            run.plan,
            verdict,
            objective=verdict.value + problem._with_kinks_in_g()._g(candidate.x),
            residual=jnp.where(polished, self.residual(state), self.residual(restarted)),
            num_steps=count,
            tol=self.tol,
            eps=self.eps,
            has_multipliers=self.has_multipliers,
            polished=polished,
            found_no_step=state.status == int(Status.STALLED),
            cannot_go_on=restarted.status == int(Status.STALLED),
        )
        # `run` has the old plan: a stall found now gets its last chance before it ends the solve.
        status = self.status(run, verdict, checks_again=(trend.due == count) & (self.tol > 0))
        if restarted is not state:
            state = tree.where((status == RUNNING) & ~plan.last_chance, restarted, state)
        steps = run.steps._replace(state=state, trend=trend)
        outcome = outcome._replace(status=status)
        return self.recorded(run._replace(steps=steps, plan=plan, outcome=outcome))

    def judge_polish(self, run: Run, verdict: Verdict, restarted: Any) -> tuple[Array, Array]:
        """Whether `restarted` is a polished point to check at once; and whether to undo the last.

        `restart` marks such a point by a residual of 0. Polishing goes on only while it halves the
        error, so the checks at one step come to an end.
        """
        has_stepped = run.steps.num_steps > run.plan.last_check
        after_polish = ~has_stepped & ~run.plan.last_chance & run.plan.has_checked
        undo = after_polish & ~(verdict.error <= 2 * run.outcome.error)
        gaining = has_stepped | (verdict.error < run.outcome.error / 2)
        return (restarted.residual == 0) & gaining & (self.tol > 0) & ~undo, undo

    def final_check(self, run: Run) -> Run:
        """The only check of its solve. The state does not depend on it, so `jit` can drop it."""
        state, count = run.steps.state, run.steps.num_steps
        candidate = self.solver.candidate(self.problem, state)
        found_no_step = state.status == int(Status.STALLED)
        if self.settings.stop == "residual":
            unmeasured = found_no_step | (count == 0)
            verdict = check_residual(self.problem, candidate, state.residual, unmeasured)
        else:
            verdict = check(self.problem, candidate, self.criteria(run))
        stalled = found_no_step & (self.tol > 0)
        plan = run.plan._replace(target=self.tol, last_check=count, last_chance=stalled)
        run = run._replace(plan=plan, outcome=self.outcome(run, verdict))
        status = self.status(run, verdict, checks_again=jnp.array(False))
        # Only a gradient that is not finite can refuse a residual that has met `tol`.
        status = jnp.where(status == RUNNING, int(Status.NON_FINITE), status)
        return self.recorded(run._replace(outcome=run.outcome._replace(status=status)))

    def outcome(self, run: Run, verdict: Verdict) -> Outcome:
        correction = jnp.fmin(verdict.error, 1) / self.residual(run.steps.state)
        return Outcome(
            status=run.outcome.status,
            error=verdict.error,
            value=verdict.value,
            grad=verdict.grad if self.keeps_grad else None,
            prox_step=verdict.prox_step,
            correction=correction if self.reports else None,
            feasible=verdict.feasible,
        )

    def criteria(self, run: Run) -> Criteria:
        count, found_no_step = run.steps.num_steps, run.steps.state.status == int(Status.STALLED)
        # A check that is likely to end the solve may cost what the solve did: two products with the
        # Hessian for each step. Any other gets one for eight steps. The cap avoids overflow.
        routine = self.is_overdue(run) & (count > run.plan.last_check)
        routine &= ~found_no_step & (count < self.settings.max_steps)
        return Criteria(
            tol=jnp.where(self.tol > 0, self.tol, default_tol(run.steps.state.x)),
            start=self.x0,
            products=jnp.where(routine, count // 8, 2 * jnp.minimum(count, 2**29)),
            last_chance=run.plan.last_chance,
            whole_step=found_no_step | routine,  # for `restart` to try
        )

    def status(self, run: Run, verdict: Verdict, checks_again: Array) -> Array:
        state, count, stalled = run.steps.state, run.steps.num_steps, run.plan.last_chance
        status = status_if(
            (verdict.error <= self.tol, Status.CONVERGED),
            (verdict.infeasible, Status.INFEASIBLE),
            (verdict.unbounded, Status.DIVERGED),
            # A splitting method may leave the domain of `f` for a while, and come back.
            (jnp.isnan(verdict.error) & (stalled | (count == 0)), Status.NON_FINITE),
            (stalled, Status.STALLED),
            ((count >= self.settings.max_steps) & ~checks_again, Status.MAX_STEPS),
        )
        return jnp.where(_has_failed(state), state.status, status)

    def residual(self, state: Any) -> Array:
        """The solver's, at most 1. A step that rounds to nothing is only known to be below eps."""
        residual = jnp.where(state.residual == 0, self.eps / 4, jnp.fmin(state.residual, 1))
        return residual.astype(self.tol.dtype)

    def metrics(self, run: Run) -> Any:
        """With the error if this step has been checked, and else the corrected residual."""
        state, plan = run.steps.state, run.plan
        checked = (run.steps.num_steps == plan.last_check) & plan.has_checked
        error = jnp.where(checked, run.outcome.error, run.outcome.correction * self.residual(state))
        return metrics_at(self.problem, state, error, self.tol)

    def recorded(self, run: Run) -> Run:
        steps, recorder = run.steps, self.settings.recorder
        metrics = lambda: self.metrics(run)
        history = recorder.write(steps.history, steps.num_steps, steps.state.x, metrics)
        return run._replace(steps=steps._replace(history=history))


def _has_failed(state: Any) -> Array:
    """With `DIVERGED`, `NON_FINITE` or `INFEASIBLE`, which follow `STALLED` in `Status`."""
    return state.status > int(Status.STALLED)
