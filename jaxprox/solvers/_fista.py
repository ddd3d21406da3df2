"""FISTA, with a line search that reuses the gradient of the next step."""

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox.base import inputs, tree
from jaxprox.base.struct import static
from jaxprox.base.tree import Tree
from jaxprox.core.candidate import Candidate
from jaxprox.core.loss import LinearLoss, Point
from jaxprox.core.momentum import momentum_step
from jaxprox.core.problem import Problem
from jaxprox.core.solver import Solver
from jaxprox.core.tolerances import ROUNDING
from jaxprox.solvers._cadence import Cadence, last_finite, start_cadence, step_in_cadence
from jaxprox.solvers._forward_backward import (
    FROM_PROGRESS,
    Descent,
    Progress,
    as_descent_rule,
    begin,
    evaluate_trial,
    forward_backward,
    record,
)
from jaxprox.steps._backtracking import Backtracking, assess, measure_move
from jaxprox.steps._schedules import Schedule

_RESTART_KEEPS = 0.5  # of `t`, as the next stretch is likely to be as long as the last


class Extrapolation(NamedTuple):
    x: Tree
    cached: Tree  # `Ax` or the gradient, at `x`
    y: Point  # the extrapolated point. With a cadence, its value is `f` at the checkpoint's `x`
    t: Array
    extrapolated: Array  # `y` is not `x`

    @property
    def checkpoint(self) -> "Extrapolation":
        """Without what plain steps do not keep."""
        return self._replace(cached=None, y=self.y._replace(grad=None, image=None))


class FistaState(NamedTuple):
    iterate: Extrapolation
    progress: Progress
    cadence: Cadence | None = None

    step_size, residual, status = FROM_PROGRESS  # type: ignore[misc]

    @property
    def x(self) -> Tree:
        return self.iterate.x


class Fista(Descent):
    """A rejected trial uses up a step and leaves `x` as it is.

    That keeps the step free of an inner loop, on which a whole `vmap` would wait.
    """

    strong_convexity: Array
    restarts: bool = static()  # its momentum, when that points uphill

    def init(self, problem: Problem, x0: Tree, previous: Any = None) -> FistaState:
        point, progress = begin(problem, self.rule, x0, previous)
        iterate = Extrapolation(
            x=x0,
            cached=problem._cached(point),
            y=point,
            t=jnp.ones_like(point.value),
            extrapolated=jnp.array(False),
        )
        if previous is not None:
            iterate = _with_momentum_of(previous, problem, iterate)
        cadence = start_cadence(problem, x0, iterate)
        return FistaState(iterate if cadence is None else cadence.checkpoint, progress, cadence)

    def step(self, problem: Problem, state: FistaState) -> FistaState:
        plain, measured = partial(self._plain, problem), partial(self._measured, problem)
        return step_in_cadence(problem, state, plain, measured)

    def _plain(self, problem: Problem, state: FistaState) -> FistaState:
        old, memory = state.iterate, state.progress.memory
        y = problem._evaluate(old.y.x)
        size = self.rule._propose(problem, y, memory)
        x = forward_backward(problem, y, size)
        next_y, t, beta = momentum_step(old.t, x, old.x, False, weight=self._constant_beta(size))
        return state._replace(
            iterate=old._replace(x=x, y=old.y._replace(x=next_y), t=t, extrapolated=beta > 0),
            progress=state.progress._replace(
                memory=memory._replace(num_steps=memory.num_steps + 1)
            ),
        )

    def _measured(
        self, problem: Problem, state: FistaState, fallback: Extrapolation
    ) -> tuple[FistaState, Array]:
        """The same step, with the rule's test of its size and the test for a restart."""
        old, progress = state.iterate, state.progress
        # Plain steps keep no gradient, and that of another problem is of no use.
        reuses_gradient = problem._fixed and state.cadence is None
        y = old.y if reuses_gradient else problem._evaluate(old.y.x)
        # After two rejected trials the momentum may be at fault, so go back to `x` and drop it.
        failing = progress.memory.streak <= -2
        retreat = failing & old.extrapolated

        size = self.rule._propose(problem, y, progress.memory)
        x = tree.where(retreat, old.x, forward_backward(problem, y, size))
        move = measure_move(size, y, x, tree.sub(x, old.x) if self.restarts else None)
        # The gradient restart of O'Donoghue and Candès (2015): `⟨y − x⁺, x⁺ − x⟩ ≥ 0`.
        uphill = move.alignment is not None and move.alignment <= 0
        next_y, t, beta = momentum_step(
            old.t, x, old.x, failing | uphill, kept=_RESTART_KEEPS, weight=self._constant_beta(size)
        )

        if reuses_gradient:
            # x = (next_y + β·old.x)/(1 + β), so interpolate: exact for Ax, first order for ∇f.
            end = evaluate_trial(problem, self.rule, next_y, y)
            cached = tree.add_scaled(problem._cached(end), beta, old.cached)
            cached = tree.scale(1 / (1 + beta), cached)
        else:
            end = evaluate_trial(problem, self.rule, x, y)
            cached = problem._cached(end)
        trial = assess(problem, move, cached, end, progress.largest_norm)
        accept, memory = self.rule._decide(
            problem,
            progress.memory._replace(size=size),
            trial,
            cautious=True,
            lenient=self.restarts and problem.prox._convex,
        )
        after = record(
            self.rule,
            progress._replace(memory=memory),
            move,
            trial,
            accept,
            end,
            move.squared_length,
        )
        new = Extrapolation(
            x=x, cached=cached, y=end._replace(x=next_y), t=t, extrapolated=beta > 0
        )
        new = new if state.cadence is None else new.checkpoint
        following = state._replace(
            iterate=tree.where(accept | retreat, new, fallback),
            progress=tree.where(retreat, progress, after),
        )
        return following, accept & ~retreat

    def candidate(self, problem: Problem, state: FistaState) -> Candidate:
        # `f` is not evaluated at `x`, so unless it is convex the steps may end above the start.
        # The driver reads `evaluation` from the first state, where `y` is `x0`, to fall back on it.
        known_convex = problem.fun is None or isinstance(problem.fun, LinearLoss)
        return Candidate(
            x=state.x
            if state.cadence is None
            else last_finite(state.x, state.cadence.checkpoint.x),
            step_size=state.progress.step_size,
            first_order=True,
            evaluation=state.iterate.y if self.rule._searches and not known_convex else None,
        )

    def _constant_beta(self, size: Array) -> Array | None:
        """The constant `β` of a strongly convex `f`, or −1 for none."""
        root = tree.safe_sqrt(jnp.minimum(size * self.strong_convexity.astype(size.dtype), 1))
        return jnp.where(root == 0, -1, (1 - root) / (1 + root))

    def validate(self, problem: Problem, x: Tree) -> None:
        super().validate(problem, x)
        if not isinstance(self.rule, Schedule | Backtracking):
            other = "proximal_gradient" if self.rule._searches else "gradient_descent"
            self._refuse(self.rule._name, "its long steps make momentum unstable", other)


