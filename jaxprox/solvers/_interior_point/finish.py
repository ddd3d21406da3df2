"""Solve on a guess at the active set, and rate the answer, so that the best one can be kept."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox._jax import control
from jaxprox.base import tree
from jaxprox.core.tolerances import ROUNDING, default_tol
from jaxprox.linalg import reductions
from jaxprox.linalg.linear_maps import dot
from jaxprox.solvers._interior_point.newton import Program, Refined, factorise, solve, solve_on_rows
from jaxprox.solvers._interior_point.rows import Rows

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


def finish(
    model: Program, guess: Answer, gradient: Callable[[Array], Array]
) -> tuple[Answer, Array]:
    """The nearest point to `guess` at which its active set is stationary, and the last move."""
    rows, eps, face = model.rows, tree.eps(guess.x), face_of(model.rows, guess.side)
    weights, magnitudes = jnp.where(face.held, 1 / model.softness, 0), jnp.abs(rows.A)
    x, y = pin(rows, face, guess.x), jnp.where(face.held, guess.y, face.value)

    # Rounding reaches an entry from its neighbours, unless its own curvature holds it.
    steady = jnp.abs(model.q) + rows.adjoint(jnp.abs(guess.y), magnitudes)
    forces = steady + dot(jnp.abs(model.H), jnp.abs(guess.x))
    borrowed, nearby, steady = _spread(magnitudes, jnp.stack([jnp.abs(guess.x), forces, steady]))
    borrowed = jnp.fmin(forces / model.curvature, borrowed)
    size, (factor, saddle) = jnp.abs(guess.x) + borrowed, factorise(model, weights)
    last = solve_on_rows(rows, weights, factor, gradient, face.value, (x, y), size)

    # Signs and bounds on `x` are made to hold, so that a wrong guess shows in what is left.
    lower, upper = (jnp.where(face.held, face.value, end) for end in (face.lower, face.upper))
    x = confine(rows, jnp.where(jnp.abs(last.x) <= ROUNDING * eps * size, 0, last.x), lower, upper)
    typical = reductions.geometric_mean(jnp.abs(model.q) + dot(jnp.abs(model.H), jnp.abs(x)))
    is_zero = jnp.abs(last.y) <= ROUNDING * eps * typical
    y = jnp.where(face.held, jnp.clip(jnp.where(is_zero, 0, last.y), face.lower, face.upper), y)

    floor, r = ROUNDING * eps / default_tol(x), rows.apply(x)  # so that such rounding passes
    nearest, bound = jnp.clip(r, lower, upper), dot(rows.dense(weights), magnitudes) > 0
    extent = jnp.abs(x) + floor * borrowed
    terms = rows.apply(extent, magnitudes) + jnp.abs(nearest)
    # A multiplier that should be 0 only shrinks, so the forces at `guess` count too.
    forces = jnp.abs(model.q) + floor * jnp.where(bound, nearby, forces)
    forces += rows.adjoint(jnp.abs(y), magnitudes)
    forces += dot(jnp.abs(model.H), extent)
    primal, dual = reductions.peaks(
        tree.ratio(r - nearest, terms), tree.ratio(gradient(x) + rows.adjoint(y), forces)
    )
    step = jnp.maximum(
        jnp.abs(last.dx) * _undamping(model, weights, last),
        _hidden_step(model, weights, factor, last, steady),
    )
    step = jnp.where(step <= ROUNDING * eps * size, 0, step)
    error = jnp.maximum(jnp.maximum(primal, dual), tree.max_abs(tree.ratio(step, size)) ** 2)
    answer = Answer(x=x, y=y, side=guess.side, error=jnp.where(saddle, 1, error), newton_step=step)
    return answer, last.dx


def _spread(magnitudes: Array, sizes: Array) -> Array:
    """Each entry's size, raised to the mean of those that it is linked to by a few rows."""
    links = lambda v: dot(dot(v, magnitudes.T), magnitudes)
    total = links(jnp.ones_like(sizes))
    return control.fori_loop(0, _LINKS, lambda _, v: jnp.fmax(v, links(v) / total), sizes)


def _undamping(model: Program, weights: Array, last: Refined) -> Array:
    """The Newton step over the last correction, which was damped; 0 along a flat direction."""
    curvature, damped = _curvature(model, weights, last.dx, last.dx * last.rhs)
    return jnp.where(curvature > 0, jnp.abs(damped) / curvature, 0)


def _hidden_step(
    model: Program, weights: Array, factor: Array, last: Refined, forces: Array
) -> Array:
    """How far the rounding of `Hx` may leave `x` from a solution, along the flattest direction.

    If that has no curvature, the solutions are not unique if it is level, and else there are none.
    """
    slope, eps = model.q + model.rows.adjoint(last.y), tree.eps(factor)
    metric = model.curvature + model.sizes.weight
    amplify = lambda _, v: tree.normalised(solve(factor, metric * v))
    # The last correction leans that way already, unless the gradient has rounded to 0.
    start = tree.normalised(last.dx) + eps**0.5 * tree.normalised(slope / metric)
    d = control.fori_loop(0, _INVERSE_ITERATIONS, amplify, start)
    noise = eps * dot(jnp.abs(model.H), jnp.abs(last.x))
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
        d * dot(model.H, d),
        weights * model.rows.apply(d) ** 2,
        (model.curvature + model.sizes.weight) * d**2,
        *others,
    )
    eps = tree.eps(d)
    return [jnp.where(own + eps**0.5 * push > ROUNDING * eps * diagonal, own + push, 0), *sums]
