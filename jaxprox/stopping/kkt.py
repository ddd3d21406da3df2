"""The optimality conditions of a split problem, in the user's own terms.

    −(∇f(x) + Aᵀy) ∈ ∂direct(x)    for each entry,        y ∈ ∂h(Ax + b)    for each row.

Each must hold beside the sizes of its own terms, so no scaling by a solver can hide an error, and a
large entry or row hides no other. The duality gap must also be small beside the objective.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.base import tree
from jaxprox.base.tree import Tree
from jaxprox.core.candidate import Candidate
from jaxprox.core.expansion import Expansion
from jaxprox.core.operator import Operator, rounding
from jaxprox.core.problem import Problem
from jaxprox.core.scales import Scales
from jaxprox.core.splitting import Splitting
from jaxprox.core.tolerances import ROUNDING
from jaxprox.linalg import reductions
from jaxprox.stopping.criteria import Criteria, shrink, zero_threshold
from jaxprox.stopping.rows import Rows, as_rows

LARGE = 1024  # unknowns. Beyond, a Newton step by a Krylov method seldom clears the rounding


class Conditions(NamedTuple):
    backward_error: Array  # the worst of the conditions, beside its terms
    gap: Array  # beside the objective
    feasible: Array
    size: Array  # of each entry
    force: Array  # the terms of each entry of `∇f + Aᵀy`
    held: Array  # the entries whose force the direct term takes up
    isolated_entries: Array  # those that have no size but their own
    isolated_rows: Array  # likewise, for the multipliers


class _Sizes(NamedTuple):
    x: Array
    force: Array  # of `∇f + Aᵀy`
    row: Array  # of `Ax + b`
    y: Array


class _Inclusion(NamedTuple):
    """How far `slope ∈ ∂g(point)` is from holding."""

    error: Array  # for each entry, relative
    point: Array  # a pair nearby for which it does hold
    slope: Array


class _Loans(NamedTuple):
    """Sizes for what is 0 at the solution, and so has none of its own."""

    x: Array
    y: Array
    force: Array


def conditions(
    problem: Problem,
    parts: Splitting,
    candidate: Candidate,
    criteria: Criteria,
    f: Expansion,
    scales: Scales,
) -> Conditions:
    """Measure the conditions at `candidate`, where `f` has that expansion and those scales."""
    x, eps, tol = f.x, tree.eps(candidate.x), criteria.tol
    rows, y = as_rows(parts.terms, candidate.x), tree.ravel_real(candidate.multipliers)[0]
    y, argument = y.astype(x.dtype), rows.image(x) + rows.offset
    slope = -(f.grad + rows.adjoint(y))

    def inclusions(sizes: _Sizes) -> tuple[_Inclusion, _Inclusion]:
        by_term = zip(rows.operators, rows.split(argument, y, sizes.row, sizes.y), strict=True)
        found = [_inclusion(h, like, *vectors) for (h, like), vectors in by_term]
        return (
            _inclusion(parts.direct, candidate.x, x, slope, sizes.x, sizes.force),
            _Inclusion(*map(jnp.concatenate, zip(*found, strict=True))),
        )

    own = _Sizes(
        x=jnp.abs(x),
        force=scales.coupling + jnp.abs(f.grad) + rows.column_terms(jnp.abs(y)),
        row=rows.row_terms(jnp.abs(x)) + jnp.abs(rows.offset),
        y=jnp.abs(y),
    )
    stationarity, complementarity = inclusions(own)
    to_rounding = jnp.minimum(ROUNDING * eps / tol, 1)  # a loan times this forgives only rounding
    entry_holds, row_holds = stationarity.error <= tol, complementarity.error <= tol
    if len(x) > LARGE and candidate.newton_step is None:
        loans = _typical_sizes(parts, candidate, own)
    else:
        row_lends = row_holds & (y != 0) & (rows.constrains | (problem.fun is None))
        at_bound = jnp.abs(slope) + rows.column_terms(own.y * rows.is_bound) > tol * own.force
        is_free = entry_holds & ~at_bound & (x != 0)
        loans = _sizes_from_neighbours(
            rows, own, scales, entry_holds, is_free, row_lends, to_rounding
        )
    zero = zero_threshold(x, criteria) / tol
    on_nonzero_bound = rows.constrains & (complementarity.point != rows.offset)
    sizes = _Sizes(
        x=own.x + zero + to_rounding * loans.x,
        force=own.force + scales.curvature * zero + loans.force,
        row=own.row + jnp.where(on_nonzero_bound, to_rounding, 1) * rows.row_terms(loans.x + zero),
        y=own.y + loans.y,
    )
    stationarity, complementarity = inclusions(sizes)

    outside = rows.distance_to_domain(argument)
    by_curvature = jnp.where(scales.curvature > 0, scales.coupling / scales.curvature, 0)
    return Conditions(
        backward_error=jnp.maximum(*reductions.peaks(stationarity.error, complementarity.error)),
        gap=_relative_gap(
            problem, candidate, criteria, f, scales, rows, sizes, stationarity, complementarity
        ),
        feasible=jnp.all(jnp.abs(outside) <= jnp.maximum(tol, rounding(x)) * sizes.row),
        size=own.x + zero + loans.x + by_curvature,
        force=own.force,
        held=entry_holds & (jnp.abs(slope) > tol * own.force),
        isolated_entries=~entry_holds | (loans.x == 0),
        isolated_rows=loans.y == 0,
    )


def _inclusion(
    g: Operator, like: Tree, point: Array, slope: Array, size: Array, slope_size: Array
) -> _Inclusion:
    """By one prox, whose step converts the size of the slope into that of the point.

    The length of `prox(point + step·slope) − point` is then the relative error of both.
    """
    unravel, info = tree.ravel_real(like)[1], jnp.finfo(point.dtype)
    size, slope_size = (jnp.maximum(v, info.tiny**0.5) for v in (size, slope_size))
    separable = g._is_zero or (g._separable and not tree.is_complex(like))
    step = size / slope_size if separable else jnp.divide(*reductions.peaks(size, slope_size))
    step = jnp.clip(step, info.tiny, info.max)
    v = point + step * slope
    z = tree.ravel_real(g._prox(unravel(v), unravel(step) if separable else step))[0]
    z, moved = z.astype(v.dtype), z != v
    move = jnp.abs(step * slope - (v - z))  # `z − point`, but not lost in the rounding of either
    if separable:
        error = move / size
    else:  # the entries that the prox moves share their sizes
        shared, shared_slope = reductions.peaks(moved * size, moved * slope_size)
        beyond_rounding = jnp.maximum(move - ROUNDING * info.eps * shared, 0)
        error = jnp.maximum(move / shared, beyond_rounding / (step * shared_slope))
    error = jnp.where(moved, error, jnp.abs(slope) / slope_size)
    return _Inclusion(error=error, point=z, slope=(v - z) / step)


def _sizes_from_neighbours(
    rows: Rows,
    own: _Sizes,
    scales: Scales,
    entry_holds: Array,
    is_free: Array,
    row_lends: Array,
    to_rounding: Array,
) -> _Loans:
    """How far each unknown could move before it would upset a condition that holds.

    A condition whose terms are all rounding errors of 0 never holds beside them. It is forgiven if
    its unknowns are negligible in every condition that does hold, and in the objective. A row that
    does not bind lends nothing, nor does an entry that a bound holds, however large its force.
    """
    per_force = jnp.where(entry_holds, _inverse(own.force), 0)
    of_all, of_free, row_length = jax.vmap(rows.row_terms)(
        jnp.stack([per_force, per_force * is_free, jnp.ones_like(per_force)])
    )
    # Through a coefficient that is almost 0 a loan would have no limit. So none may carry more of
    # the objective than a typical entry does.
    typical_work = reductions.geometric_mean(own.x * own.force)
    y = jnp.fmin(_inverse(of_all), typical_work / own.row)
    force = rows.column_terms(jnp.where((of_free > 0) & (own.y > 0), y, 0))
    force = to_rounding * jnp.fmin(force, typical_work / own.x)
    y = jnp.where(row_length > 0, y, jnp.finfo(y.dtype).max ** 0.5)  # a row of zeros takes any

    per_row = jnp.where(row_lends, _inverse(own.row), 0)
    x = _inverse(scales.curvature * _inverse(own.force + force) + rows.column_terms(per_row))
    x = jnp.fmin(x, typical_work / own.force)
    return _Loans(x=x, y=y, force=force)


def _typical_sizes(parts: Splitting, candidate: Candidate, own: _Sizes) -> _Loans:
    """The mean sizes, in the units of the splitting. On a large problem the gap then decides."""
    columns, row_units = parts.flat_units(candidate.x)
    return _Loans(
        x=columns * jnp.mean(own.x / columns),
        y=row_units * jnp.mean(own.y / row_units),
        force=jnp.mean(own.force * columns) / columns,
    )


def _relative_gap(
    problem: Problem,
    candidate: Candidate,
    criteria: Criteria,
    f: Expansion,
    scales: Scales,
    rows: Rows,
    sizes: _Sizes,
    stationarity: _Inclusion,
    complementarity: _Inclusion,
) -> Array:
    """The duality gap that rounding cannot explain, beside the objective.

    With `y ∈ ∂h(z)`, a term's share is `h(Ax + b) − h(z) − ⟨y, Ax + b − z⟩`. An offset in `x` makes
    the terms of every row large, and leaves this as it is.
    """
    if problem.fun is None and problem.prox._is_set:  # there is no objective
        return jnp.zeros_like(f.value)
    x, eps, y = f.x, tree.eps(candidate.x), tree.ravel_real(candidate.multipliers)[0]
    z = complementarity.point
    row_rounding = jnp.where(criteria.stalled, ROUNDING, 1) * eps * sizes.row
    residual = shrink(rows.image(x) + rows.offset - z, row_rounding)
    of_rows = rows.value(z + residual) - rows.value(z) - jnp.sum(complementarity.slope * residual)

    # A force that is left would move its entry against the curvature, or by its size at most.
    work = lambda force, size: jnp.abs(force) * jnp.fmin(jnp.abs(force) / scales.curvature, size)
    left = f.grad + rows.adjoint(y.astype(x.dtype)) + stationarity.slope
    of_entries, of_f, travelled = reductions.sums(
        work(shrink(left, ROUNDING * eps * sizes.force), sizes.x),
        work(f.grad, jnp.abs(x)),  # unlike the value of `f`, this holds no constant
        scales.curvature
        * (x - criteria.start) ** 2,  # gives a size to an objective that falls to 0
    )
    objective = jnp.abs(problem._g(candidate.x)) + of_f
    return tree.ratio(jnp.abs(of_rows) + of_entries, objective + criteria.tol**2 * travelled)


def _inverse(v: Array) -> Array:
    return jnp.where(v > 0, 1 / v, 0)