def _with_momentum_of(previous: FistaState, problem: Problem, new: Extrapolation) -> Extrapolation:
    """Momentum only serves the problem that built it up, so one value of `f` must be unchanged."""
    old, cadence = previous.iterate, previous.cadence
    point = problem._evaluate(old.y.x if cadence is None else cadence.checkpoint.x)
    same = jnp.abs(point.value - old.y.value) <= ROUNDING * tree.eps(new.x) * jnp.abs(point.value)
    moving = new._replace(y=point._replace(x=old.y.x), t=old.t, extrapolated=old.extrapolated)
    return tree.where(same, moving, new)


def fista(step_size: Any = None, restart: bool = True, strong_convexity: Any = 0.0) -> Solver:
    """The accelerated proximal gradient method (Beck and Teboulle, 2009).

    `x⁺ = g(y − γ∇f(y), γ)`, then `y = x⁺ + β(x⁺ − x)`, with `β = (t − 1)/t⁺` and
    `t⁺ = (1 + √(1 + 4t²))/2`. A trial that backtracking rejects counts as a step.

    Args:
        step_size: a number up to `1/L`, an optax schedule, or `steps.backtracking()`, the default.
        restart: when the momentum points uphill, skip it for a step and halve `t`, which gives a
            linear rate where one is possible. With `False` and a fixed step this is the textbook
            method.
        strong_convexity: a known `μ > 0` of `f` sets `β = (1 − √(γμ))/(1 + √(γμ))`.

    Examples:
        >>> loss = losses.least_squares([[1.0, 1.0], [0.0, 1.0]], [3.0, -0.5])
        >>> print(minimize(loss, [0, 0], prox=prox.l1(1.0), solver=solvers.fista()).x.round(6))
        [2. 0.]
    """
    mu = inputs.non_negative(strong_convexity, "strong_convexity", scalar=True)
    return Fista(as_descent_rule(step_size), mu, bool(restart))
