"""Gradient descent: plain, with a heavy ball, and with Nesterov's momentum."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxprox.base import inputs, tree
from jaxprox.base.tree import Tree
from jaxprox.core.problem import Problem
from jaxprox.core.solver import Solver
from jaxprox.core.unrolling import evaluate_or_reject
from jaxprox.core.zero import Zero
from jaxprox.solvers._fista import Fista
from jaxprox.solvers._forward_backward import (
    Descent,
    DescentState,
    as_descent_rule,
    begin,
    descend,
    evaluate_trial,
    judge,
)
from jaxprox.solvers._proximal_gradient import ProximalGradient
from jaxprox.steps._backtracking import measure_move
from jaxprox.steps._line_search import is_finite
from jaxprox.steps._schedules import Schedule


class Unconstrained(Descent):
    _name = "gradient_descent"

    def validate(self, problem: Problem, x: Tree) -> None:
        if not isinstance(problem.prox, Zero):
            self._refuse(problem.prox._name, "it takes no prox step", "proximal_gradient")
        super().validate(problem, x)


class GradientDescent(Unconstrained, ProximalGradient):
    pass


class HeavyBall(Unconstrained):
    momentum: Array

    def step(self, problem: Problem, state: DescentState) -> DescentState:
        here, push = problem._current(state.point), tree.scale(self.momentum, state.velocity)
        if isinstance(self.rule, Schedule):
            size = self.rule._propose(problem, here, state.progress.memory)
            x = tree.add(tree.add_scaled(here.x, -size, here.grad), push)
            end = evaluate_trial(problem, self.rule, x, here)
            ok, progress = judge(
                problem, self.rule, state.progress, measure_move(size, here, end.x), end
            )
            end = tree.where(ok, end, here)
        else:
            # A rule vouches for the gradient step alone, so the push must be downhill to be kept.
            plain, progress = descend(problem, self.rule, here, state.progress)
            end = evaluate_or_reject(problem, tree.add(plain.x, push), plain.x)
            downhill = tree.vdot(tree.add(end.grad, plain.grad), push) < 0
            slack = tree.eps(here.x) ** 0.75 * jnp.abs(here.value)
            keep = is_finite(end) & downhill & (end.value <= here.value + slack)
            end = tree.where(keep, end, plain)
        return DescentState(end, progress, tree.sub(end.x, here.x))

    def init(self, problem: Problem, x0: Tree, previous: Any = None) -> DescentState:
        velocity = tree.zeros_like(x0) if previous is None else previous.velocity
        return DescentState(*begin(problem, self.rule, x0, previous), velocity)


class Nesterov(Unconstrained, Fista):
    momentum: Array | None

    def _constant_beta(self, size: Array) -> Array | None:
        return None if self.momentum is None else self.momentum.astype(size.dtype)


def gradient_descent(step_size: Any = None, momentum: Any = None, nesterov: bool = False) -> Solver:
    """`x⁺ = x − γ∇f(x) + β(x − x⁻)`, for `g = 0`.

    With a fixed step or a schedule these are the textbook methods. With a rule that searches,
    momentum is dropped whenever it points uphill.

    Args:
        step_size: a number, an optax schedule or a rule from `steps`; backtracking by default.
        momentum: `β` in `[0, 1)`, the heavy ball. `None` is plain descent.
        nesterov: take the gradient at `x + β(x − x⁻)`. Without `momentum`, `β` follows Nesterov's
            sequence, as in `fista`.

    Examples:
        >>> solver = solvers.gradient_descent(0.1, momentum=0.5)
        >>> print(minimize(lambda x: (x - 2) ** 2, 0.0, solver=solver).x.round(6))
        2.0
    """
    rule = as_descent_rule(step_size)
    if momentum is not None:
        momentum = inputs.in_interval(momentum, "momentum", "[0, 1)")
    if nesterov:
        return Nesterov(rule, inputs.as_array(0.0, "strong_convexity"), rule._searches, momentum)
    return GradientDescent(rule) if momentum is None else HeavyBall(rule, momentum)
