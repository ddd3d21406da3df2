"""The primal-dual three-operator method, PD3O."""

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxprox._jax.closure import detached
from jaxprox.base import tree
from jaxprox.base.tree import Tree
from jaxprox.core.candidate import Candidate, Verdict
from jaxprox.core.loss import Point
from jaxprox.core.problem import Problem
from jaxprox.core.result import Status
from jaxprox.core.solver import Solver, nears_overflow, start_status, status_if
from jaxprox.core.splitting import Splitting, Units, inverse, split, times
from jaxprox.core.unrolling import (
    evaluate_or_reject,
    may_be_unrolled,
    piecewise_constant,
    shows_curvature,
)
from jaxprox.linalg import reductions
from jaxprox.solvers._cadence import Cadence, last_finite, start_cadence, step_in_cadence
from jaxprox.solvers._equilibrate import equilibrate
from jaxprox.solvers._polish import Splitter, can_polish, polished, splitting_of
from jaxprox.solvers._step_balance import (
    Balance,
    conversion,
    natural_step,
    rebalance,
    start_balance,
)

_RELAXATION = 1.8  # the method converges while this plus half of γL is below 2
_LONGEST = 1.5  # γL; the limit is 2, and a secant may miss the largest curvature


class PrimalDualPoint(NamedTuple):
    """In the solver's units."""

    x: Tree
    grad: Tree
    base: tuple[Tree, Tree]  # x and ∇f, relaxed
    y: list[Tree]

    @property
    def checkpoint(self) -> Any:
        return self._replace(base=None)  # type: ignore[arg-type]


class PrimalDualState(NamedTuple):
    iterate: PrimalDualPoint
    units: Units
    balance: Balance
    cadence: Cadence | None
    gamma_l: Array  # the step times the largest curvature of f met lately
    residual: Array
    status: Array

    @property
    def x(self) -> Tree:
        return times(self.units.columns, self.iterate.x)

    @property
    def y(self) -> list[Tree]:
        return self.iterate.y

    @property
    def step_size(self) -> Array:
        return self.balance.step


class PrimalDual(Splitter):
    def step(self, problem: Problem, state: PrimalDualState) -> PrimalDualState:
        parts = splitting_of(problem, state)
        smooth = parts.smooth(problem._with_kinks_in_g())
        if not problem._fixed:
            state = state._replace(iterate=_with_gradient(smooth, state.iterate))
        plain, measured = partial(_plain, smooth, parts), partial(_measured, smooth, parts)
        return step_in_cadence(problem, state, plain, measured)

    def init(self, problem: Problem, x0: Tree, previous: Any = None) -> PrimalDualState:
        stated = problem._with_kinks_in_g()
        units = equilibrate(stated, x0)
        # The norms behind the rows' scales are estimates from below.
        units = units._replace(rows=tree.scale(0.97, units.rows))
        parts = split(stated.prox, x0, units)
        smooth, x0 = parts.smooth(stated), parts.inward(x0)
        point, y = smooth._evaluate(x0), tree.zeros_like(parts.image(x0))
        step = piecewise_constant(smooth, detached(lambda: natural_step(smooth, point)))
        one = jnp.ones_like(step)
        state = PrimalDualState(
            iterate=PrimalDualPoint(x=x0, grad=point.grad, base=(x0, point.grad), y=y),
            units=units,
            balance=start_balance(step, x0, y),
            cadence=None,
            gamma_l=one * (stated.fun is not None),
            residual=one,
            status=start_status(point, units),
        )
        if previous is not None:
            old, (columns, rows) = previous.iterate, conversion(previous.units, units)
            lag = times(inverse(columns), tree.sub(old.base[1], old.grad))
            iterate = state.iterate._replace(
                base=(times(columns, old.base[0]), tree.add(point.grad, lag)),
                y=list(map(times, inverse(rows), old.y)),
            )
            resumed = state._replace(
                iterate=iterate, balance=previous.balance, gamma_l=previous.gamma_l
            )
            state = tree.where(tree.all_finite(resumed), resumed, state)
        return state._replace(cadence=start_cadence(stated, x0, state.iterate))

    def candidate(self, problem: Problem, state: PrimalDualState) -> Candidate:
        if state.cadence is not None:
            now, then = state.iterate, state.cadence.checkpoint
            x, y = last_finite((now.x, now.y), (then.x, then.y))
            state = state._replace(iterate=now._replace(x=x, y=y))
        return super().candidate(problem, state)

    def restart(
        self, problem: Problem, state: PrimalDualState, verdict: Verdict
    ) -> PrimalDualState:
        if not can_polish(verdict):
            return state
        x, y, better = polished(problem, self.candidate(problem, state), verdict)
        grad = splitting_of(problem, state).smooth(problem._with_kinks_in_g())._evaluate(x).grad
        iterate = PrimalDualPoint(x=x, grad=grad, base=(x, grad), y=y)
        moved = state._replace(iterate=iterate, residual=0 * state.residual)
        return tree.where(better, moved, state)


