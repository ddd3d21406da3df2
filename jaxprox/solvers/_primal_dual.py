"""The primal-dual three-operator method, PD3O."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxprox._jax.closure import detached
from jaxprox.base import tree
from jaxprox.base.tree import Tree
from jaxprox.core.loss import Point
from jaxprox.core.problem import Problem
from jaxprox.core.result import Status
from jaxprox.core.solver import Solver, runs_away, start_status, status_if
from jaxprox.core.splitting import Units, inverse, split, times
from jaxprox.linalg import reductions
from jaxprox.solvers._equilibrate import equilibrate
from jaxprox.solvers._step_balance import (
    Balance,
    Splitter,
    conversion,
    natural_step,
    rebalance,
    start_balance,
)

_RELAXATION = 1.8


class PrimalDualState(NamedTuple):
    """All but `x` is in the solver's `units`."""

    point: Point
    base: tuple[Tree, Tree]  # x and ∇f, relaxed
    y: list[Tree]
    units: Units
    balance: Balance
    gamma_l: Array  # the step times the largest curvature of f met lately
    residual: Array
    status: Array

    @property
    def x(self) -> Tree:
        return times(self.units.columns, self.point.x)

    @property
    def step_size(self) -> Array:
        return self.balance.step


class PrimalDual(Splitter):
    def step(self, problem: Problem, state: PrimalDualState) -> PrimalDualState:
        parts, y = self._dual(problem, state)
        tau = state.step_size

        w = tree.scale(tau, y)
        forward = tree.add_scaled(state.base[0], -tau, state.base[1])
        x = parts.direct_prox(tree.sub(forward, parts.adjoint(w, forward)), tau)
        end = parts.smooth(self._restate(problem))._evaluate(x)
        reflected = tree.add_scaled(tree.add(x, tree.sub(x, forward)), -tau, end.grad)
        ascent = tree.sub(parts.dual_prox(tree.add(w, parts.image(reflected)), tau), w)

        return self._judge(state, end, ascent)

    def _judge(self, state: PrimalDualState, end: Point, ascent: list[Tree]) -> PrimalDualState:
        """Relax towards the new point unless `f` curves too much for the step; tune the step."""
        here, tau, new = lax.stop_gradient((state.point, state.step_size, end))
        changes = new.x, tree.sub(new.x, here.x), tree.scale(tau, tree.sub(new.grad, here.grad))
        squares = (
            *reductions.dots(*zip(changes, changes, strict=True)),
            *reductions.dots((ascent, ascent)),
        )
        norm, move, turn, rise = (jnp.sqrt(s).astype(tau.dtype) for s in squares)
        gamma_l = jnp.where(move > 1e3 * tree.eps(new.x) * norm, turn / move, 0)
        finite = jnp.isfinite(new.value + turn + move)
        accept = finite & (gamma_l < 1.5)
        peak = jnp.maximum(gamma_l, 0.9 * state.gamma_l)

        # Without curvature the iterates circle the solution, and relaxing only widens the circle.
        rho = jnp.where(peak > 1e-8, jnp.clip(_RELAXATION - peak, 1, _RELAXATION), 1)
        base = tree.add_scaled(state.base, rho, tree.sub((end.x, end.grad), state.base))
        moved = end, base, tree.add_scaled(state.y, rho / state.step_size, ascent)
        end, base, y = tree.where(
            accept, moved, (state.point, (state.point.x, state.point.grad), state.y)
        )

        force = lambda t: jnp.maximum(peak, tree.norm(tree.scale(t, (end.grad, y))) / norm)
        balance = rebalance(state.balance, end.x, y, force, jnp.clip(1 / peak, 1, 10))
        cut = jnp.where(accept, 1, jnp.where(finite, jnp.maximum(1 / gamma_l, 0.01), 0.1))
        balance = balance._replace(step=cut * balance.step)
        residual = tree.ratio(jnp.maximum(move / lax.stop_gradient(balance.force), rise), norm)
        status = status_if(
            (jnp.isnan(move) | (finite & jnp.isnan(rise)), Status.NON_FINITE),
            (accept & runs_away(norm**2, new.value), Status.DIVERGED),
        )
        gamma_l = jnp.where(accept, peak * lax.stop_gradient(balance.step) / tau, 1)
        residual = jnp.where(finite, residual, state.residual)
        return PrimalDualState(end, base, y, state.units, balance, gamma_l, residual, status)

    def _init(self, problem: Problem, x0: Tree) -> PrimalDualState:
        problem = self._restate(problem)
        units = detached(lambda: equilibrate(problem, x0))
        # The norms behind the rows' scales are estimates from below.
        units = units._replace(rows=tree.scale(0.97, units.rows))
        parts = split(problem.prox, x0, units)
        problem, x0 = parts.smooth(problem), parts.inward(x0)
        point, y = problem._evaluate(x0), tree.zeros_like(parts.image(x0))
        step = detached(lambda: natural_step(problem, point))
        balance, one = start_balance(step, x0, y), jnp.ones_like(step)
        gamma_l, status = one * (problem.fun is not None), start_status(point, units)
        return PrimalDualState(point, (x0, point.grad), y, units, balance, gamma_l, one, status)

    def _move(
        self, problem: Problem, state: PrimalDualState, x: Tree, y: list[Tree]
    ) -> PrimalDualState:
        point = self._dual(problem, state)[0].smooth(self._restate(problem))._evaluate(x)
        return state._replace(point=point, base=(x, point.grad), y=y)

    def _resume(
        self, problem: Problem, fresh: PrimalDualState, old: PrimalDualState
    ) -> PrimalDualState:
        columns, rows = conversion(old.units, fresh.units)
        y = list(map(times, inverse(rows), old.y))
        lag = times(inverse(columns), tree.sub(old.base[1], old.point.grad))
        base = times(columns, old.base[0]), tree.add(fresh.point.grad, lag)
        resumed = fresh._replace(base=base, y=y, balance=old.balance, gamma_l=old.gamma_l)
        return tree.where(tree.all_finite(resumed), resumed, fresh)


def primal_dual() -> Solver:
    """A smooth `f` plus any number of convex operators and `compose` terms, with no linear solve.

    With `g(x) = g₀(x) + h(Bx)` and `‖B‖ ≤ 1`, this is PD3O (Yan, 2018), and for `f = 0` the method
    of Chambolle and Pock:

        x⁺ = g₀(x − τ∇f(x) − τBᵀy, τ)
        y⁺ = prox_{h*/τ}(y + B(2x⁺ − x + τ∇f(x) − τ∇f(x⁺))/τ)

    Both are then over-relaxed. The step `τ` follows the curvature of `f` and the balance between
    `x` and `y`. The entries of `x` and the rows of `B` are first put on equal scales.

    Examples:
        >>> loss = losses.least_squares(jnp.eye(4), [0.0, 0.0, 3.0, 3.0])
        >>> g = prox.compose(prox.l1(1.0), jnp.diff) + projections.box(0.0, 2.0)
        >>> print(minimize(loss, jnp.zeros(4), prox=g, solver=solvers.primal_dual()).x.round(6))
        [0.5 0.5 2.  2. ]
    """
    return PrimalDual()
