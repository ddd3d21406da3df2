"""The check for a `g` that is taken whole: one Newton step `d` estimates `x* − x`.

The error is `maxᵢ |dᵢ| / sizeᵢ`. The size of an entry is its magnitude, plus how far it would have
to move to balance the other terms of its gradient, so an entry whose solution is 0 has one too.
Where the step by the Hessian's diagonal alone is longer, it stands for `d`. Where rounding keeps
the error from falling, it is squared. It is at least the relative decrease that `d` predicts.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprox.base import tree
from jaxprox.base.indexing import get
from jaxprox.base.loop import iterate
from jaxprox.core.candidate import Candidate, NewtonPoint, Verdict
from jaxprox.core.expansion import Expansion, by_entry, expand
from jaxprox.core.problem import Problem
from jaxprox.core.scales import FEW, Scales, measure, with_hessian
from jaxprox.core.tolerances import FLAT, KRYLOV_REDUCTION, ROUNDING
from jaxprox.linalg import reductions
from jaxprox.linalg.equilibration import signs, uneven_signs
from jaxprox.linalg.linear_maps import dot
from jaxprox.stopping import newton_solve, rays
from jaxprox.stopping.criteria import (
    Criteria,
    only_if,
    shrink,
    square_if_rounding_limited,
    vanished_start,
    zero_threshold,
)
from jaxprox.stopping.newton_system import NewtonSystem, newton_system

_SAMPLES = 4  # each costs a Hessian, and only a close verdict takes more than the first


class _Estimate(NamedTuple):
    """What one Newton step shows. The errors are relative, and pass if they are within `tol`."""

    newton_step: Array
    prox_step: Array
    backward_error: Array  # the gradient relative to its terms
    error: Array  # the step relative to the sizes
    error_relative_to_x: Array  # the same, where no entry has a size from the others
    objective_error: Array  # what the step would gain, relative to the objective
    may_square: Array  # `error²` may stand for `error`, if rounding limits that
    unbounded: Array


def judge(problem: Problem, candidate: Candidate, criteria: Criteria) -> Verdict:
    """The verdict on a candidate with no multipliers."""
    (x, unravel), eps = tree.ravel_real(candidate.x), tree.eps(candidate.x)
    if 0 < len(x) <= FEW:
        value, grad, found = _estimate_from_samples(problem, candidate, criteria)
    else:
        f = expand(problem, candidate.x) if candidate.hessian is None else candidate.hessian[0]
        value, grad = f.value, f.grad
        if_finite = functools.partial(only_if, tree.all_finite((value, grad)), x)
        scales = candidate.hessian[1] if candidate.hessian else if_finite(lambda: measure(f, eps))
        found = if_finite(lambda: _estimate(problem, candidate, criteria, f, scales))
    error = square_if_rounding_limited(found.error, found.backward_error, criteria, eps)
    error = jnp.where(found.may_square, error, found.error)
    return Verdict(
        error=jnp.maximum(error, found.objective_error),
        backward_error=found.backward_error,
        value=value,
        grad=grad,
        prox_step=found.prox_step,
        newton_point=NewtonPoint(unravel(x + found.newton_step), [], exists=jnp.isfinite(error)),
        unbounded=found.unbounded,
    )


def prox_step(problem: Problem, candidate: Candidate) -> Array:
    """That of the verdict alone: for each entry, a step that suits its curvature."""
    f, step = expand(problem, candidate.x), tree.or_one(candidate.step_size)
    known = lambda v: jnp.where(jnp.isfinite(v), v, 0)
    scales = Scales(*map(known, measure(f, tree.eps(candidate.x))))
    return newton_system(problem, candidate.x, f, scales, step.astype(f.x.dtype)).prox_step


class _Samples(NamedTuple):
    """`f` at `x`, and the worst of the estimates so far."""

    value: Array
    grad: Array
    scales: Scales
    estimate: _Estimate


def _estimate_from_samples(
    problem: Problem, candidate: Candidate, criteria: Criteria
) -> tuple[Array, Array, _Estimate]:
    """For few unknowns: the estimate at `x`, and if its verdict is close, at points near `x`.

    The first of those shows whether the Hessian is stable, as Kantorovich's theorem asks. In a
    curved valley the rounding of `x` alone can make it many times what it is on the floor. The
    others show how much of the gradient is noise. All share a loop, to compile `f` only once.
    """
    (x, unravel), eps, tol = tree.ravel_real(candidate.x), tree.eps(candidate.x), criteria.tol
    if problem._quadratic:
        f = expand(problem, candidate.x)
        return f.value, f.grad, _estimate(problem, candidate, criteria, f, *with_hessian(f, eps))

    patterns = ROUNDING * eps * uneven_signs(jax.ShapeDtypeStruct((_SAMPLES, len(x)), x.dtype), 0)

    def sample(carry: tuple[_Samples, Array]) -> tuple[_Samples, Array]:
        (old, count), step = carry, carry[0].estimate.newton_step
        at_x, tests_hessian = count == 0, count == 1
        jitter = get(patterns, count) * x
        # Sample 0 is at `x`. The others are at `x − d`, twice as far from the floor of a valley.
        # They keep the value, gradient and scales of `x`, and use their own Hessian.
        point = x - step + jnp.where(step != 0, jitter, 0)  # an entry on a bound stays there
        f = expand(problem, unravel(point))
        scales, hessian = with_hessian(f, eps)
        value, grad, scales = tree.where(
            at_x, (f.value, f.grad, scales), (old.value, old.grad, old.scales)
        )
        noise = f.grad - grad - dot(hessian, point - x)
        noise = jnp.where(jnp.isfinite(noise) & ~tests_hessian, noise, 0)
        f = f._replace(x=x, value=value, grad=grad)
        new = _estimate(problem, candidate, criteria, f, scales, hessian, noise)

        same_step = jnp.abs(new.newton_step - step) <= (jnp.abs(step) + tol * jnp.abs(x)) / 2
        hessian_is_stable = ~tests_hessian | jnp.all(same_step)
        # An unstable Hessian gives no entry a size, and the error in `f` is no square.
        error = jnp.where(hessian_is_stable, new.error, old.estimate.error_relative_to_x)
        worst = old.estimate._replace(
            error=jnp.fmax(old.estimate.error, error),
            may_square=old.estimate.may_square & hessian_is_stable,
        )
        return _Samples(value, grad, scales, tree.where(at_x, new, worst)), count + 1

    def in_doubt(carry: tuple[_Samples, Array]) -> Array:
        found, count = carry[0].estimate, carry[1]
        could_pass = (found.error**2 <= tol) & (found.objective_error <= tol)
        return (count == 0) | (could_pass & (found.error_relative_to_x > tol))

    zeros, zero, no = jnp.zeros_like(x), jnp.zeros((), x.dtype), jnp.array(False)
    blank = _Estimate(
        newton_step=zeros,
        prox_step=zeros,
        backward_error=zero,
        error=zero,
        error_relative_to_x=zero,
        objective_error=zero,
        may_square=no,
        unbounded=no,
    )
    start = _Samples(zero, zeros, Scales(zeros, zeros, zeros), blank), jnp.int32(0)
    end = iterate(sample, start, in_doubt, _SAMPLES)[0][0]
    return end.value, end.grad, end.estimate


def _estimate(
    problem: Problem,
    candidate: Candidate,
    criteria: Criteria,
    f: Expansion,
    scales: Scales,
    hessian: Array | None = None,
    gradient_error: Array | None = None,
) -> _Estimate:
    """Take the Newton step, with `gradient_error` added to the gradient, and measure it."""
    x, eps, tol = f.x, tree.eps(candidate.x), criteria.tol
    finite = jnp.isfinite(scales.curvature + scales.coupling + scales.noise)
    sqrt_diagonal = jnp.sqrt(jnp.where(finite, scales.curvature, 0))
    largest, largest_vanished = reductions.peaks(
        sqrt_diagonal * x, sqrt_diagonal * vanished_start(x, criteria)
    )
    step_size = tree.or_one(candidate.step_size).astype(x.dtype)
    guess = jnp.fmin(1 / step_size, (jnp.abs(f.value) + largest**2) / x**2)
    f, scales, hessian = _decoupled(f, scales, hessian, finite, guess)
    system = newton_system(problem, candidate.x, f, scales, step_size)

    unit = lax.rsqrt(system.curvature)  # a move of one unit changes `f + g` equally in every entry
    # Within eps² of the largest entry, an entry is 0 whatever its start.
    own_size = system.magnitude + jnp.where(sqrt_diagonal > 0, eps**2 / tol * largest * unit, 0)
    # The gradient's rounding reveals terms that cancel. In a sum of squares they are at most √(fH).
    cancelled = jnp.minimum(system.noise * unit * (1 / eps), jnp.sqrt(jnp.abs(f.value)))
    size = own_size + (scales.coupling * unit + cancelled) * unit
    # An entry that the prox holds at a bound or a kink may have yet to get there.
    to_bound = (1 - system.free) * system.to_step(jnp.zeros_like(x))
    descent = system.rhs + system.curvature * to_bound
    diagonal_step, displacement = descent * unit * unit, system.project(x - criteria.start)
    rhs = system.rhs if gradient_error is None else system.rhs - system.project(gradient_error)
    if hessian is not None and not by_entry(problem, candidate.x):
        rhs += system.project(signs(x, 1)[0] * scales.noise / 2)  # it may have rounded to 0 by luck
    scaling = system.free * unit  # gives the equation of the free entries a diagonal of 1
    backward_error, length, peak = reductions.peaks(
        tree.ratio(diagonal_step, size), displacement, scaling * rhs
    )

    # Near a curve of solutions, the curvature along it is as large as the gradient.
    least_curvature = FLAT * (jnp.clip(backward_error, eps, eps**0.5) if f.exact else eps**0.5)
    equation = newton_solve.Equation(
        scaling * rhs, peak, scaling * system.noise, least_curvature, eps
    )
    line = rays.as_line(displacement, length)
    stage = functools.partial(only_if, ~jnp.isnan(peak), x)

    def drift_from(products: Array) -> rays.Drift:
        return rays.along_line(
            line,
            products=products,
            hessian_of_g=system.hessian_of_g,
            diagonal=scales.curvature,
            descent=system.rhs,
            noise=system.noise,
            start=criteria.start,
            tol=tol,
        )

    if hessian is not None and by_entry(problem, candidate.x):
        directions, products, along = _directions(system, f, hessian, scaling, line.probes)
        solved = newton_solve.by_eigenvectors(equation, directions, products)
        drift = drift_from(along)
    else:
        # What this leaves could hide an error of `tol` only at a condition number above `1/tol`.
        rtol = (
            jnp.maximum(tol**2, KRYLOV_REDUCTION * jnp.minimum(eps, backward_error))
            / backward_error
        )
        solved = stage(
            lambda: newton_solve.by_conjugate_gradients(
                equation,
                lambda u: scaling * system.matvec(f.product, scaling * u),
                rtol=rtol if hessian is None else eps,
                limit=jnp.where(criteria.whole_step, jnp.inf, jnp.sqrt(tol) * size / unit),
                budget=criteria.krylov_budget(len(x)),
            )
        )
        drift = stage(lambda: drift_from(line.products(f.product)))
    d = system.to_step(scaling * jnp.where(jnp.isfinite(solved.u), solved.u, equation.rhs))

    zero = zero_threshold(x, criteria, jnp.where(sqrt_diagonal > 0, largest_vanished * unit, 0))
    distance = jnp.maximum(jnp.abs(d), jnp.abs(diagonal_step))
    outward = x * d > x * x / 4  # the step raises `|xᵢ|` by more than a quarter
    scaled_step, least_size = d * system.curvature * unit, zero / tol
    longest, longest_outward, error, error_relative_to_x, error_without_threshold = (
        reductions.peaks(
            scaled_step,
            jnp.where(outward, scaled_step, 0),
            *(tree.ratio(distance, v) for v in (size + least_size, own_size + least_size, size)),
        )
    )
    # Near a singularity such as −log x, a tiny entry whose step leads away from 0 has not
    # converged. Rounding moves other tiny entries outward too, but theirs is not the longest step.
    leaves_a_pole = (longest_outward == longest) & (longest > 0)
    error = jnp.where(leaves_a_pole, error_without_threshold, error)

    rounding = system.curvature * (jnp.where(criteria.last_chance, ROUNDING, 1) * eps * size + zero)
    objective = f.value + problem._g(candidate.x)
    return _Estimate(
        newton_step=d,
        prox_step=system.prox_step,
        backward_error=backward_error,
        error=jnp.where(solved.no_minimum | drift.on_flat_ray, jnp.inf, error),
        error_relative_to_x=error_relative_to_x,
        objective_error=_objective_error(
            objective,
            descent,
            rounding,
            d,
            sqrt_diagonal * (x - criteria.start),
            error_relative_to_x,
            criteria,
        ),
        # Near a null space, a long step shows that other directions are nearly flat too. So only
        # an error halfway from `tol` to `√tol`, in digits, may still be squared.
        may_square=~solved.singular | (error <= tol**0.75),
        unbounded=drift.unbounded & criteria.last_chance & (not problem.prox._constrains),
    )


def _objective_error(
    objective: Array,
    descent: Array,
    rounding: Array,
    d: Array,
    scaled_displacement: Array,
    error_relative_to_x: Array,
    criteria: Criteria,
) -> Array:
    """The decrease that the step `d` predicts beyond the `rounding` of the gradient, relative.

    A large offset in one entry inflates its size and those of the entries that it is coupled to, so
    that the step looks short too early. The objective does not depend on the offset.
    """
    tol, eps, magnitude = criteria.tol, tree.eps(d), jnp.abs(objective)
    predicted, beyond_rounding, since_start = reductions.sums(
        descent * d / 2, shrink(descent, rounding) * d / 2, scaled_displacement**2
    )
    decrease = jnp.minimum(jnp.abs(predicted), jnp.abs(beyond_rounding))
    entries_are_close = error_relative_to_x <= jnp.sqrt(tol)
    # Where the least value is 0, the step removes all but 1% of the objective however close `x` is.
    waived = entries_are_close & (jnp.abs(objective - predicted) <= predicted / 100)
    # At a stall the objective may be noise, of which the step still removes 1% or more.
    waived |= criteria.last_chance & (magnitude <= 100 * decrease) & (error_relative_to_x <= tol)
    # A large constant in `f` must not hide the decrease, unless its rounding does.
    varying = jnp.fmin(magnitude, since_start + (tol + ROUNDING * eps / tol) * magnitude)
    scale = jnp.where(entries_are_close, magnitude, varying)
    return jnp.where(waived, 0, tree.ratio(decrease, scale))


def _directions(
    system: NewtonSystem, f: Expansion, hessian: Array, scaling: Array, probes: Array
) -> tuple[Array, Array, Array]:
    """The scaled system's eigenvectors and its products with them; and `H` times the `probes`."""
    # An entry that is held gets a 1 on the diagonal, so that it adds no null space.
    diagonal = scaling * system.hessian_of_g(scaling) + (1 - system.free)
    eye = np.eye(len(scaling), dtype=scaling.dtype)
    directions = newton_solve.eigenvectors(scaling[:, None] * hessian * scaling + eye * diagonal)
    products = jax.vmap(f.product)(jnp.concatenate([probes, directions * scaling]))
    along, products = jnp.split(products, [len(probes)])
    return directions, products * scaling + directions * diagonal, along


def _decoupled(
    f: Expansion, scales: Scales, hessian: Array | None, finite: Array, guess: Array
) -> tuple[Expansion, Scales, Array | None]:
    """With a `guess` for each row of the Hessian that is not `finite`, as for `(t/τ)^1.5` at 0.

    Too small a curvature can only refuse. So the guess is the lesser of that which the solver's
    step implies, and that at which a move of `|xᵢ|` changes `f` by its own size.
    """
    pull = lambda c, v: jnp.where(finite, f.pull(c, jnp.where(finite, v, 0)), guess * v)
    if hessian is not None:
        hessian = jnp.where(finite[:, None] & finite[None], hessian, jnp.diag(~finite * guess))
    scales = Scales(
        curvature=jnp.where(finite, scales.curvature, guess),
        coupling=jnp.where(finite, scales.coupling, 0),
        noise=jnp.where(finite, scales.noise, 0),
    )
    return f._replace(pull=pull), scales, hessian
