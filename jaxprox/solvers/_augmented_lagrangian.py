"""The augmented Lagrangian method, or method of multipliers."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox._jax.closure import detached
from jaxprox.base import tree
from jaxprox.base.function import own_function
from jaxprox.base.tree import Tree
from jaxprox.core.candidate import Candidate, Verdict
from jaxprox.core.expansion import has_second_derivative
from jaxprox.core.problem import Problem
from jaxprox.core.result import RUNNING, Status
from jaxprox.core.solver import Solver, solve_roughly, start_status, status_if
from jaxprox.core.splitting import Splitting, Units, inverse, linearised, separate, split, times
from jaxprox.core.tolerances import ROUNDING
from jaxprox.core.zero import Zero
from jaxprox.linalg.row_norms import row_norms
from jaxprox.solvers._equilibrate import equilibrate
from jaxprox.solvers._fista import fista
from jaxprox.solvers._lbfgs import lbfgs
from jaxprox.solvers._polish import can_polish, polished, splitting_of
from jaxprox.solvers._proximal_newton import FIRST_DAMPING, NEWTON_LIMIT, proximal_newton
from jaxprox.solvers._step_balance import natural_step

_INNER_STEPS = 500  # an inner solve that is cut short goes on in the next step
_GROWTH = 10  # of the penalty, which also starts so many times stiffer than `f`
_PROGRESS = 0.25  # the fraction of the violation that a step may leave, or the penalty grows
_NUDGE = 0.01  # of the size of `x`, to leave a saddle


class LagrangianState(NamedTuple):
    x: Tree
    y: list[Tree]  # in the user's units
    units: Units  # in which the penalty weighs the rows alike
    num_steps: Array
    step_size: Array  # `1/ρ`
    first: Array  # the first step size
    length: Array  # of `x`, at least
    violation: Array
    residual: Array
    status: Array


class AugmentedLagrangian(Solver):
    def init(self, problem: Problem, x0: Tree, previous: Any = None) -> LagrangianState:
        fresh = detached(lambda: _start(problem._with_kinks_in_g(), x0))
        if previous is None:
            return fresh
        usable = tree.all_finite(previous.y) & (previous.status == RUNNING)
        return fresh._replace(y=tree.where(usable, previous.y, fresh.y))

    def step(self, problem: Problem, state: LagrangianState) -> LagrangianState:
        if problem._unrolled and problem.prox._curved:  # the user may have named no solver
            raise ValueError(
                'diff="unroll" cannot take a projections.constraint, as the only method for one '
                "has steps that hold loops of their own. Leave `diff` out to get the derivative of "
                "the solution. To unroll, state the constraint as another set from `projections`, "
                "or as a penalty in `fun`."
            )
        if problem._unrolled:
            self._refuse('diff="unroll"', "its steps hold loops of their own", "fista")
        problem = problem._with_kinks_in_g()
        return detached(lambda: _step(problem, state))

    def validate(self, problem: Problem, x: Tree) -> None:
        if tree.is_complex(x):
            self._refuse("a complex x", "it linearises in real entries", "admm")

    def candidate(self, problem: Problem, state: LagrangianState) -> Candidate:
        return Candidate(
            x=state.x,
            step_size=_GROWTH * state.first,
            splitting=splitting_of(problem, state),
            multipliers=state.y,
            extra_products=_INNER_STEPS,  # each step is itself a whole inner solve
        )

    def restart(
        self, problem: Problem, state: LagrangianState, verdict: Verdict
    ) -> LagrangianState:
        """Take the check's Newton step, or leave a saddle."""
        if not can_polish(verdict):
            return state
        candidate, parts = self.candidate(problem, state), splitting_of(problem, state)
        u, y, better = polished(problem, candidate, verdict)
        y = list(map(times, state.units.rows, y))
        moved = state._replace(x=parts.outward(u), y=y, residual=0 * state.residual)
        off_saddle = state._replace(
            x=_nudged(problem, parts, state.x, state.length), residual=jnp.ones_like(state.residual)
        )
        return tree.where(verdict.saddle, off_saddle, tree.where(better, moved, state))


