"""How far a point is from optimal, free of the units of `x` and the scale and offset of `f`.

The residual is `‖∇f + s‖ / size`. `s` is the subgradient that one prox step supplies, and `size`
is that of the terms that cancel: `∇f` itself, and those inside it, found by probing the Hessian.
The step is `‖x‖ / size`, so the verdict does not depend on how a solver got to `x`.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox.base import tree
from jaxprox.base.tree import Tree
from jaxprox.core.loss import LinearLoss, Point
from jaxprox.core.operator import is_whole
from jaxprox.core.problem import Problem
from jaxprox.core.solver import Certificate
from jaxprox.core.splitting import Splitting
from jaxprox.linalg import reductions
from jaxprox.steps._initial import first_step, step_of_g

_PROBE = 2.0**-8  # beside ‖x‖
_DISAGREEMENT = 16  # between two probes, beyond which the larger is not believed
_ENTRY_WEIGHT = 0.01
_FAR = 0.35  # `eps^−_FAR` times ‖x‖ is out of reach


def certify(
    problem: Problem,
    x: Tree,
    step: Array,
    floor: Any = 0.0,
    dual: tuple[Splitting, list[Tree]] | None = None,
) -> Certificate:
    """The residual at `x`.

    Args:
        problem: what to measure against.
        x: the point.
        step: a solver's step, for where `x` and `f` give no scale, and for a non-convex `g`.
        floor: stands in for `‖x‖` when that is smaller, as a solution at 0 has no size of its own.
        dual: the terms of `g` and their multipliers, from a splitting method.
    """
    parts, y = dual or (Splitting(problem.prox, [], []), [])
    eps, norm = tree.eps(x), reductions.norms(x)[0]
    whole = is_whole(problem.prox, x)
    length = jnp.maximum(norm, floor)
    if not whole and problem.fun is not None:
        length = jnp.maximum(length, _size_of_zero(problem, x, norm, step))
    typical = length / math.sqrt(max(tree.size(x), 1))
    magnitude = jax.tree.map(lambda v: jnp.abs(v) + tree.cast_leaf(0.1 * typical, v), x)
    point, inside = _cancelling_terms(problem, x, magnitude, jnp.where(norm > 0, length / norm, 0))
    terms = jax.tree.map(lambda t, d: jnp.maximum(t, jnp.abs(d)), inside, point.grad)
    size, bulk = reductions.norms(terms, inside)
    if y:
        size = jnp.maximum(size, tree.norm(y).astype(size.dtype))

    given = jnp.where((step > 0) & (step < jnp.inf), step, 1).astype(norm.dtype)
    # With no gradient to set the scale, a long step shows what a short one hides.
    longest = given * eps ** (-0.2 if y else -0.5)
    if problem.fun is None:
        longest = jnp.fmax(longest, step_of_g(problem, x))
    step = jnp.where(size > 0, length / size, longest)
    if problem.fun is None:
        step = jnp.minimum(step, longest)
    step = jnp.where((length > 0) & (step < jnp.inf), step, given * eps**0.25)
    if not problem.prox._convex:  # its fixed points at one step are not those at a longer one
        step = jnp.minimum(step, given)

    w = tree.scale(step, y)
    pull = tree.add_scaled(parts.adjoint(w, x), step, point.grad)
    v = tree.sub(x, pull)
    z = tree.cast(parts.direct._prox(v, step), x)
    image = parts.image(x)
    # `x − z` would be 0 if the step were lost to rounding; this is not.
    errors = [tree.add(pull, tree.sub(v, z)), tree.sub(image, parts.prox(tree.add(w, image), step))]
    unit = step * size
    if problem.fun is None or problem.prox._convex:
        unit = jnp.maximum(unit, length)
    unit = jnp.where(unit > 0, unit, length)
    relative = jax.tree.map(lambda e: jnp.where(e == 0, 0, jnp.abs(e) / unit), errors)
    residual = jnp.sqrt(tree.squared_norm(relative))
    if not y and whole and problem.prox._convex:
        untouched = jax.tree.map(jnp.equal, v, z)
        by_entry = _residual_by_entry(problem, point, terms, bulk, magnitude, untouched)
        residual = jnp.maximum(residual, _ENTRY_WEIGHT * by_entry)
    residual = jnp.where(jnp.isfinite(point.value), residual, jnp.nan)
    infeasible = bool(y) and problem.prox._constrains and _rules_out(parts, x, y)
    residual = residual.astype(norm.dtype)
    steps = jnp.full_like(tree.ravel_real(x)[0], step)
    return Certificate(
        residual,
        point.value,
        steps,
        residual * jnp.where(norm <= floor / eps**0.3, eps, 1),
        infeasible=infeasible,
    )


def _size_of_zero(problem: Problem, x: Tree, norm: Array, step: Array) -> Array:
    """A length for an `x` that is only the rounding of a step, as no inexact prox gives exact 0."""
    origin = problem._evaluate(tree.zeros_like(x))
    move = jnp.minimum(step, first_step(problem, origin)) * tree.norm(origin.grad)
    return jnp.where(norm <= tree.eps(x) ** 0.75 * move, move, 0).astype(norm.dtype)


def is_infeasible(margin: Array, imbalance: Array, eps: float) -> Array:
    """Whether normals to the sets rule out a common point. Lengths are relative to that of `x`.

    If the normals add up to `imbalance`, and their half-spaces exclude `x` by `margin` in sum, any
    common point is at least `margin / imbalance` away (Farkas). That must be very far.
    """
    return margin > eps**-_FAR * (imbalance + eps)


def _rules_out(parts: Splitting, x: Tree, y: list[Tree]) -> Array:
    """Whether multipliers, which grow without bound if the sets do not meet, prove as much."""
    zero, image, eps = jnp.zeros((), tree.real_dtype(x)), parts.image(x), tree.eps(x)
    # A prox of step 0 projects on the domain.
    length, far = tree.norm((x, parts.dual_prox(image, zero))), 10 * eps**-_FAR
    v = tree.add_scaled(image, tree.ratio(far * length, tree.norm(y)), y)
    nearest = parts.prox(v, zero)
    u = tree.sub(x, parts.adjoint(tree.sub(v, nearest), x))
    z = tree.cast(parts.direct._prox(u, zero), x)
    normals, gaps = (
        tree.scale(1 / length, tree.sub(a, (z, nearest))) for a in ((u, v), (x, image))
    )
    margin = tree.vdot(normals, gaps) - 8 * eps * far**2
    return is_infeasible(margin, tree.norm(gaps[0]), eps)


def _cancelling_terms(
    problem: Problem, x: Tree, magnitude: Tree, stretch: Array
) -> tuple[Point, Tree]:
    """`f` at `x`, and for each entry of its gradient the size of the terms that add up to it.

    A long probe moves away from 0 and a short one towards it, so one stays in the domain of `f`.
    An exponential would inflate the first and a kink the second, so each caps the other.
    """
    short = tree.eps(x) ** 0.55

    def displacements(v: Array, far: Array, u: Array, w: Array) -> Array:
        outward = _PROBE * jnp.where(v == 0, 1, jnp.sign(v)) * far * (0.25 + u)
        inward = -short * (tree.cast_leaf(stretch, v) * v) * (0.25 + w)
        return jnp.stack([v, v + outward, v + inward])

    probes = jax.tree.map(
        displacements, x, magnitude, tree.scatter_like(x), tree.scatter_like(x, 1)
    )
    points = lax.map(problem._evaluate, probes)
    point = jax.tree.map(lambda v: v[0], points)._replace(x=x)
    changes = [
        jax.tree.map(lambda d, i=i, by=by: jnp.abs(d[i] - d[0]) / by, points.grad)
        for i, by in ((1, _PROBE), (2, short))
    ]
    a, b = reductions.norms(*changes)
    b = jnp.where(stretch > 0, b, jnp.nan)  # from 0 there is no way inward
    caps = jnp.fmin(1, _DISAGREEMENT * b / a), jnp.fmin(1, _DISAGREEMENT * a / b)
    finite = lambda v: jnp.where(jnp.isfinite(v), v, 0)
    terms = jax.tree.map(
        lambda u, v: jnp.maximum(finite(u), finite(v)), *map(tree.scale, caps, changes)
    )
    if isinstance(problem.fun, LinearLoss):  # the samples' terms cancel too
        slope = problem.fun._slope(point.image)
        sample_terms = problem.fun.A.adjoint(slope * (tree.scatter_like(slope) - 0.5), x)
        terms = jax.tree.map(lambda t, s: jnp.maximum(t, jnp.abs(s)), terms, sample_terms)
    return point, terms


def _residual_by_entry(
    problem: Problem, point: Point, terms: Tree, bulk: Array, magnitude: Tree, untouched: Tree
) -> Array:
    """The same measure with a scale for each entry, so that a steep one cannot hide a flat one."""
    x, count = point.x, math.sqrt(max(tree.size(point.x), 1))
    least = tree.eps(x) ** 0.5 * bulk / count  # an entry flatter than this is rounding
    steps = jax.tree.map(
        lambda r, t: r / jnp.maximum(t, tree.cast_leaf(least, t)), magnitude, terms
    )
    steps = jax.tree.map(lambda t: jnp.where(jnp.isfinite(t), t, 0), steps)
    ahead = jax.tree.map(lambda v, t, d: v - t * d, x, steps, point.grad)
    if problem.prox._separable:
        z = problem._prox(ahead, steps)
    else:  # only an entry that the prox leaves alone can be judged alone
        z = jax.tree.map(jnp.where, untouched, ahead, x)
    errors = jax.tree.map(lambda v, u, r: jnp.where(r > 0, jnp.abs(v - u) / r, 0), x, z, magnitude)
    return jnp.sqrt(tree.squared_norm(errors)) / count
