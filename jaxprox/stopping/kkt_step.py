"""The Newton step of a split problem, by MINRES in the units of its splitting.

With `u = x/D`, `B` the scaled maps and `w = γy`, a solution is a fixed point of

    u = direct_prox(u − γ∇f − Bᵀw, γ),    w = dual_prox(w + Bu, γ).

One Newton step on that pair estimates `x* − x`, which shows a flat valley. A solver can also take
it, to polish its answer on the active set.
"""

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
from jaxprox.core.tolerances import FLAT, NEGLIGIBLE, REDUCTION, ROUNDING
from jaxprox.linalg import reductions
from jaxprox.linalg.equilibration import uneven_signs
from jaxprox.linalg.hessian import Field
from jaxprox.linalg.krylov import cg, minres
from jaxprox.stopping import rays
from jaxprox.stopping.criteria import Criteria
from jaxprox.stopping.kkt import Conditions

_MOST_VARIABLES = 2**16  # entries and rows. Beyond, MINRES adds much memory and is never finished

Pair = tuple[Array, Array]  # a vector like `u`, and one like `w`


class KktStep(NamedTuple):
    step: Array  # of the flat `x`, in the user's units, without what is only rounding
    prox_step: Array
    diverging: Array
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
    eps, point = tree.eps(candidate.x), parts.inward(candidate.x)
    (u, as_point), (y, as_rows) = tree.ravel_real(point), tree.ravel_real(candidate.multipliers)
    (columns, row_units), (B, B_adjoint) = parts.flat_units(candidate.x), parts.flat_maps(point)
    ravel = lambda v: tree.ravel_real(v)[0].astype(u.dtype)
    f = _in_units(f, columns)
    y, curvature = y.astype(u.dtype) / row_units, columns**2 * scales.curvature
    solver_step = tree.or_one(candidate.step_size).astype(u.dtype)
    # A heavy cost on an entry that a bound holds would make the step too short for all the others.
    terms = columns * conditions.gradient
    largest_free, largest, steepest = reductions.peaks(terms * ~conditions.held, terms, curvature)
    largest_free = jnp.where(largest_free > 0, largest_free, largest)
    length, move = tree.max_abs(u), jnp.minimum(solver_step, 1 / steepest) * largest_free
    solution_is_zero = length <= eps**NEGLIGIBLE * move
    length = jnp.where(solution_is_zero, move, length)
    # A stable step, at which the gradient's terms would move `u` by about its length.
    gamma = jnp.fmin(length / largest_free, 1 / steepest)
    gamma = jnp.where(gamma < jnp.inf, gamma, solver_step / eps**0.5)

    # `P` and `Q` are the Jacobians of the two proxes.
    direct_prox = lambda v, step: ravel(parts.direct_prox(as_point(v), step))
    gradient_step, w = gamma * (f.grad + B_adjoint(y)), gamma * y
    z, P = linearise_prox(lambda v: direct_prox(v, gamma), u - gradient_step)
    # Both forms are `z − u`. The second loses no short step to the rounding of u.
    long_step = jnp.abs(gradient_step) > jnp.abs(u)
    primal_residual = jnp.where(long_step, z - u, -(gradient_step + (u - gradient_step - z)))
    image = B(u)
    target, Q = linearise_prox(lambda v: ravel(parts.prox(as_rows(v), gamma)), w + image)
    active = ravel(parts.dual_prox(as_rows(w + image), gamma)) != 0
    row_residual = jnp.where(active, image - target, -w)

    def penalty(v: Array) -> Array:
        """The Hessian of a penalty on each move that a bound or an active row would stop."""
        return v - P(v) + B_adjoint(B(v) - Q(B(v)))

    start = criteria.start / columns
    line = rays.as_line(u - start, tree.max_abs(u - start))
    mean_curvature = tree.ratio(*reductions.sums(curvature * line.direction**2, line.direction**2))
    noise = P(gamma * columns * (scales.noise + eps * (conditions.gradient - scales.coupling)))
    drift = rays.along_line(
        line,
        products=gamma * line.products(f.product),
        hessian_of_g=lambda v: gamma * mean_curvature * penalty(v),
        diagonal=gamma * curvature,
        descent=primal_residual,
        noise=noise,
        start=start,
        tol=criteria.tol,
    )
    found = KktStep(step=jnp.zeros_like(u), prox_step=gamma * columns**2, diverging=drift.diverging)
    if candidate.newton_step is not None:  # its factorisation finds rays and saddles too
        return found._replace(step=candidate.newton_step)
    if not problem.prox._curved:  # a linearisation's lack of a solution says nothing
        found = found._replace(
            infeasible=problem.prox._constrains and rays.certifies_infeasible(parts, point, y),
            unbounded=rays.certifies_unbounded(
                problem, parts, point, f, curvature, primal_residual
            ),
        )
    if not is_polishable(candidate):
        return found

    # The conditions of what should be 0 may hold only after a polish, so a small residual will do.
    residual = tree.ratio(tree.max_abs((primal_residual, row_residual)), jnp.maximum(length, move))
    near = jnp.minimum(conditions.backward_error, residual) <= jnp.sqrt(criteria.tol)
    budget = jnp.where(near, criteria.krylov_budget(len(u) + len(y)), 0)
    du, dw = _newton_step(
        lambda a, b: (gamma * f.product(a) + B_adjoint(b), -B(a)),
        lambda a, b: (P(a), b - Q(b)),
        (primal_residual, row_residual),
        rounding=tree.norm(noise + eps * (gamma * columns * scales.coupling + jnp.abs(u))),
        budget=budget,
    )
    # From `z`, so that what the direct term holds at a kink or a bound is exactly there.
    new_u, new_w = z + du, jnp.where(active, w + row_residual + dw, 0)
    # An unknown with no size is only accepted at 0 if it is exactly 0.
    isolated = conditions.isolated_entries | solution_is_zero
    typical = reductions.geometric_mean(u, ~isolated)
    negligible = ROUNDING * eps * jnp.where(typical > 0, typical, length)
    new_u = jnp.where(isolated & (jnp.abs(new_u) <= negligible), 0, new_u)
    new_w = jnp.where(conditions.isolated_rows & (jnp.abs(new_w) <= negligible), 0, new_w)
    step = primal_residual + du
    return found._replace(
        step=columns * jnp.where(jnp.abs(step) <= negligible, 0, step),
        newton_point=NewtonPoint(
            x=parts.outward(as_point(direct_prox(new_u, jnp.zeros_like(gamma)))),
            multipliers=as_rows(row_units * new_w / gamma),
            exists=near,
        ),
        saddle=problem.prox._curved
        and _curves_downward(lambda v: gamma * f.product(v), penalty, u, budget),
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
    """The two halves of `d − r`, where `d − P(d − Kd) = r`; 0 if it shows nothing.

    `K` and `P` are the Jacobians `field` and `resolvent`. As in the implicit rule, `d = r + Pv`
    gives a system that is symmetric once the rows of the multipliers change sign.
    """
    K, P = lambda v: field(*v), lambda v: resolvent(*v)
    signed = lambda v: (v[0], -v[1])
    matvec = lambda v: signed(P(tree.add(tree.sub(v, along := P(v)), K(along))))
    rhs = signed(P(tree.sub(residual, K(residual))))
    norm = tree.norm(rhs)
    unit = tree.divide(rhs, tree.or_one(norm))
    v = minres(matvec, unit, jnp.fmin(rounding / norm, REDUCTION), budget)[0]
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