def _advance(
    smooth: Problem, parts: Splitting, old: PrimalDualPoint, tau: Array
) -> tuple[Point, Tree]:
    """`f` at the new `x`, and the change in `τy`."""
    w = tree.scale(tau, old.y)
    forward = tree.add_scaled(old.base[0], -tau, old.base[1])
    x = parts.direct_prox(tree.sub(forward, parts.adjoint(w, forward)), tau)
    end = evaluate_or_reject(smooth, x, old.x)
    # Subtracting the gradients first keeps the rounding of a heavy constant cost out of the rows.
    move, grad_change = tree.sub((x, end.grad), old.base)
    reflected = tree.add_scaled(tree.add(x, move), -tau, grad_change)
    return end, tree.sub(parts.dual_prox(tree.add(w, parts.image(reflected)), tau), w)


def _relaxed(
    old: PrimalDualPoint, end: Point, ascent: Tree, tau: Array, gamma_l: Array
) -> PrimalDualPoint:
    # Without curvature the iterates circle the solution, and relaxing only widens the circle.
    relaxation = jnp.where(gamma_l > 1e-8, jnp.clip(_RELAXATION - gamma_l, 1, _RELAXATION), 1)
    return PrimalDualPoint(
        x=end.x,
        grad=end.grad,
        base=tree.add_scaled(old.base, relaxation, tree.sub((end.x, end.grad), old.base)),
        y=tree.add_scaled(old.y, relaxation / tau, ascent),
    )


def _plain(smooth: Problem, parts: Splitting, state: PrimalDualState) -> PrimalDualState:
    old, tau = state.iterate, state.step_size
    return state._replace(
        iterate=_relaxed(old, *_advance(smooth, parts, old, tau), tau, state.gamma_l),
        balance=state.balance._replace(num_steps=state.balance.num_steps + 1),
    )


def _measured(
    smooth: Problem, parts: Splitting, state: PrimalDualState, fallback: PrimalDualPoint
) -> tuple[PrimalDualState, Array]:
    """The same step, unless `f` curves too much for it. Then tune the step."""
    end, ascent = _advance(smooth, parts, state.iterate, state.step_size)
    old, tau, new = lax.stop_gradient((state.iterate, state.step_size, end))
    changes = new.x, tree.sub(new.x, old.x), tree.scale(tau, tree.sub(new.grad, old.grad))
    squares = (
        *reductions.dots(*zip(changes, changes, strict=True)),
        *reductions.dots((ascent, ascent)),
    )
    norm, move, grad_change, dual_change = (jnp.sqrt(s).astype(tau.dtype) for s in squares)
    gamma_l = jnp.where(move > 1e3 * tree.eps(new.x) * norm, grad_change / move, 0)
    gamma_l = piecewise_constant(smooth, gamma_l)
    finite = jnp.isfinite(new.value + grad_change + move)
    accept = finite & (gamma_l < _LONGEST)
    peak = jnp.maximum(gamma_l, 0.9 * state.gamma_l)
    if may_be_unrolled(smooth):
        peak = jnp.where(shows_curvature(new.x, move**2, norm**2), peak, state.gamma_l)
    iterate = tree.where(
        accept,
        _relaxed(state.iterate, end, ascent, state.step_size, peak),
        fallback._replace(base=(fallback.x, fallback.grad)),
    )

    force = lambda t: jnp.maximum(peak, tree.norm(tree.scale(t, (iterate.grad, iterate.y))) / norm)
    max_growth = jnp.clip(1 / peak, 1, 10)
    balance = rebalance(smooth, state.balance, iterate.x, iterate.y, force, max_growth)
    cut = jnp.where(accept, 1, jnp.where(finite, jnp.maximum(1 / gamma_l, 0.01), 0.1))
    balance = balance._replace(step=cut * balance.step)
    residual = tree.ratio(jnp.maximum(move / lax.stop_gradient(balance.force), dual_change), norm)
    prox_failed = jnp.isnan(move) | (finite & jnp.isnan(dual_change))
    if state.cadence is not None:  # the plain steps may be at fault, and they have been undone
        prox_failed &= state.cadence.num_plain == 0
    following = state._replace(
        iterate=iterate,
        balance=balance,
        gamma_l=jnp.where(accept, peak * lax.stop_gradient(balance.step) / tau, 1),
        residual=jnp.where(finite, residual, state.residual),
        status=status_if(
            (prox_failed, Status.NON_FINITE),
            # Bad scaling can blow the iterates up too, so it is for the check to find a ray.
            (accept & nears_overflow(norm**2, new.value), Status.STALLED),
        ),
    )
    return following, accept


def _with_gradient(smooth: Problem, old: PrimalDualPoint) -> PrimalDualPoint:
    """With another `f` at the same `x`."""
    grad = smooth._evaluate(old.x).grad
    base = old.base[0], tree.add(old.base[1], tree.sub(grad, old.grad))
    return old._replace(grad=grad, base=base)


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