def _start(problem: Problem, x0: Tree) -> LagrangianState:
    direct, terms = separate(problem.prox._terms(x0))
    x = problem._with(prox=direct)._into_domain(x0)
    y = tree.zeros_like([term.A(x) for term in terms])
    units = _units_at(problem, x, y)
    parts = split(problem.prox, x, units)
    smooth, u = parts.smooth(problem), parts.inward(x)

    # The penalty is stiffer than the curvature of f, and than its slope over the way to go.
    point, violation = smooth._evaluate(u), _violation(parts, u)
    length = tree.or_one(jnp.maximum(tree.norm(u), violation))
    step = jnp.fmin(natural_step(smooth, point), length / tree.norm(point.grad)) / _GROWTH
    step, one = step.astype(length.dtype), jnp.ones_like(length)
    return LagrangianState(
        x=x,
        y=y,
        units=units,
        num_steps=jnp.int32(0),
        step_size=step,
        first=step,
        length=length,
        violation=jnp.inf * one,
        residual=one,
        status=start_status(point, units, step, violation),
    )


def _units_at(problem: Problem, x: Tree, y: list[Tree]) -> Units:
    local, parts = linearised(problem, split(problem.prox, x, Units(None, [])), x, y)
    return equilibrate(local, x, parts)


def _nudged(problem: Problem, parts: Splitting, x: Tree, length: Array) -> Tree:
    u = parts.inward(x)
    scatter = tree.normalised(jax.tree.map(lambda v: v - 0.5, tree.scatter_like(u)))
    moved = parts.outward(tree.add_scaled(u, _NUDGE * length, scatter))
    return problem._with(prox=parts.direct)._into_domain(moved)


def _step(problem: Problem, state: LagrangianState) -> LagrangianState:
    parts, tau, eps = split(problem.prox, state.x, state.units), state.step_size, tree.eps(state.x)
    w = tree.scale(tau, list(map(times, inverse(state.units.rows), state.y)))
    penalty = parts.replace(direct=Zero())

    def lagrangian(x: Tree) -> Array:
        u = parts.inward(x)
        return problem._f(x) + penalty.envelope(u, tree.add(w, parts.image(u)), tau)

    accuracy = jnp.clip(state.violation / state.length, ROUNDING * eps, 1) ** 2 / 1e3
    subproblem = Problem(own_function(lagrangian), parts.direct)
    inner = _minimise(subproblem, state.x, jnp.maximum(accuracy, eps))
    u = parts.inward(inner.x)
    pushed = parts.dual_prox(tree.add(w, parts.image(u)), tau)
    y = tree.scale(1 / tau, list(map(times, state.units.rows, pushed)))

    # The change in `w` measures the violation, and any multiplier on a row that is slack.
    violation, length = tree.norm(tree.sub(pushed, w)), jnp.maximum(tree.norm(u), state.length)
    diverged = inner.status == int(Status.DIVERGED)
    # With too weak a penalty, a concave f runs away from the constraints.
    lost = diverged | ~tree.all_finite((inner.x, y))
    old_violation = _violation(parts, parts.inward(state.x))
    lost |= violation > _GROWTH * jnp.maximum(old_violation, state.length)
    met = violation <= ROUNDING * eps * length
    # It can also end where a violated constraint has no slope, as a volume has none at a length of
    # 0. No penalty leads away from there, so go only half way, and only if that is more feasible.
    ends = jax.tree.map(lambda *v: jnp.stack(v), state.x, inner.x)
    distances = jax.vmap(lambda x: _distance_to_feasible(problem, parts, x))(ends)
    was_stranded, is_stranded = distances > _GROWTH * length
    stranded = is_stranded & ~was_stranded & ~lost
    half_way = tree.scale(0.5, tree.add(state.x, inner.x))
    goes_half_way = stranded & (_violation(parts, parts.inward(half_way)) <= old_violation / 2)
    weak = lost | (stranded | (violation > _PROGRESS * state.violation) & ~met) & ~goes_half_way
    spent = weak & (tau < eps * state.first)
    apart = ~lost & (violation > eps**0.25 * length)
    ran_away = eps * violation > state.length  # so far above its start, it is at no minimum
    status = status_if(
        (spent & diverged, Status.DIVERGED),
        (spent & apart & ~ran_away, Status.INFEASIBLE),
        (spent & ~tree.all_finite((inner.x, y)), Status.NON_FINITE),
        (spent, Status.STALLED),
    )

    stuck = apart & (violation > (1 - _NUDGE) * state.violation) & ~spent
    x = tree.where(stuck, _nudged(problem, parts, inner.x, length), inner.x)
    x = tree.where(jnp.isfinite(lagrangian(x)), x, inner.x)
    # Slack constraints have no violation, however rough the inner solve was.
    residual = jnp.maximum(
        violation / length, jnp.where(inner.status == RUNNING, inner.residual, 0)
    )
    kept = (
        tree.where(goes_half_way, half_way, state.x),
        state.y,
        state.violation,
        jnp.ones_like(tau),
    )
    x, y, violation, residual = tree.where(lost | stranded, kept, (x, y, violation, residual))
    tau = jnp.where(weak, tau / _GROWTH, tau)
    # The Jacobian changes with `x`, so the units are taken anew after 1, 2, 4, … steps.
    count = state.num_steps + 1
    needs_units = (count & (count - 1) == 0) | goes_half_way
    return state._replace(
        x=x,
        y=y,
        units=tree.where(needs_units, _units_at(problem, x, y), state.units),
        num_steps=count,
        step_size=tau,
        violation=violation,
        residual=residual,
        status=status,
    )


