"""The Newton step of a split problem, by MINRES in the units of its splitting.

With `u = x/D`, `B` the scaled maps and `w = γy`, a solution is a fixed point of

    u = direct_prox(u − γ∇f − Bᵀw, γ),    w = dual_prox(w + Bu, γ).

One Newton step on that pair estimates `x* − x`, which shows a flat valley. A solver can also take
it, to polish its answer on the active set.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox._jax import control
from jaxprox.base import tree
from jaxprox.base.tree import Tree
from jaxprox.core.candidate import Candidate, NewtonPoint
from jaxprox.core.expansion import Expansion, linearise_prox
from jaxprox.core.problem import Problem
from jaxprox.core.scales import Scales
from jaxprox.core.splitting import Splitting
from jaxprox.core.tolerances import FLAT, KRYLOV_REDUCTION, NEGLIGIBLE, ROUNDING
from jaxprox.linalg import reductions
from jaxprox.linalg.equilibration import uneven_signs
from jaxprox.linalg.hessian import Field
from jaxprox.linalg.krylov import cg, minres
from jaxprox.stopping import rays
from jaxprox.stopping.criteria import Criteria, only_if
from jaxprox.stopping.kkt import Conditions

_MOST_VARIABLES = 2**16  # entries and rows. Beyond, MINRES adds much memory and is never finished

Pair = tuple[Array, Array]  # a vector like `u`, and one like `w`


class KktStep(NamedTuple):
    step: Array  # of the flat `x`, in the user's units, without what is only rounding
    prox_step: Array
    on_flat_ray: Array
    newton_point: NewtonPoint | None = None
    infeasible: Any = False
    unbounded: Any = False
    saddle: Any = False


def is_polishable(candidate: Candidate) -> bool:
    """Whether the verdict will have a Newton point with multipliers."""
    is_small = tree.size((candidate.x, candidate.multipliers)) <= _MOST_VARIABLES
    return candidate.has_multipliers and candidate.newton_step is None and is_small


def solve(
    problem: Problem,
    parts: Splitting,
    candidate: Candidate,
    criteria: Criteria,
    f: Expansion,
    scales: Scales,
    conditions: Conditions,
) -> KktStep:
    """The Newton step at `candidate`, and what its ingredients say of rays and saddles."""
    pair = _FixedPoint(parts, candidate, f, scales, conditions)
    # On a large problem the stages run one after another, to limit the peak memory.
    in_turn = functools.partial(only_if, ~jnp.isnan(pair.gamma), f.x)
    found = KktStep(
        step=jnp.zeros_like(f.x),  # it stays 0 if the problem is too large to solve for it
        prox_step=pair.gamma * pair.columns**2,
        on_flat_ray=_drift(pair, criteria, in_turn).on_flat_ray,
    )
    if candidate.newton_step is not None:  # that solver reports rays and saddles in its status
        return found._replace(step=candidate.newton_step)
    if not problem.prox._curved:  # a linearisation's lack of a solution says nothing
        infeasible = lambda: rays.certifies_infeasible(parts, pair.point, pair.multipliers())
        unbounded = lambda: rays.certifies_unbounded(
            problem, parts, pair.point, pair.f, pair.curvature, pair.primal().residual
        )
        found = found._replace(
            infeasible=any(term.g._constrains for term in parts.terms) and in_turn(infeasible),
            unbounded=in_turn(unbounded),
        )
    return _with_polish(found, problem, pair, criteria) if is_polishable(candidate) else found


class _Half(NamedTuple):
    """One of the two equations of the fixed point."""

    image: Array  # `z = direct_prox(…)`, or `w⁺ = dual_prox(…)`
    residual: Array  # that, minus `u` or `w`
    jacobian: Field  # `P` of the direct prox, or `Q` of the prox of the terms


class _FixedPoint:
    """The pair of equations at a candidate, on flat vectors in the units of its splitting."""

    def __init__(
        self,
        parts: Splitting,
        candidate: Candidate,
        f: Expansion,
        scales: Scales,
        conditions: Conditions,
    ) -> None:
        self.parts, self.candidate = parts, candidate
        self.scales, self.conditions = scales, conditions
        self.point, self.eps = parts.inward(candidate.x), tree.eps(candidate.x)
        self.u, self.as_point = tree.ravel_real(self.point)
        self.as_rows = tree.ravel_real(candidate.multipliers)[1]
        self.columns = parts.flat_units(candidate.x)[0]
        self.B, self.B_adjoint = parts.flat_maps(self.point)
        self.f, self.curvature = _in_units(f, self.columns), self.columns**2 * scales.curvature

        # A heavy cost on an entry that a bound holds would make the step too short for the others.
        terms = self.columns * (scales.coupling + conditions.forces)
        largest_free, largest, steepest = reductions.peaks(
            terms * ~conditions.held, terms, self.curvature
        )
        largest_free = jnp.where(largest_free > 0, largest_free, largest)
        solver_step = tree.or_one(candidate.step_size).astype(self.u.dtype)
        self.move = jnp.minimum(solver_step, 1 / steepest) * largest_free
        length = tree.max_abs(self.u)
        self.solution_is_zero = length <= self.eps**NEGLIGIBLE * self.move
        self.length = jnp.where(self.solution_is_zero, self.move, length)
        # A stable step, at which the gradient's terms would move `u` by about its length.
        gamma = jnp.fmin(self.length / largest_free, 1 / steepest)
        self.gamma = jnp.where(gamma < jnp.inf, gamma, solver_step / self.eps**0.5)

    def multipliers(self) -> Array:
        return self._flat(self.candidate.multipliers) / self.parts.flat_units(self.candidate.x)[1]

    def direct_prox(self, v: Array, step: Array) -> Array:
        return self._flat(self.parts.direct_prox(self.as_point(v), step))

    def primal(self) -> _Half:
        u, step = self.u, self.gamma * (self.f.grad + self.B_adjoint(self.multipliers()))
        z, P = linearise_prox(lambda v: self.direct_prox(v, self.gamma), u - step)
        # Both forms are `z − u`. The second loses no short step to the rounding of u.
        residual = jnp.where(jnp.abs(step) > jnp.abs(u), z - u, -(step + (u - step - z)))
        return _Half(image=z, residual=residual, jacobian=P)

    def dual(self) -> _Half:
        w, rows = self.gamma * self.multipliers(), self.B(self.u)
        prox = lambda v: self._flat(self.parts.prox(self.as_rows(v), self.gamma))
        target, Q = linearise_prox(prox, w + rows)
        image = self._flat(self.parts.dual_prox(self.as_rows(w + rows), self.gamma))
        return _Half(image=image, residual=jnp.where(image != 0, rows - target, -w), jacobian=Q)

    def noise(self) -> Array:
        """The rounding of `γ(∇f + Bᵀy)`."""
        return self.gamma * self.columns * (self.scales.noise + self.eps * self.conditions.forces)

    def row_penalty(self, Q: Field, v: Array) -> Array:
        """The Hessian of a penalty on each move that an active row would stop."""
        return self.B_adjoint(self.B(v) - Q(self.B(v)))

    def _flat(self, v: Tree) -> Array:
        return tree.ravel_real(v)[0].astype(self.u.dtype)


def _drift(pair: _FixedPoint, criteria: Criteria, in_turn: Callable[..., Any]) -> rays.Drift:
    """Along the line from the start, with a penalty in place of the bounds and the rows."""
    start, gamma = criteria.start / pair.columns, pair.gamma
    line = rays.as_line(pair.u - start, tree.max_abs(pair.u - start))
    squares = line.direction**2
    mean_curvature = tree.ratio(*reductions.sums(pair.curvature * squares, squares))
    of_rows = in_turn(lambda: pair.row_penalty(pair.dual().jacobian, line.direction))
    products = in_turn(lambda: gamma * line.products(pair.f.product))

    def along() -> rays.Drift:
        primal = pair.primal()
        return rays.along_line(
            line,
            products=products,
            hessian_of_g=lambda v: gamma * mean_curvature * (v - primal.jacobian(v) + of_rows),
            diagonal=gamma * pair.curvature,
            descent=primal.residual,
            noise=primal.jacobian(pair.noise()),
            start=start,
            tol=criteria.tol,
        )

    return in_turn(along)


def _with_polish(
    found: KktStep, problem: Problem, pair: _FixedPoint, criteria: Criteria
) -> KktStep:
    """With the Newton step by MINRES, and the point that it leads to."""
    primal, dual, conditions = pair.primal(), pair.dual(), pair.conditions
    P, Q, u, gamma, eps = primal.jacobian, dual.jacobian, pair.u, pair.gamma, pair.eps
    w, residuals = gamma * pair.multipliers(), (primal.residual, dual.residual)
    hessian = lambda v: gamma * pair.f.product(v)

    # The conditions of what should be 0 may hold only after a polish, so a small residual will do.
    residual = tree.ratio(tree.max_abs(residuals), jnp.maximum(pair.length, pair.move))
    near = jnp.minimum(conditions.backward_error, residual) <= jnp.sqrt(criteria.tol)
    budget = jnp.where(near, criteria.krylov_budget(len(u) + len(w)), 0)
    terms = gamma * pair.columns * pair.scales.coupling + jnp.abs(u)
    du, dw = _newton_step(
        lambda a, b: (hessian(a) + pair.B_adjoint(b), -pair.B(a)),
        lambda a, b: (P(a), b - Q(b)),
        residuals,
        rounding=tree.norm(P(pair.noise()) + eps * terms),
        budget=budget,
    )
    # From `z`, so that what the direct term holds at a kink or a bound is exactly there.
    new_u, new_w = primal.image + du, jnp.where(dual.image != 0, w + dual.residual + dw, 0)
    # An unknown with no size is only accepted at 0 if it is exactly 0.
    isolated = conditions.isolated_entries | pair.solution_is_zero
    typical = reductions.geometric_mean(u, ~isolated)
    negligible = ROUNDING * eps * jnp.where(typical > 0, typical, pair.length)
    new_u = jnp.where(isolated & (jnp.abs(new_u) <= negligible), 0, new_u)
    new_w = jnp.where(conditions.isolated_rows & (jnp.abs(new_w) <= negligible), 0, new_w)
    step, row_units = primal.residual + du, pair.parts.flat_units(pair.candidate.x)[1]
    penalty = lambda v: v - P(v) + pair.row_penalty(Q, v)
    return found._replace(
        step=pair.columns * jnp.where(jnp.abs(step) <= negligible, 0, step),
        newton_point=NewtonPoint(
            x=pair.parts.outward(pair.as_point(pair.direct_prox(new_u, jnp.zeros_like(gamma)))),
            multipliers=pair.as_rows(row_units * new_w / gamma),
            exists=near,
        ),
        saddle=problem.prox._curved and _curves_downward(hessian, penalty, u, budget),
    )


def _in_units(f: Expansion, columns: Array) -> Expansion:
    pull = lambda c, v: jnp.nan_to_num(columns * f.pull(c, columns * v), posinf=0, neginf=0)
    return Expansion(f.x / columns, f.value, columns * f.grad, pull, f.exact)


def _newton_step(
    field: Callable[[Array, Array], Pair],
    resolvent: Callable[[Array, Array], Pair],
    residual: Pair,
    rounding: Array,
    budget: Array,
) -> tuple[Tree, Tree]:
    """Solve `d − P(d − Kd) = r`, and give the two halves of `d − r`; 0 if it has no curvature.

    `K` and `P` are the Jacobians `field` and `resolvent`. As in the implicit rule, `d = r + Pv`
    gives a system that is symmetric once the rows of the multipliers change sign.
    """
    K, P = lambda v: field(*v), lambda v: resolvent(*v)
    signed = lambda v: (v[0], -v[1])
    matvec = lambda v: signed(P(tree.add(tree.sub(v, along := P(v)), K(along))))
    rhs = signed(P(tree.sub(residual, K(residual))))
    norm = tree.norm(rhs)
    unit = tree.divide(rhs, tree.or_one(norm))
    v = minres(matvec, unit, jnp.fmin(rounding / norm, KRYLOV_REDUCTION), budget)[0]
    # Where the solutions are not unique, rounding sends the step along them, however far.
    product = matvec((v[0], jnp.zeros_like(v[1])))
    curvature = tree.vdot((v[0], product[1]), product)
    has_curvature = jnp.abs(curvature) > FLAT * tree.eps(v) * tree.squared_norm(v[0])
    return jax.tree.map(lambda part: jnp.where(has_curvature, norm * part, 0), P(v))


def _curves_downward(hessian: Field, penalty: Field, u: Array, budget: Array) -> Array:
    """Whether CG meets negative curvature of the Lagrangian among the moves that are allowed.

    The penalty on the others is as large as rounding lets it be, and so is the threshold.
    """
    eps = tree.eps(u)
    penalised = lambda v: hessian(v) + eps**-0.5 * penalty(v)
    return cg(penalised, control.widened(uneven_signs(u, 0), u), eps, budget)[1] < -(eps**0.25)
