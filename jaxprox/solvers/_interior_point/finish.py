"""Solve on a guess at the active set, and rate the answer, so that the best one can be kept."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox._jax import control
from jaxprox.base import tree
from jaxprox.base.loop import iterate
from jaxprox.core.tolerances import ROUNDING, default_tol
from jaxprox.linalg import reductions
from jaxprox.solvers._interior_point.active_set import (
    ActiveSet,
    confine,
    face_of,
    pin,
    revised_side,
)
from jaxprox.solvers._interior_point.distance import newton_step
from jaxprox.solvers._interior_point.newton import dual_regularisation, factorise
from jaxprox.solvers._interior_point.program import Program
from jaxprox.solvers._interior_point.refinement import Equations, Refined, refine
from jaxprox.solvers._interior_point.steep_bounds import Smooth, steep_bounds

NEAR = 0.25  # an error of `eps` to this power is close enough to trust the active set
_ROUNDS = 3  # active sets to try in one step; each costs a factorisation
_LINKS = 3  # rows through which an entry at 0 may be reached by rounding


class Answer(NamedTuple):
    x: Array
    y: Array
    side: Array
    error: Array  # of its optimality conditions, in the solver's units
    newton_step: Array  # what is left of it, and what rounding may hide of it

    @property
    def is_near(self) -> Array:
        return self.error <= tree.eps(self.x) ** NEAR


class _Sizes(NamedTuple):
    """For each entry of the guess, what its rounding is relative to."""

    terms: Array  # of its gradient
    neighbours: Array  # the size of the entries that `H` and the held rows tie it to
    neighbour_terms: Array  # the terms of their gradients
    terms_without_hessian: Array  # likewise


class _Round(NamedTuple):
    best: Answer
    last: Refined
    side: Array  # the next guess
    going: Array


def finish(
    model: Program, guess: Answer, f: Smooth | None, wanted: Array
) -> tuple[Answer, Refined]:
    """The best answer on the active set of `guess` or a revision of it, and its last step.

    Where a row binds with a multiplier of 0, the central path never settles which side it is on.
    So rows that the answer violates are held, and those whose multiplier has the wrong sign are
    released, as in a primal-dual active set method (Hintermüller, Ito and Kunisch, 2002).
    Under `vmap` every problem comes here, and only those that are `wanted` are revised.
    """

    def revise(old: _Round) -> _Round:
        answer, last, side = _solve_on_face(model, guess._replace(side=old.side), f)
        better = (answer.error < old.best.error) | jnp.isinf(old.best.error)
        best, last = tree.where(better, (answer, last), (old.best, old.last))
        going = wanted & jnp.any(side != old.side) & (best.error > ROUNDING * tree.eps(guess.x))
        return _Round(best=best, last=last, side=side, going=going)

    x, y, infinity = guess.x, guess.y, jnp.full_like(guess.error, jnp.inf)
    unset = Refined(x=x, y=y, dx=x, dy=y, rhs=x, residual=infinity)
    first = _Round(
        best=guess._replace(error=infinity), last=unset, side=guess.side, going=jnp.array(True)
    )
    end, _ = iterate(revise, first, lambda carry: carry.going, _ROUNDS)
    return end.best, end.last


def _solve_on_face(
    model: Program, guess: Answer, f: Smooth | None
) -> tuple[Answer, Refined, Array]:
    """The stationary point nearest to `guess` on its active set, the last step, and new sides."""
    rows, eps = model.rows, tree.eps(guess.x)
    steep = None if f is None else steep_bounds(rows, guess.x, f)
    side = guess.side if steep is None else jnp.where(steep.of_rows(rows), 0, guess.side)
    face, gradient = face_of(rows, side), model.gradient if f is None else f.gradient
    sizes = _sizes(model, guess, face)
    size = jnp.abs(guess.x) + sizes.neighbours

    def stationarity(x: Array, y: Array) -> Array:
        slope = gradient(x) + rows.adjoint(y)
        return slope if steep is None else slope - steep.blocked(x, slope)

    equations = Equations(
        stationarity=stationarity,
        target=face.value,
        gradient_terms=sizes.terms + eps**0.5 * sizes.neighbour_terms,
        row_terms=abs(rows).apply(size) + jnp.abs(face.value),
        move=jnp.add if steep is None else steep.move,
    )
    factor = factorise(model, jnp.where(face.held, 1 / dual_regularisation(model), 0))
    start = pin(rows, face, guess.x), jnp.where(face.held, guess.y, face.value)
    last = refine(model, factor, equations, *start)

    # Signs and bounds on `x` are made to hold, so that a wrong guess shows in what is left.
    is_zero = jnp.abs(last.x) <= ROUNDING * eps * size
    is_zero = is_zero if steep is None else is_zero & ~steep.is_steep
    unclipped = jnp.where(is_zero, 0, last.x)
    x = confine(rows, unclipped, *face.row_range)
    typical = reductions.geometric_mean(jnp.abs(model.q) + abs(model.H).times(jnp.abs(x)))
    # With no `f`, `typical` is 0, and the rounding of a multiplier is relative to its guess.
    y_size = jnp.maximum(typical, jnp.abs(guess.y))
    y = jnp.where(jnp.abs(last.y) <= ROUNDING * eps * y_size, 0, last.y)
    allowed = ROUNDING * eps * equations.row_terms
    next_side = revised_side(face, guess.side, rows.apply(unclipped), y, allowed)
    y = jnp.where(face.held, jnp.clip(y, face.lower, face.upper), face.value)
    slope = gradient(x) + rows.adjoint(y)
    if steep is not None:  # the bounds take up the slope of an entry that can get no nearer
        blocked, on_bound = steep.blocked(x, slope), steep.of_rows(rows) & (guess.side != 0)
        count = sum(rows.on_entries(on_bound.astype(x.dtype)), 0 * x)
        y -= jnp.where(on_bound, rows.join(rows.general(y), blocked / count), 0)
        slope -= jnp.where(count > 0, blocked, 0)

    error = _backward_error(model, face, sizes, x, y, slope)
    terms = sizes.terms, sizes.terms_without_hessian
    step = newton_step(model, factor, last, *terms, wanted=error <= eps**NEAR)
    step = step if steep is None else step * steep.stretch(x)
    step = jnp.where((step <= ROUNDING * eps * size) | (size == 0), 0, step)
    error = jnp.maximum(error, tree.max_abs(tree.ratio(step, size)) ** 2)
    error = jnp.where(factor.damping > 0, 1, error)  # a saddle
    return Answer(x=x, y=y, side=side, error=error, newton_step=step), last, next_side


def _sizes(model: Program, guess: Answer, face: ActiveSet) -> _Sizes:
    rows, x = abs(model.rows), jnp.abs(guess.x)
    others = jnp.abs(model.q) + rows.adjoint(jnp.abs(guess.y))
    coupling, row_sums = jax.vmap(abs(model.H).times)(jnp.stack([x, jnp.ones_like(x)]))
    own = jnp.stack([jnp.fmax(x, coupling / row_sums), others + coupling, others])

    # Each is raised to the mean of the entries that a few held rows link it to.
    held = rows.A.scaled(rows.general(face.held).astype(x.dtype), jnp.ones_like(x))
    links = jax.vmap(lambda v: held.adjoint(held.times(v)))
    total = links(jnp.ones_like(own))
    spread = control.fori_loop(0, _LINKS, lambda _, v: jnp.fmax(v, links(v) / total), own)
    return _Sizes(
        terms=own[1],
        neighbours=jnp.fmin(own[1] / model.curvature, spread[0]),  # its curvature may hold it
        neighbour_terms=spread[1],
        terms_without_hessian=spread[2],
    )


def _backward_error(
    model: Program, face: ActiveSet, sizes: _Sizes, x: Array, y: Array, slope: Array
) -> Array:
    """The worst row, or entry of the `slope` of the Lagrangian, relative to its terms."""
    rows, r = abs(model.rows), model.rows.apply(x)
    floor = ROUNDING * tree.eps(x) / default_tol(x)  # so that the neighbours' rounding passes
    nearest, extent = jnp.clip(r, *face.row_range), jnp.abs(x) + floor * sizes.neighbours
    # A multiplier that should be 0 only shrinks, so the terms at the guess count too.
    in_held_row = rows.A.adjoint(rows.general(face.held).astype(x.dtype)) > 0
    terms = jnp.abs(model.q) + rows.adjoint(jnp.abs(y)) + abs(model.H).times(extent)
    terms += floor * jnp.where(in_held_row, sizes.neighbour_terms, sizes.terms)
    of_rows = tree.ratio(r - nearest, rows.apply(extent) + jnp.abs(nearest))
    return jnp.maximum(*reductions.peaks(of_rows, tree.ratio(slope, terms)))
