"""The optimality conditions of a split problem, in the user's own terms.

    −(∇f(x) + Aᵀy) ∈ ∂direct(x)    for each entry,        y ∈ ∂h(Ax + b)    for each row.

Each must hold relative to its own terms, so a large entry or row hides no other. What is 0 at the
solution has no terms, and takes a size from its neighbours, or on a large problem from the mean.
The duality gap must also be small relative to the objective.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.base import tree
from jaxprox.base.tree import Tree
from jaxprox.core.candidate import Candidate
from jaxprox.core.expansion import Expansion, by_entry
from jaxprox.core.operator import Operator, rounding
from jaxprox.core.problem import Problem
from jaxprox.core.scales import Scales
from jaxprox.core.splitting import Splitting
from jaxprox.core.tolerances import NEGLIGIBLE, ROUNDING
from jaxprox.linalg import reductions
from jaxprox.stopping.criteria import Criteria, only_if, shrink, zero_threshold
from jaxprox.stopping.rows import Rows, as_rows

# With more unknowns a Krylov polish seldom gives exact zeros, so floors come from typical sizes.
_MOST_FOR_LOCAL_FLOORS = 1024


class Conditions(NamedTuple):
    size: Array  # of each entry
    forces: Array  # `|∇f| + |A|ᵀ|y|`
    held: Array  # the entries whose gradient the direct term takes up
    isolated_entries: Array  # those that have no size but their own
    isolated_rows: Array  # likewise, for the multipliers
    backward_error: Any = None  # the worst of the conditions, relative to its terms
    gap: Any = None  # relative to the objective
    feasible: Any = None


class _Sizes(NamedTuple):
    x: Array
    gradient: Array  # the summed magnitudes of the terms of `∇f + Aᵀy`
    row: Array  # and of `Ax + b`
    y: Array


class _Inclusion(NamedTuple):
    """How far `slope ∈ ∂g(point)` is from holding."""

    error: Array  # for each entry, relative
    point: Array  # a pair nearby for which it does hold
    slope: Array


class _Floors(NamedTuple):
    """Added to the denominators of relative errors, so that what is 0 at the solution can pass."""

    x: Array
    y: Array
    gradient: Array


def conditions(
    problem: Problem,
    parts: Splitting,
    candidate: Candidate,
    criteria: Criteria,
    f: Expansion,
    scales: Scales,
) -> Conditions:
    """Measure the conditions at `candidate`, where `f` has that expansion and those scales."""
    at = _Point(problem, parts, as_rows(parts.terms, candidate.x), candidate, f, scales, criteria)
    # On a large problem the stages run one after another, to limit the peak memory.
    in_turn = functools.partial(only_if, tree.all_finite((f.value, f.grad)), f.x)

    sizes, found = in_turn(lambda: _with_floors(at))
    entry_error, gap_of_entries, objective = in_turn(lambda: _of_entries(at, sizes))
    row_error, gap_of_rows, feasible = in_turn(lambda: _of_rows(at, sizes))
    has_objective = problem.fun is not None or not problem.prox._is_set
    gap = tree.ratio(gap_of_rows + gap_of_entries, objective) if has_objective else 0 * entry_error
    return found._replace(
        backward_error=jnp.maximum(entry_error, row_error), gap=gap, feasible=feasible
    )


class _Point(NamedTuple):
    """A candidate, with its stationarity and complementarity conditions."""

    problem: Problem
    parts: Splitting
    rows: Rows
    candidate: Candidate
    f: Expansion
    scales: Scales
    criteria: Criteria

    def y(self) -> Array:
        return tree.ravel_real(self.candidate.multipliers)[0].astype(self.f.x.dtype)

    def slope(self) -> Array:
        return -(self.f.grad + self.rows.adjoint(self.y()))

    def argument(self) -> Array:
        return self.rows.image(self.f.x) + self.rows.offset

    def stationarity(self, sizes: _Sizes) -> _Inclusion:
        direct, like = self.parts.direct, self.candidate.x
        return _inclusion(direct, like, self.f.x, self.slope(), sizes.x, sizes.gradient)

    def complementarity(self, sizes: _Sizes) -> _Inclusion:
        by_term = self.rows.split(self.argument(), self.y(), sizes.row, sizes.y)
        pairs = zip(self.rows.operators, by_term, strict=True)
        found = [_inclusion(h, like, *vectors) for (h, like), vectors in pairs]
        return _Inclusion(*map(jnp.concatenate, zip(*found, strict=True)))


def _own_sizes(at: _Point) -> tuple[_Sizes, Array]:
    """The sizes without floors; and `|∇f| + |A|ᵀ|y|`, which a large `x` rounds out of them."""
    x, rows = at.f.x, at.rows
    # The rows of a coupled term share their rounding.
    y = at.parts.pooled(jnp.abs(at.y()), at.candidate.x)
    forces = jnp.abs(at.f.grad) + rows.column_terms(y)
    sizes = _Sizes(
        x=jnp.abs(x),
        gradient=at.scales.coupling + forces,
        # Probes of a function underrate a long sum of terms of one sign.
        row=jnp.maximum(rows.row_terms(jnp.abs(x)), jnp.abs(rows.image(x))) + jnp.abs(rows.offset),
        y=y,
    )
    return sizes, forces


def _with_floors(at: _Point) -> tuple[_Sizes, Conditions]:
    """The sizes that the errors are relative to, and the `Conditions` but for their measures."""
    x, rows, scales, tol = at.f.x, at.rows, at.scales, at.criteria.tol
    own, forces = _own_sizes(at)
    constrains, slope = rows.where(lambda h: h._constrains), at.slope()
    entry_holds, complementarity = at.stationarity(own).error <= tol, at.complementarity(own)
    # Scales a floor so that it allows an error of rounding size, not of `tol`.
    to_rounding = jnp.minimum(ROUNDING * tree.eps(at.candidate.x) / tol, 1)
    if len(x) > _MOST_FOR_LOCAL_FLOORS and at.candidate.newton_step is None:
        floors = _typical_floors(at.parts, at.candidate, own)
    else:
        # With no `f`, a penalty on several entries ties them together as a constraint does.
        ties_entries = constrains | ((at.problem.fun is None) & ~rows.is_bound)
        row_is_active = (complementarity.error <= tol) & (at.y() != 0) & ties_entries
        at_bound = jnp.abs(slope) + rows.column_terms(own.y * rows.is_bound) > tol * own.gradient
        is_free = entry_holds & ~at_bound & (x != 0)
        floors = _floors_from_neighbours(
            rows, own, scales, entry_holds, is_free, row_is_active, to_rounding
        )
    zero = zero_threshold(x, at.criteria) / tol
    row_floor = rows.row_terms(floors.x + zero)
    if constrains.any():
        # A row whose `Ax`, moved into its set, is above rounding needs only rounding for a floor.
        dust = tree.eps(at.candidate.x) ** NEGLIGIBLE * row_floor
        outside = rows.distance_to_domain(at.argument())
        in_set = jnp.where(outside != 0, at.argument() - outside, complementarity.point)
        has_own_size = constrains & (jnp.abs(in_set - rows.offset) > dust)
        row_floor *= jnp.where(has_own_size, to_rounding, 1)
    sizes = _Sizes(
        x=own.x + zero + to_rounding * floors.x,
        gradient=own.gradient + scales.curvature * zero + floors.gradient,
        row=own.row + row_floor,
        y=own.y + floors.y,
    )
    by_curvature = jnp.where(scales.curvature > 0, scales.coupling / scales.curvature, 0)
    return sizes, Conditions(
        size=own.x + zero + floors.x + by_curvature,
        forces=forces,
        held=entry_holds & (jnp.abs(slope) > tol * own.gradient),
        isolated_entries=~entry_holds | (floors.x == 0),
        isolated_rows=floors.y == 0,
    )


def _of_entries(at: _Point, sizes: _Sizes) -> tuple[Array, Array, Array]:
    """Their worst error, their share of the duality gap, and the size of the objective."""
    x, curvature, stationarity = at.f.x, at.scales.curvature, at.stationarity(sizes)
    noise = ROUNDING * tree.eps(at.candidate.x) * sizes.gradient
    # The decrease from a diagonal Newton step, with each entry's move capped at its size.
    decrease = lambda slope, size: jnp.abs(slope) * jnp.fmin(jnp.abs(slope) / curvature, size)
    gap, of_f, since_start = reductions.sums(
        decrease(shrink(stationarity.slope - at.slope(), noise), sizes.x),
        decrease(at.f.grad, jnp.abs(x)),  # unlike the value of `f`, this holds no constant
        curvature * (x - at.criteria.start) ** 2,
    )
    # The distance from `x0` gives a scale to an objective whose minimum is 0.
    objective = jnp.abs(at.problem._g(at.candidate.x)) + of_f + at.criteria.tol**2 * since_start
    return reductions.peaks(stationarity.error)[0], gap, objective


def _of_rows(at: _Point, sizes: _Sizes) -> tuple[Array, Array, Array]:
    """Their worst error, their share of the gap beyond rounding, and whether they are feasible.

    With `y ∈ ∂h(z)`, a term's share is `h(Ax + b) − h(z) − ⟨y, Ax + b − z⟩`. An offset in `x` makes
    the terms of every row large, and leaves this as it is.
    """
    rows, argument, criteria = at.rows, at.argument(), at.criteria
    error, z, slope = at.complementarity(sizes)
    row_rounding = (
        jnp.where(criteria.last_chance, ROUNDING, 1) * tree.eps(at.candidate.x) * sizes.row
    )
    residual = shrink(argument - z, row_rounding)
    gap = jnp.abs(rows.value(z + residual) - rows.value(z) - jnp.sum(slope * residual))
    # A kink far steeper than its multiplier, as in a hard-margin SVM, turns the noise in its row
    # into most of the objective. Once no step helps, it is judged as a constraint.
    gap = jnp.where(
        criteria.last_chance, jnp.minimum(gap, jnp.sum(jnp.abs(at.y() * residual))), gap
    )
    allowed = jnp.maximum(criteria.tol, rounding(at.f.x)) * sizes.row
    outside = rows.distance_to_domain(argument)
    if at.problem.fun is not None and rows.where(lambda h: h._constrains).any():
        # A violated row may have no multiplier yet. Meeting it costs at least this, by curvature.
        reach = rows.row_terms(jax.lax.rsqrt(at.scales.curvature + jnp.finfo(z.dtype).tiny ** 0.5))
        gap += (
            jnp.sum(jnp.where(reach > 0, shrink(outside, ROUNDING * row_rounding) / reach, 0) ** 2)
            / 2
        )
    return reductions.peaks(error)[0], gap, jnp.all(jnp.abs(outside) <= allowed)


def _inclusion(
    g: Operator, like: Tree, point: Array, slope: Array, size: Array, slope_size: Array
) -> _Inclusion:
    """By one prox, whose step converts the size of the slope into that of the point.

    The length of `prox(point + step·slope) − point` is then the relative error of both.
    """
    unravel, info = tree.ravel_real(like)[1], jnp.finfo(point.dtype)
    size, slope_size = (jnp.maximum(v, info.tiny**0.5) for v in (size, slope_size))
    separable = by_entry(Problem(None, g), like)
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


def _floors_from_neighbours(
    rows: Rows,
    own: _Sizes,
    scales: Scales,
    entry_holds: Array,
    is_free: Array,
    row_is_active: Array,
    to_rounding: Array,
) -> _Floors:
    """How far each unknown could move before it would upset a condition that holds.

    A condition whose terms are all rounding errors of 0 never holds relative to them. It passes if
    its unknowns are negligible in every condition that does hold, and in the objective. A row that
    does not bind gives no floor, nor does an entry that a bound holds, however heavy its cost.
    """
    # A change `δ` in `yⱼ` changes the entries' conditions by `δ·Σᵢ|Aⱼᵢ|/gradientᵢ`, relatively.
    per_gradient = jnp.where(entry_holds, _inverse(own.gradient), 0)
    sensitivity, free_sensitivity, row_length = jax.vmap(rows.row_terms)(
        jnp.stack([per_gradient, per_gradient * is_free, jnp.ones_like(per_gradient)])
    )
    # Through a coefficient that is almost 0 a floor would have no limit. So none may stand for more
    # of the objective than a typical entry does.
    typical_term = reductions.geometric_mean(own.x * own.gradient)
    y_floor = jnp.fmin(_inverse(sensitivity), typical_term / own.row)
    # Also cap it by the largest row's term: if most entries are 0, one huge entry sets the mean.
    capped = jnp.fmin(y_floor, tree.max_abs(own.y * own.row) / own.row)
    gradient_floor = rows.column_terms(jnp.where((free_sensitivity > 0) & (own.y > 0), capped, 0))
    gradient_floor = to_rounding * jnp.fmin(gradient_floor, typical_term / own.x)
    # A row of zeros takes any multiplier, unless its term couples it to other rows.
    is_idle = (row_length == 0) & rows.where(lambda h: h._separable)
    y_floor = jnp.where(is_idle, jnp.finfo(y_floor.dtype).max ** 0.5, y_floor)

    # Likewise `xᵢ` changes its own condition through the curvature, and those of the active rows.
    per_row = jnp.where(row_is_active, _inverse(own.row), 0)
    by_rows, by_shared_rows = jax.vmap(rows.column_terms)(
        jnp.stack([per_row, per_row * ~rows.is_bound])
    )
    x_floor = _inverse(scales.curvature * _inverse(own.gradient + gradient_floor) + by_rows)
    # Entries that are lost in the rounding of their rows, as in an entropic plan, are not typical.
    is_above_rounding = (by_shared_rows == 0) | (own.x * by_shared_rows > tree.eps(own.x))
    typical_term = reductions.geometric_mean(own.x * own.gradient, is_above_rounding)
    return _Floors(
        x=jnp.fmin(x_floor, typical_term / own.gradient), y=y_floor, gradient=gradient_floor
    )


def _typical_floors(parts: Splitting, candidate: Candidate, own: _Sizes) -> _Floors:
    """The mean sizes, in the units of the splitting. On a large problem the gap then decides."""
    columns, row_units = parts.flat_units(candidate.x)
    return _Floors(
        x=columns * jnp.mean(own.x / columns),
        y=row_units * jnp.mean(own.y / row_units),
        gradient=jnp.mean(own.gradient * columns) / columns,
    )


def _inverse(v: Array) -> Array:
    return jnp.where(v > 0, 1 / v, 0)
