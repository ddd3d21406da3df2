"""FISTA, at one evaluation of the gradient a step."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxprox._jax.closure import detached
from jaxprox.base import inputs, tree
from jaxprox.base.struct import static
from jaxprox.base.tree import Tree
from jaxprox.core.loss import LinearLoss, Point
from jaxprox.core.momentum import momentum_step
from jaxprox.core.problem import Problem
from jaxprox.core.solver import Solver
from jaxprox.solvers._forward_backward import (
    FROM_PROGRESS,
    Descent,
    Progress,
    as_descent_rule,
    forward_backward,
    record,
)
from jaxprox.steps._backtracking import Backtracking, assess, measure
from jaxprox.steps._line_search import is_finite
from jaxprox.steps._schedules import Schedule


class FistaState(NamedTuple):
    x: Tree
    cached: Tree  # `Ax` or the gradient, at `x`
    point: Point  # the extrapolated point `y`
    t: Array
    ahead: Array  # `y` is not `x`
    progress: Progress

    step_size, residual, status = FROM_PROGRESS  # type: ignore[misc]


class Fista(Descent):
    """`f` is only evaluated at `y`. As `x` lies between two such points, so does `Ax`.

    A rejected trial uses up a step and leaves `x` as it is. That keeps the step free of an inner
    loop, on which a whole `vmap` would wait.
    """

    strong_convexity: Array
    restart: bool = static()

    def step(self, problem: Problem, state: FistaState) -> FistaState:
        y, progress = state.point, state.progress
        # After two failures momentum is the suspect: go back to `x`, and try plain steps.
        plain = progress.memory.streak <= -2
        retreat = plain & state.ahead

        size = self.rule._propose(problem, y, progress.memory)
        x = tree.where(retreat, state.x, forward_backward(problem, y, size))
        move = measure(size, y, x, tree.sub(x, state.x) if self.restart else None)
        restart = plain if move.onward is None else plain | (move.onward <= 0)
        # A restart keeps half of `t`, as the next stretch is likely to be as long as the last.
        beyond, t, beta = momentum_step(
            state.t, x, state.x, restart, kept=0.5, weight=self._weight(size)
        )
        end = self._evaluate(problem, beyond, y)

        cached = tree.scale(
            1 / (1 + beta), tree.add_scaled(problem._cached(end), beta, state.cached)
        )
        trial = assess(problem, move, cached, end, progress.largest_norm)
        lenient = self.restart and problem.prox._convex
        accept, memory = self.rule._decide(
            progress.memory._replace(size=size), trial, True, lenient
        )
        after = record(
            self.rule, progress._replace(memory=memory), move, trial, accept, end, move.moved
        )
        moved = tree.where(accept | retreat, (x, cached, end, t, beta > 0), state[:5])
        return FistaState._make((*moved, tree.where(retreat, progress, after)))

    def _unchecked_start(self, problem: Problem, state: FistaState) -> Array | None:
        # A convex `f` is no higher at `x` than at the points that it lies between.
        convex = problem.fun is None or isinstance(problem.fun, LinearLoss)
        return None if convex or not self.rule._searches else state.point.value

    def _weight(self, size: Array) -> Array | None:
        """The constant `β` of a strongly convex `f`, or −1 for none."""
        root = tree.safe_sqrt(jnp.minimum(size * self.strong_convexity.astype(size.dtype), 1))
        return jnp.where(root == 0, -1, (1 - root) / (1 + root))

    def _evaluate(self, problem: Problem, x: Tree, fallback: Point) -> Point:
        if not (problem._unrolled and self.rule._searches):
            return problem._evaluate(x)
        # NaN at a rejected trial would still poison reverse mode.
        trial = detached(lambda: problem._evaluate(x))
        finite = is_finite(trial)
        safe = problem._evaluate(tree.where(finite, x, lax.stop_gradient(fallback.x)))
        return safe._replace(value=jnp.where(finite, safe.value, trial.value))

    def _init(self, problem: Problem, x0: Tree) -> FistaState:
        point, progress, _ = super()._init(problem, x0)
        one = jnp.ones_like(point.value)
        return FistaState(x0, problem._cached(point), point, one, jnp.array(False), progress)

    def _resume(self, problem: Problem, fresh: FistaState, old: FistaState) -> FistaState:
        fresh = super()._resume(problem, fresh, old)
        point = problem._evaluate(old.point.x)
        # Momentum only serves the problem that built it up.
        same = jnp.abs(point.value - old.point.value) <= 8 * tree.eps(old.x) * jnp.abs(point.value)
        return tree.where(same, fresh._replace(point=point, t=old.t, ahead=old.ahead), fresh)

    def _check(self, problem: Problem, x: Tree) -> None:
        super()._check(problem, x)
        if not isinstance(self.rule, Schedule | Backtracking):
            other = "proximal_gradient" if self.rule._searches else "gradient_descent"
            self._refuse(self.rule._name, "its long steps make momentum unstable", other)


def fista(step_size: Any = None, restart: bool = True, strong_convexity: Any = 0.0) -> Solver:
    """The accelerated proximal gradient method (Beck and Teboulle, 2009).

    `x⁺ = g(y − γ∇f(y), γ)`, then `y = x⁺ + β(x⁺ − x)`, with `β = (t − 1)/t⁺` and
    `t⁺ = (1 + √(1 + 4t²))/2`. A trial that backtracking rejects counts as a step.

    Args:
        step_size: a number up to `1/L`, an optax schedule, or `steps.backtracking()`, the default.
        restart: drop the momentum when it points uphill, which gives a linear rate where one is
            possible. With `False` and a fixed step this is the textbook method.
        strong_convexity: a known `μ > 0` of `f` sets `β = (1 − √(γμ))/(1 + √(γμ))`.

    Examples:
        >>> loss = losses.least_squares([[1.0, 1.0], [0.0, 1.0]], [3.0, -0.5])
        >>> print(minimize(loss, [0, 0], prox=prox.l1(1.0), solver=solvers.fista()).x.round(6))
        [2. 0.]
    """
    mu = inputs.non_negative(strong_convexity, "strong_convexity", scalar=True)
    return Fista(as_descent_rule(step_size), mu, bool(restart))