def _distance_to_feasible(problem: Problem, parts: Splitting, x: Tree) -> Array:
    """The longest step that one of the rows needs, to first order, in the units of `parts`."""
    if not parts.terms:
        return jnp.zeros((), tree.real_dtype(x))
    u, zero = parts.inward(x), jnp.zeros((), tree.real_dtype(x))
    outside = tree.ravel_real(parts.dual_prox(parts.image(u), zero))[0]
    tangent = linearised(problem, parts, x, tree.zeros_like(parts.image(u)))[1]
    slopes = row_norms(tangent.flat_maps(u)[0], jnp.ones_like(tree.ravel_real(u)[0]))
    return tree.max_abs(tree.ratio(outside, parts.pooled(slopes, u)))


def _minimise(problem: Problem, x: Tree, accuracy: Array) -> Any:
    """The last state of a solver that suits the subproblem."""
    convex, is_close = problem.prox._convex, lambda state: state.residual <= accuracy
    if convex and tree.size(x) <= NEWTON_LIMIT and has_second_derivative(problem, x):
        # Beside a kink of the penalty a step is short because it is damped, far from the minimum.
        is_closer = lambda state: is_close(state) & (state.damping <= FIRST_DAMPING)
        return solve_roughly(proximal_newton(), problem, x, is_closer, _INNER_STEPS)
    return solve_roughly(lbfgs() if convex else fista(), problem, x, is_close, _INNER_STEPS)


def _violation(parts: Splitting, u: Tree) -> Array:
    """A prox of step 0 projects on the domain."""
    zero = jnp.zeros((), tree.real_dtype(u))
    return tree.norm(parts.dual_prox(parts.image(u), zero)).astype(zero.dtype)


def augmented_lagrangian() -> Solver:
    """The method of multipliers, for `projections.constraint` terms beside any other `g`.

    With `g(x) = g₀(x) + Σ gᵢ(cᵢ(x))`, where `cᵢ` is a constraint's function or a linear map, and
    `eᵢ` the Moreau envelope of `gᵢ` (for bounds, `ρ/2` times the squared distance to them):

        x⁺ = argmin f(x) + g₀(x) + Σ eᵢ(cᵢ(x) + yᵢ/ρ),    yᵢ⁺ = ∇eᵢ(cᵢ(x⁺) + yᵢ/ρ)

    Each step is a whole solve, by `proximal_newton` up to 100 unknowns and `lbfgs` beyond. `ρ`
    grows when the violation falls slowly, and Newton steps on the active set finish the solve.

    Unless the problem is convex, the answer is local. So is `INFEASIBLE`: the violation has a local
    minimum above 0, and another start may do better.

    Examples:
        >>> disc = projections.constraint(lambda x: x @ x, upper=25.0)
        >>> g, solver = disc + projections.box(-3.0), solvers.augmented_lagrangian()
        >>> print(minimize(jnp.sum, [0.0, 0.0, 0.0], prox=g + prox.l1([0, 0, 2]), solver=solver).x)
        [-3. -3.  0.]
    """
    return AugmentedLagrangian()
