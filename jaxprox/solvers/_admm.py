"""The alternating direction method of multipliers, and Douglas-Rachford splitting."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxprox._jax.closure import detached
from jaxprox.base import inputs, tree
from jaxprox.base.struct import static
from jaxprox.base.tree import Tree
from jaxprox.core.candidate import Verdict
from jaxprox.core.problem import Problem
from jaxprox.core.result import Status
from jaxprox.core.solver import Solver, nears_overflow, start_status, status_if
from jaxprox.core.splitting import Splitting, Units, inverse, split, times, units_by_term
from jaxprox.core.unrolling import piecewise_constant
from jaxprox.core.zero import Zero
from jaxprox.solvers._admm_update import Factors, factorise, refresh, smooth_update
from jaxprox.solvers._equilibrate import equilibrate
from jaxprox.solvers._polish import Splitter, can_polish, polished, splitting_of
from jaxprox.solvers._step_balance import (
    Balance,
    conversion,
    natural_step,
    rebalance,
    start_balance,
)


class AdmmState(NamedTuple):
    """All but `x` is in the solver's `units`."""

    copy: Tree  # the copy that the direct term has acted on
    z: list[Tree]  # the copy of `Bx` that the other terms have acted on
    s: Tree  # the multiplier of `u = x`
    y: list[Tree]  # the multipliers of `Bu = z`
    u: Tree  # the copy that `f` has acted on
    units: Units
    balance: Balance
    factors: Factors | None
    curvature: Array  # of `f`, roughly
    primal_residual: Array
    dual_residual: Array
    status: Array

    @property
    def x(self) -> Tree:
        return times(self.units.columns, self.copy)

    @property
    def step_size(self) -> Array:
        return self.balance.step

    @property
    def rho(self) -> Array:
        return 1 / self.balance.step

    @property
    def residual(self) -> Array:
        return jnp.maximum(self.primal_residual, self.dual_residual)


class Admm(Splitter):
    """For `min f(u) + direct(x) + h(z)` subject to `u = x` and `Bu = z`."""

    first_step: Array | None
    relaxation: Array
    adaptive: bool = static()

    def step(self, problem: Problem, state: AdmmState) -> AdmmState:
        parts, y = splitting_of(problem, state), state.y
        smooth = parts.smooth(problem._with_kinks_in_g())
        tau, omega = state.step_size, _copy_weight(parts, state.copy)
        factors = detached(lambda: refresh(smooth, parts, omega, state.copy, tau, state.factors))

        targets = tree.add_scaled((state.copy, state.z), -tau, (tree.scale(1 / omega, state.s), y))
        u = smooth_update(smooth, parts, omega, tau, targets, state.u, factors)
        image = parts.image(u)
        over = 0 if isinstance(parts.direct, Zero) else self.relaxation - 1
        v = tree.add_scaled(tree.add_scaled(u, over, tree.sub(u, state.copy)), tau / omega, state.s)
        w = tree.add_scaled(image, self.relaxation - 1, tree.sub(image, state.z))
        w = tree.add_scaled(w, tau, y)
        x, z = parts.direct_prox(v, tau / omega), parts.prox(w, tau)
        s, y = tree.scale(omega / tau, tree.sub(v, x)), tree.scale(1 / tau, tree.sub(w, z))

        following = state._replace(copy=x, z=z, s=s, y=y, u=u, factors=factors)
        return self._measured(smooth, parts, omega, state, following, image)

    def _measured(
        self,
        problem: Problem,
        parts: Splitting,
        omega: float,
        old: AdmmState,
        new: AdmmState,
        image: list[Tree],
    ) -> AdmmState:
        """Measure both residuals, and tune the step."""
        before, after, image, parts = lax.stop_gradient((old, new, image, parts))
        norm, tau = tree.norm(after.copy), before.step_size
        dual_norm = tau * tree.norm((after.s, after.y))
        dual_scale = jnp.maximum(tau * after.curvature * norm, dual_norm)
        dual_change = tree.add_scaled(
            parts.adjoint(tree.sub(after.z, before.z), after.copy),
            omega,
            tree.sub(after.copy, before.copy),
        )
        primal = tree.ratio(tree.norm(tree.sub((after.u, image), (after.copy, after.z))), norm)
        dual = tree.ratio(tree.norm(dual_change), jnp.maximum(dual_scale, 1e-3 * norm))
        if self.adaptive:
            # A much longer step would lose x to the rounding of the prox's argument.
            max_growth = jnp.clip(
                tree.eps(after.copy) ** -0.15 * tree.ratio(norm, dual_norm), 1, 10
            )
            copies = (tree.scale(omega**0.5, after.copy), after.z)
            duals, force = (after.s, after.y), lambda _: dual_scale / norm
            balance = rebalance(problem, old.balance, copies, duals, force, max_growth)
            new = new._replace(balance=balance)
        finite = tree.all_finite((after.copy, after.z))
        # Bad scaling can blow the iterates up too, so it is for the check to find a ray.
        status = status_if(
            (~finite, Status.NON_FINITE), (nears_overflow(norm**2, norm), Status.STALLED)
        )
        primal, dual = primal.astype(tau.dtype), dual.astype(tau.dtype)
        new = new._replace(copy=tree.where(finite, new.copy, old.copy))
        return new._replace(primal_residual=primal, dual_residual=dual, status=status)

    def init(self, problem: Problem, x0: Tree, previous: Any = None) -> AdmmState:
        problem = problem._with_kinks_in_g()
        # A step that the user gives is in the user's units.
        units = (
            equilibrate(problem, x0) if self.first_step is None else units_by_term(problem.prox, x0)
        )
        parts = split(problem.prox, x0, units)
        problem, x0 = parts.smooth(problem), parts.inward(x0)
        point = problem._evaluate(x0)
        natural = piecewise_constant(problem, detached(lambda: natural_step(problem, point)))
        step = natural if self.first_step is None else self.first_step.astype(natural.dtype)
        z, omega, one = parts.image(x0), _copy_weight(parts, x0), jnp.ones_like(step)
        s, y = tree.zeros_like((x0, z))
        balance = start_balance(step, (tree.scale(omega**0.5, x0), z), (s, y))
        balance = balance._replace(first=natural)
        fresh = AdmmState(
            copy=x0,
            z=z,
            s=s,
            y=y,
            u=x0,
            units=parts.units,
            balance=balance,
            factors=detached(lambda: factorise(problem, parts, omega, x0, step)),
            curvature=(problem.fun is not None) / natural,
            primal_residual=one,
            dual_residual=one,
            status=start_status(point, parts.units, step),
        )
        if previous is None:
            return fresh
        columns, rows = conversion(previous.units, fresh.units)
        resumed = fresh._replace(
            z=list(map(times, rows, previous.z)),
            s=times(inverse(columns), previous.s),
            y=list(map(times, inverse(rows), previous.y)),
            u=times(columns, previous.u),
            balance=previous.balance if self.adaptive else balance,
        )
        return tree.where(tree.all_finite(resumed), resumed, fresh)

    def restart(self, problem: Problem, state: AdmmState, verdict: Verdict) -> AdmmState:
        if not can_polish(verdict):
            return state
        x, y, better = polished(problem, self.candidate(problem, state), verdict)
        parts, s, zero = splitting_of(problem, state), state.s, jnp.zeros_like(state.residual)
        if not isinstance(parts.direct, Zero):
            grad = parts.smooth(problem._with_kinks_in_g())._evaluate(x).grad
            s = tree.scale(-1, tree.add(grad, parts.adjoint(y, x)))
        moved = state._replace(
            copy=x, u=x, z=parts.image(x), s=s, y=y, primal_residual=zero, dual_residual=zero
        )
        return tree.where(better, moved, state)


