"""Solve on a guess at the active set, and rate the answer, so that the best one can be kept."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox._jax import control
from jaxprox.base import tree
from jaxprox.core.tolerances import ROUNDING, default_tol
from jaxprox.linalg import reductions
from jaxprox.linalg.entries import Entries
from jaxprox.solvers._interior_point.newton import Factor, factorise, softness, solve
from jaxprox.solvers._interior_point.program import Program
from jaxprox.solvers._interior_point.refinement import Equations, Refined, refine
from jaxprox.solvers._interior_point.rows import Rows

NEAR = 0.25  # an error of `eps` to this power is close enough to trust the active set
_LINKS = 3  # rows through which an entry at 0 may be reached by rounding
_INVERSE_ITERATIONS = 3  # each favours the flattest direction by the gap to the next


class ActiveSet(NamedTuple):
    """What an active set says of each row: one of `r` and `y` has a value, the other a range."""

    held: Array  # `r` has the value
    value: Array
    lower: Array
    upper: Array


class Answer(NamedTuple):
    x: Array
    y: Array
    side: Array
    error: Array  # of its optimality conditions, in the solver's units
    newton_step: Array  # what is left of it, and what rounding may hide of it

    @property
    def is_near(self) -> Array:
        return self.error <= tree.eps(self.x) ** NEAR


def face_of(rows: Rows, side: Array) -> ActiveSet:
    """With each row at its lower end, between its ends, or at its upper one: `side` -1, 0 or 1."""
    at_end, zero = (side != 0) | rows.fixed, rows.corner
    value = jnp.where(at_end, jnp.where(side < 0, rows.ends[0], rows.ends[1]), zero)
    lower = jnp.where(at_end, jnp.where((side < 0) | rows.fixed, -jnp.inf, zero), rows.ends[0])
    upper = jnp.where(at_end, jnp.where((side > 0) | rows.fixed, jnp.inf, zero), rows.ends[1])
    return ActiveSet(rows.if_kink(~at_end, at_end), value, lower, upper)


def pin(rows: Rows, face: ActiveSet, x: Array) -> Array:
    """`x`, with the entries that `face` holds exactly at their values."""
    for held, value in zip(rows.by_entry(face.held), rows.by_entry(face.value), strict=True):
        x = jnp.where(held, value, x)
    return x


def confine(rows: Rows, x: Array, lower: Array, upper: Array) -> Array:
    """`x`, within those of the bounds on `r` that are on its own entries."""
    for ends in zip(rows.by_entry(lower, -jnp.inf), rows.by_entry(upper, jnp.inf), strict=True):
        x = jnp.clip(x, *ends)
    return x


def entry_bounds(rows: Rows, x: Array) -> list[Array]:
    """The lower and the upper one, for each entry of `x`."""
    return [confine(rows, jnp.full_like(x, far), *rows.domain) for far in (-jnp.inf, jnp.inf)]


class Smooth(NamedTuple):
    """An `f` that is not quadratic, in the solver's units."""

    gradient: Callable[[Array], Array]  # NaN outside its domain
    slopes: Callable[[Array], Array]  # the same entry by entry, for the edge of the domain
    centre: Array  # where the model was made


