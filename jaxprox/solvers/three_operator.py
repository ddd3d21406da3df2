"""The primal-dual three-operator method, PD3O."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxprox.core import tree
from jaxprox.core.closure import detached
from jaxprox.core.loss import Point
from jaxprox.core.problem import Problem
from jaxprox.core.residual import first_step
from jaxprox.core.result import Status
from jaxprox.core.solver import Solver, runs_away, start_status, status_if
from jaxprox.core.splitting import split
from jaxprox.core.tree import Tree
from jaxprox.solvers.balance import Balance, Splitter, rebalance, start_balance


class PrimalDualState(NamedTuple):
    point: Point
    y: list[Tree]
    scales: list[Array]
    balance: Balance
    load: Array  # the step times the largest curvature of f met lately
    residual: Array
    status: Array

    x = property(lambda self: self.point.x)
    step_size = property(lambda self: self.balance.step)


class PrimalDual(Splitter):
    def step(self, problem: Problem, state: PrimalDualState) -> PrimalDualState:
        parts, y = self._dual(problem, state)
        here, tau = state.point, state.step_size

        w = tree.scale(tau, y)
        forward = tree.add_scaled(here.x, -tau, here.grad)
        x = tree.cast(
            parts.direct._prox(tree.sub(forward, parts.adjoint(w, forward)), tau), forward
        )
        end = self._restate(problem)._evaluate(x)
        reflected = tree.add_scaled(tree.add(x, tree.sub(x, forward)), -tau, end.grad)
        following = parts.dual_prox(tree.add(w, parts.image(reflected)), tau)

        return self._judge(state, end, tree.scale(1 / tau, following))

    def _judge(self, state: PrimalDualState, end: Point, y: list[Tree]) -> PrimalDualState:
        """Keep the new point unless `f` curves too much for the step, and tune the step."""
        here, tau, new, dual, old = lax.stop_gradient(
            (state.point, state.step_size, end, y, state.y)
        )
        size = lambda v, unit=1.0: jnp.sqrt(tree.squared_norm(tree.scale(unit, v))).astype(
            tau.dtype
        )
        norm, move = size(new.x), size(tree.sub(new.x, here.x))
        turn = size(tree.sub(new.grad, here.grad), tau)
        load = jnp.where(move > 1e3 * tree.eps(new.x) * norm, turn / move, 0)
        finite = jnp.isfinite(new.value + turn + move)
        accept = finite & (load < 1.5)
        peak = jnp.maximum(load, 0.9 * state.load)
        force = jnp.maximum(peak * norm, jnp.maximum(size(new.grad, tau), size(dual, tau)))

        end, y = tree.where(accept, (end, y), (state.point, state.y))
        balance = rebalance(state.balance, end.x, y, force / norm, jnp.clip(1 / peak, 1, 10))
        cut = jnp.where(accept, 1, jnp.where(finite, jnp.maximum(1 / load, 0.01), 0.1))
        balance = balance._replace(step=cut * balance.step)
        primal = tree.ratio(move, jnp.maximum(force, 1e-3 * norm))
        residual = jnp.maximum(primal, tree.ratio(size(tree.sub(dual, old), tau), norm))
        status = status_if(
            (jnp.isnan(move) | ~tree.all_finite(y), Status.NON_FINITE),
            (accept & runs_away(norm**2, new.value), Status.DIVERGED),
        )
        load = jnp.where(accept, peak, 1) * jnp.where(
            accept, lax.stop_gradient(balance.step) / tau, 1
        )
        residual = jnp.where(finite, residual, state.residual)
        return PrimalDualState(end, y, state.scales, balance, load, residual, status)

    def _init(self, problem: Problem, x0: Tree) -> PrimalDualState:
        problem = self._restate(problem)
        # The norms behind the scales are estimates from below.
        parts = split(problem.prox, x0)
        scales = [0.97 * c for c in parts.scales]
        point, y = problem._evaluate(x0), tree.zeros_like(parts.image(x0))
        step = detached(lambda: first_step(problem, point))
        balance, one = start_balance(step, x0, y), jnp.ones_like(step)
        load = one * (problem.fun is not None)
        return PrimalDualState(point, y, scales, balance, load, one, start_status(point, scales))

    def _resume(
        self, problem: Problem, fresh: PrimalDualState, old: PrimalDualState
    ) -> PrimalDualState:
        y = [tree.scale(a / b, v) for a, b, v in zip(old.scales, fresh.scales, old.y, strict=True)]
        resumed = fresh._replace(y=y, balance=old.balance, load=old.load)
        return tree.where(tree.all_finite(resumed), resumed, fresh)


def primal_dual() -> Solver:
    """A smooth `f` plus any number of convex operators and `compose` terms, with no linear solve.

    With `g(x) = g₀(x) + h(Bx)` and `‖B‖ ≤ 1`, this is PD3O (Yan, 2018), and for `f = 0` the method
    of Chambolle and Pock:

        x⁺ = g₀(x − τ∇f(x) − τBᵀy, τ)
        y⁺ = prox_{h*/τ}(y + B(2x⁺ − x + τ∇f(x) − τ∇f(x⁺))/τ)

    The step `τ` follows the curvature of `f` and the balance between `x` and `y`.

    Example:
        >>> loss = losses.least_squares(jnp.eye(4), [0.0, 0.0, 3.0, 3.0])
        >>> g = prox.compose(prox.l1(1.0), jnp.diff) + projections.box(0.0, 2.0)
        >>> print(minimize(loss, jnp.zeros(4), prox=g, solver=solvers.primal_dual()).x.round(6))
        [0.5 0.5 2.  2. ]
    """
    return PrimalDual()