class DouglasRachford(Admm):
    """With `v = (x, z) + τ(s, y)`, unrelaxed ADMM is the Douglas-Rachford iteration."""


def _copy_weight(parts: Splitting, x: Tree) -> float:
    """`ω`: a copy of `x` that no term acts on only keeps the system definite, as OSQP's σ."""
    return tree.eps(x) ** 0.4 if isinstance(parts.direct, Zero) and parts.terms else 1.0


def admm(rho: Any = None, *, adaptive: bool = True, relaxation: Any = 1.6) -> Solver:
    """The alternating direction method of multipliers, for `f(u) + g(z)` subject to `Cu = z`.

    `C` stacks the linear maps of the terms of `g`, scaled to norm 1:

        u⁺ = argmin f(u) + (ρ/2)‖Cu − z + y/ρ‖²,   z⁺ = g(Cu⁺ + y/ρ, 1/ρ),   y⁺ = y + ρ(Cu⁺ − z⁺)

    The first is a cached Cholesky solve for a quadratic loss of up to 1,024 unknowns, and
    warm-started conjugate gradients otherwise. The state has `rho`, `primal_residual` and
    `dual_residual`.

    Args:
        rho: the first penalty `ρ`; by default from the curvature of `f`, and then the entries of
            `x` and the rows of `C` are first put on equal scales.
        adaptive: tune `ρ` on the way.
        relaxation: in `(0, 2)`. 1 is the textbook method, and more is usually faster.

    Examples:
        >>> loss = losses.least_squares(jnp.eye(4), [0.0, 0.0, 3.0, 3.0])
        >>> g = prox.compose(prox.l1(1.0), jnp.diff)
        >>> print(minimize(loss, jnp.zeros(4), prox=g, solver=solvers.admm()).x.round(6))
        [0.5 0.5 2.5 2.5]
    """
    step = None if rho is None else 1 / inputs.positive(rho, "rho", scalar=True)
    return Admm(step, inputs.in_interval(relaxation, "relaxation", "(0, 2)"), bool(adaptive))


def douglas_rachford(step_size: Any = None) -> Solver:
    """`x = g(v, γ)`, then `v⁺ = v + prox_{γf}(2x − v) − x`.

    For several terms, `v` holds a copy for each, and the prox of `f` also makes them agree. It is
    computed as in `admm`.

    Args:
        step_size: a fixed `γ`; by default it is tuned on the way, in units as for `admm`.

    Examples:
        >>> g = prox.l1(1.0) + projections.l2_ball(1.0)
        >>> f = lambda x: jnp.sum((x - jnp.array([4.0, 5.0])) ** 2) / 2
        >>> print(minimize(f, jnp.zeros(2), prox=g, solver=solvers.douglas_rachford()).x.round(6))
        [0.6 0.8]
    """
    step = None if step_size is None else inputs.positive(step_size, "step_size", scalar=True)
    return DouglasRachford(step, inputs.as_array(1.0, "relaxation"), step is None)