def finish(model: Program, guess: Answer, f: Smooth | None) -> tuple[Answer, Refined]:
    """The nearest point to `guess` at which its active set is stationary, and the last step."""
    rows, eps, side = model.rows, tree.eps(guess.x), guess.side
    gradient = model.gradient if f is None else f.gradient
    if f is not None:  # a bound at which `f` is infinitely steep, as `x log x` is, is never active
        edge = _nearest_bound(rows, guess.x)
        is_steep = (edge != guess.x) & ~jnp.isfinite(f.slopes(edge))
        on_steep_entry = rows.join(rows.general(side != side), is_steep)
        side = jnp.where(on_steep_entry, 0, side)
    face = face_of(rows, side)
    weights, magnitudes = jnp.where(face.held, 1 / softness(model), 0), abs(rows)
    x, y = pin(rows, face, guess.x), jnp.where(face.held, guess.y, face.value)

    # Rounding reaches an entry from its neighbours in `H` and in the held rows, unless its own
    # curvature holds it.
    steady = jnp.abs(model.q) + magnitudes.adjoint(jnp.abs(guess.y))
    coupling, row_sums = jax.vmap(abs(model.H).times)(jnp.stack([jnp.abs(guess.x), 1 + 0 * x]))
    forces, by_hessian = steady + coupling, jnp.fmax(jnp.abs(guess.x), coupling / row_sums)
    links = magnitudes.A.scaled(rows.general(face.held).astype(x.dtype), jnp.ones_like(x))
    borrowed, nearby, steady = _spread(links, jnp.stack([by_hessian, forces, steady]))
    borrowed = jnp.fmin(forces / model.curvature, borrowed)
    size, factor = jnp.abs(guess.x) + borrowed, factorise(model, weights)
    equations = Equations(
        stationarity=lambda x, y: gradient(x) + rows.adjoint(y),
        target=face.value,
        gradient_terms=forces + eps**0.5 * nearby,
        row_terms=magnitudes.apply(size) + jnp.abs(face.value),
    )
    if f is not None:
        equations = _in_logarithms(equations, is_steep, edge, f.centre)
    last = refine(model, factor, equations, x, y)

    # Signs and bounds on `x` are made to hold, so that a wrong guess shows in what is left.
    lower, upper = (jnp.where(face.held, face.value, end) for end in (face.lower, face.upper))
    is_rounding = jnp.abs(last.x) <= ROUNDING * eps * size
    x = jnp.where(is_rounding if f is None else is_rounding & ~is_steep, 0, last.x)
    x = confine(rows, x, lower, upper)
    typical = reductions.geometric_mean(jnp.abs(model.q) + abs(model.H).times(jnp.abs(x)))
    is_zero = jnp.abs(last.y) <= ROUNDING * eps * typical
    y = jnp.where(face.held, jnp.clip(jnp.where(is_zero, 0, last.y), face.lower, face.upper), y)
    if f is not None:  # the bound takes up the slope of an entry that is too near it to go on
        left = equations.stationarity(x, y) - gradient(x) - rows.adjoint(y)
        on_bound = on_steep_entry & (guess.side != 0)
        count = sum(rows.by_entry(on_bound.astype(x.dtype)), 0 * x)
        y += jnp.where(on_bound, rows.join(rows.general(y), left / count), 0)

    floor, r = ROUNDING * eps / default_tol(x), rows.apply(x)  # so that such rounding passes
    nearest, bound = jnp.clip(r, lower, upper), magnitudes.A.adjoint(rows.general(weights)) > 0
    extent = jnp.abs(x) + floor * borrowed
    terms = magnitudes.apply(extent) + jnp.abs(nearest)
    # A multiplier that should be 0 only shrinks, so the forces at `guess` count too.
    forces = jnp.abs(model.q) + floor * jnp.where(bound, nearby, forces)
    forces += magnitudes.adjoint(jnp.abs(y))
    forces += abs(model.H).times(extent)
    primal, dual = reductions.peaks(
        tree.ratio(r - nearest, terms), tree.ratio(gradient(x) + rows.adjoint(y), forces)
    )
    step = jnp.maximum(
        jnp.abs(last.dx) * _undamping(model, weights, last),
        _hidden_step(model, factor, last, steady, wanted=jnp.maximum(primal, dual) <= eps**NEAR),
    )
    step = step if f is None else step * jnp.where(is_steep, (x - edge) / (f.centre - edge), 1)
    step = jnp.where((step <= ROUNDING * eps * size) | (size == 0), 0, step)
    error = jnp.maximum(jnp.maximum(primal, dual), tree.max_abs(tree.ratio(step, size)) ** 2)
    answer = Answer(
        x=x, y=y, side=side, error=jnp.where(factor.damping > 0, 1, error), newton_step=step
    )
    return answer, last


def _nearest_bound(rows: Rows, x: Array) -> Array:
    """For each entry; or the entry itself, if it has none."""
    lower, upper = entry_bounds(rows, x)
    nearest = jnp.where(x - lower <= upper - x, lower, upper)
    return jnp.where(jnp.isfinite(nearest), nearest, x)


