"""How far a finished answer may be from a solution: its Newton step, and what rounding hides."""

import jax.numpy as jnp
from jax import Array

from jaxprox._jax import control
from jaxprox.base import tree
from jaxprox.core.tolerances import NEGLIGIBLE, ROUNDING
from jaxprox.linalg import reductions
from jaxprox.solvers._interior_point.newton import Factor, solve
from jaxprox.solvers._interior_point.program import Program
from jaxprox.solvers._interior_point.refinement import Refined

_INVERSE_ITERATIONS = 3  # each favours the flattest direction by the gap to the next


def newton_step(
    model: Program,
    factor: Factor,
    last: Refined,
    terms: Array,
    terms_without_hessian: Array,
    wanted: Array,
) -> Array:
    """The size of each entry, given the `terms` of the gradient. Unless `wanted`, it is rough."""
    return jnp.maximum(
        jnp.abs(last.dx) * _regularisation_ratio(model, factor.weights, last, terms),
        _rounding_error(model, factor, last, terms_without_hessian, wanted),
    )


def _regularisation_ratio(model: Program, weights: Array, last: Refined, terms: Array) -> Array:
    """About how many times `ρ` has shortened the last correction.

    Along a flat direction the correction counts only if it follows a slope, and not rounding.
    """
    curvature, gain, scale = _curvature_and_sums(
        model, weights, last.dx, last.dx * last.rhs, jnp.abs(last.dx) * terms
    )
    follows_slope = gain > tree.eps(terms) ** NEGLIGIBLE * scale
    return jnp.where(curvature > 0, jnp.abs(gain) / curvature, follows_slope)


def _rounding_error(
    model: Program, factor: Factor, last: Refined, gradient_terms: Array, wanted: Array
) -> Array:
    """How far the rounding of `Hx` may leave `x` from a solution, along the flattest direction.

    Inverse iteration finds that direction `d`. With neither curvature nor slope along it, the
    solutions are not unique. With a slope and no curvature, there is none on this active set.
    """
    slope, weights, eps = model.q + model.rows.adjoint(last.y), factor.weights, tree.eps(last.x)
    metric = model.curvature + model.sizes.weight
    amplify = lambda _, v: tree.normalised(solve(model, factor, metric * v, 0 * weights)[0])
    # The last correction is close to that direction, unless the gradient has rounded to 0.
    start = tree.normalised(last.dx) + eps**0.5 * tree.normalised(slope / metric)
    d = control.fori_loop(0, wanted * _INVERSE_ITERATIONS, amplify, start)
    noise = eps * abs(model.H).times(jnp.abs(last.x))
    curvature, slope_along_d, terms, slope_rounding, diagonal = _curvature_and_sums(
        model, weights, d, d * slope, jnp.abs(d) * gradient_terms, jnp.abs(d) * noise, metric * d**2
    )
    # Far out, that rounding reaches the multipliers too, and so could be any slope.
    largest_cost = tree.max_abs(model.q)
    relative_rounding = jnp.where(largest_cost > 0, slope_rounding / largest_cost, 0)
    relative_slope = jnp.maximum(tree.ratio(jnp.abs(slope_along_d), terms), relative_rounding)
    is_level = relative_slope <= eps**0.5  # allows for the error in the direction `d`
    # Curvature below the factor's regularisation cannot be told from 0.
    maybe_flat = jnp.where(curvature <= eps**0.5 * diagonal, relative_rounding * jnp.abs(last.x), 0)
    curved = jnp.maximum(jnp.abs(d) * slope_rounding / curvature, maybe_flat)
    return jnp.where(
        curvature > 0, curved, jnp.where(is_level, 0, jnp.sqrt(relative_slope) * jnp.abs(last.x))
    )


def _curvature_and_sums(model: Program, weights: Array, d: Array, *others: Array) -> list[Array]:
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
