"""The primal-dual three-operator method, PD3O."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxprox._jax.closure import detached
from jaxprox.base import tree
from jaxprox.base.tree import Tree
from jaxprox.core.candidate import Verdict
from jaxprox.core.loss import Point
from jaxprox.core.problem import Problem
from jaxprox.core.result import Status
from jaxprox.core.solver import Solver, nears_overflow, start_status, status_if
from jaxprox.core.splitting import Units, inverse, split, times
from jaxprox.linalg import reductions
from jaxprox.solvers._equilibrate import equilibrate
from jaxprox.solvers._polish import Splitter, can_polish, polished, splitting_of
from jaxprox.solvers._step_balance import (
    Balance,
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
        parts, tau = splitting_of(problem, state), state.step_size
        smooth = parts.smooth(problem._without_kinks())
        if not problem._fixed:
            state = _with_point(state, smooth._evaluate(state.point.x))

        w = tree.scale(tau, state.y)
        forward = tree.add_scaled(state.base[0], -tau, state.base[1])
        x = parts.direct_prox(tree.sub(forward, parts.adjoint(w, forward)), tau)
        end = smooth._evaluate(x)
        reflected = tree.add_scaled(tree.add(x, tree.sub(x, forward)), -tau, end.grad)
        ascent = tree.sub(parts.dual_prox(tree.add(w, parts.image(reflected)), tau), w)

        return self._relaxed(state, end, ascent)

    def _relaxed(self, state: PrimalDualState, end: Point, ascent: list[Tree]) -> PrimalDualState:
        """Relax towards the new point unless `f` curves too much for the step; tune the step."""
        here, tau, new = lax.stop_gradient((state.point, state.step_size, end))
        changes = new.x, tree.sub(new.x, here.x), tree.scale(tau, tree.sub(new.grad, here.grad))
        squares = (
            *reductions.dots(*zip(changes, changes, strict=True)),
            *reductions.dots((ascent, ascent)),
        )
        norm, move, grad_change, dual_change = (jnp.sqrt(s).astype(tau.dtype) for s in squares)
        gamma_l = jnp.where(move > 1e3 * tree.eps(new.x) * norm, grad_change / move, 0)
        finite = jnp.isfinite(new.value + grad_change + move)
        accept = finite & (gamma_l < 1.5)
        peak = jnp.maximum(gamma_l, 0.9 * state.gamma_l)

        # Without curvature the iterates circle the solution, and relaxing only widens the circle.
        relaxation = jnp.where(peak > 1e-8, jnp.clip(_RELAXATION - peak, 1, _RELAXATION), 1)
        base = tree.add_scaled(state.base, relaxation, tree.sub((end.x, end.grad), state.base))
        moved = end, base, tree.add_scaled(state.y, relaxation / state.step_size, ascent)
        end, base, y = tree.where(
            accept, moved, (state.point, (state.point.x, state.point.grad), state.y)
        )

        force = lambda t: jnp.maximum(peak, tree.norm(tree.scale(t, (end.grad, y))) / norm)
        balance = rebalance(state.balance, end.x, y, force, jnp.clip(1 / peak, 1, 10))
        cut = jnp.where(accept, 1, jnp.where(finite, jnp.maximum(1 / gamma_l, 0.01), 0.1))
        balance = balance._replace(step=cut * balance.step)
        residual = tree.ratio(
            jnp.maximum(move / lax.stop_gradient(balance.force), dual_change), norm
        )
        status = status_if(
            (jnp.isnan(move) | (finite & jnp.isnan(dual_change)), Status.NON_FINITE),
            # Bad scaling can blow the iterates up too, so it is for the check to find a ray.
            (accept & nears_overflow(norm**2, new.value), Status.STALLED),
        )
        gamma_l = jnp.where(accept, peak * lax.stop_gradient(balance.step) / tau, 1)
        residual = jnp.where(finite, residual, state.residual)
        return state._replace(
            point=end,
            base=base,
            y=y,
            balance=balance,
            gamma_l=gamma_l,
            residual=residual,
            status=status,
        )

    def init(self, problem: Problem, x0: Tree, previous: Any = None) -> PrimalDualState:
        problem = problem._without_kinks()
        units = detached(lambda: equilibrate(problem, x0))
        # The norms behind the rows' scales are estimates from below.
        units = units._replace(rows=tree.scale(0.97, units.rows))
        parts = split(problem.prox, x0, units)
        problem, x0 = parts.smooth(problem), parts.inward(x0)
        point, y = problem._evaluate(x0), tree.zeros_like(parts.image(x0))
        step = detached(lambda: natural_step(problem, point))
        one = jnp.ones_like(step)
        fresh = PrimalDualState(
            point=point,
            base=(x0, point.grad),
            y=y,
            units=units,
            balance=start_balance(step, x0, y),
            gamma_l=one * (problem.fun is not None),
            residual=one,
            status=start_status(point, units),
        )
        if previous is None:
            return fresh
        columns, rows = conversion(previous.units, units)
        lag = times(inverse(columns), tree.sub(previous.base[1], previous.point.grad))
        resumed = fresh._replace(
            base=(times(columns, previous.base[0]), tree.add(point.grad, lag)),
            y=list(map(times, inverse(rows), previous.y)),
            balance=previous.balance,
            gamma_l=previous.gamma_l,
        )
        return tree.where(tree.all_finite(resumed), resumed, fresh)

    def restart(
        self, problem: Problem, state: PrimalDualState, verdict: Verdict
    ) -> PrimalDualState:
        if not can_polish(verdict):
            return state
        x, y, better = polished(problem, self.candidate(problem, state), verdict)
        point = splitting_of(problem, state).smooth(problem._without_kinks())._evaluate(x)
        moved = state._replace(point=point, base=(x, point.grad), y=y, residual=0 * state.residual)
        return tree.where(better, moved, state)


def _with_point(state: PrimalDualState, point: Point) -> PrimalDualState:
    """With another `f` at the same `x`."""
    grad = tree.add(state.base[1], tree.sub(point.grad, state.point.grad))
    return state._replace(point=point, base=(state.base[0], grad))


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