def _in_logarithms(equations: Equations, is_steep: Array, edge: Array, centre: Array) -> Equations:
    """Newton's step in the logarithm of the distance from a steep `edge`, exact for `x log x`."""
    least = jnp.finfo(edge.dtype).tiny ** 0.5  # so that the curvature does not overflow
    inward = jnp.sign(centre - edge)

    def move(x: Array, dx: Array) -> Array:
        distance = jnp.abs(x - edge) * jnp.exp(dx / (centre - edge))
        return jnp.where(is_steep, edge + inward * jnp.maximum(distance, least), x + dx)

    def stationarity(x: Array, y: Array) -> Array:
        slope = equations.stationarity(x, y)
        return jnp.where(is_steep & (jnp.abs(x - edge) <= least) & (slope * inward > 0), 0, slope)

    return equations._replace(stationarity=stationarity, move=move)


def _spread(magnitudes: Entries, sizes: Array) -> Array:
    """Each entry's size, raised to the mean of those that it is linked to by a few rows."""
    links = jax.vmap(lambda v: magnitudes.adjoint(magnitudes.times(v)))
    total = links(jnp.ones_like(sizes))
    return control.fori_loop(0, _LINKS, lambda _, v: jnp.fmax(v, links(v) / total), sizes)


def _undamping(model: Program, weights: Array, last: Refined) -> Array:
    """The Newton step over the last correction, which was damped; 0 along a flat direction."""
    curvature, damped = _curvature(model, weights, last.dx, last.dx * last.rhs)
    return jnp.where(curvature > 0, jnp.abs(damped) / curvature, 0)


def _hidden_step(
    model: Program, factor: Factor, last: Refined, forces: Array, wanted: Array
) -> Array:
    """How far the rounding of `Hx` may leave `x` from a solution, along the flattest direction.

    If that has no curvature, the solutions are not unique if it is level, and else there are none.
    """
    slope, weights, eps = model.q + model.rows.adjoint(last.y), factor.weights, tree.eps(last.x)
    metric = model.curvature + model.sizes.weight
    amplify = lambda _, v: tree.normalised(solve(model, factor, metric * v, 0 * weights)[0])
    # The last correction leans that way already, unless the gradient has rounded to 0.
    start = tree.normalised(last.dx) + eps**0.5 * tree.normalised(slope / metric)
    d = control.fori_loop(0, wanted * _INVERSE_ITERATIONS, amplify, start)
    noise = eps * abs(model.H).times(jnp.abs(last.x))
    curvature, rise, terms, blur, diagonal = _curvature(
        model, weights, d, d * slope, jnp.abs(d) * forces, jnp.abs(d) * noise, metric * d**2
    )
    # Far out, that rounding reaches the multipliers too, and so could be any slope.
    largest_cost = tree.max_abs(model.q)
    drowned = jnp.where(largest_cost > 0, blur / largest_cost, 0)
    tilt = jnp.maximum(tree.ratio(jnp.abs(rise), terms), drowned)
    is_level = tilt <= eps**0.5  # `d` may be that far off the flat
    # The factor's damping cannot part a direction of less curvature from a flat one.
    maybe_flat = jnp.where(curvature <= eps**0.5 * diagonal, drowned * jnp.abs(last.x), 0)
    curved = jnp.maximum(jnp.abs(d) * blur / curvature, maybe_flat)
    return jnp.where(
        curvature > 0, curved, jnp.where(is_level, 0, jnp.sqrt(tilt) * jnp.abs(last.x))
    )


def _curvature(model: Program, weights: Array, d: Array, *others: Array) -> list[Array]:
    """Along `d`, with that of the held rows, or 0 if it is rounding; then the sums of `others`."""
    own, push, diagonal, *sums = reductions.sums(
        d * model.H.times(d),
        weights * model.rows.apply(d) ** 2,
        (model.curvature + model.sizes.weight) * d**2,
        *others,
    )
    eps = tree.eps(d)
    return [
        jnp.where(jnp.abs(own) + eps**0.5 * push > ROUNDING * eps * diagonal, own + push, 0),
        *sums,
    ]
