"""Signs that there is no solution: rays on which the objective falls, and sets that are apart."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprox.base import tree
from jaxprox.base.tree import Tree
from jaxprox.core.expansion import Expansion
from jaxprox.core.loss import LinearLoss
from jaxprox.core.problem import Problem
from jaxprox.core.splitting import Splitting
from jaxprox.core.tolerances import FLAT, ROUNDING
from jaxprox.linalg import reductions
from jaxprox.linalg.hessian import Field
from jaxprox.linalg.row_norms import row_norms

# `eps^−_FAR` times a size counts as infinite. With ½ or more, rounding would hide any certificate.
_FAR = 0.35
_SECOND_PROBE = 0.7  # times the first. It is no power of 2, so its product rounds differently
_OVERSHOOT = 10  # the sets are seen from so many times further, where the normals cancel better


class Drift(NamedTuple):
    """What the line from `x0` to `x` shows. Only `unbounded` ends a solve; the other refuses."""

    on_flat_ray: Array  # `x` has grown along a flat direction, and is at no minimum on it
    unbounded: Array  # and no curvature would stop it for a hundred times as far


class Line(NamedTuple):
    """`x − x0` in the directions that are free, as `length · direction`."""

    direction: Array
    length: Array

    @property
    def probes(self) -> Array:
        """Two multiples, which round differently in case the slope has rounded to 0 by luck."""
        return np.array([[1], [_SECOND_PROBE]], self.direction.dtype) * self.direction[None]

    def products(self, hessian: Field) -> Array:
        """With the `probes`, one at a time: a batch of two is slower, and takes more memory."""
        return jax.lax.map(hessian, self.probes)


def as_line(displacement: Array, largest_entry: Array) -> Line:
    length = tree.or_one(largest_entry)
    return Line(direction=displacement * (1 / length), length=length)


def along_line(
    line: Line,
    *,
    products: Array,
    hessian_of_g: Field,
    diagonal: Array,
    descent: Array,
    noise: Array,
    start: Array,
    tol: Array,
) -> Drift:
    """Take Newton's step along the line from `x0` to `x`, in lengths of that line.

    Far out on a ray the gradient's terms are so large that rounding would excuse any slope. Along
    the ray itself the slope still shows.

    Args:
        line: from `as_line`.
        products: of the Hessian of `f` with its `probes`.
        hessian_of_g: the product with that of `g`, or with a penalty for its constraints.
        diagonal: of the Hessian of `f`.
        descent: minus the gradient of `f + g`.
        noise: its rounding.
        start: `x0`.
        tol: the error that passes.
    """
    (v, length), eps = line, tree.eps(line.direction)
    of_f, again, of_g, slope, rounding, by_diagonal, at_start = reductions.sums(
        v * products[0],
        v * products[1] * (1 / _SECOND_PROBE),
        v * hessian_of_g(v),
        v * descent / length,
        jnp.abs(v * noise) / length,
        diagonal * v**2,
        diagonal * (start / length) ** 2 * (v != 0),
    )
    # That of `g` is a difference of terms as large as the diagonal, and has their rounding.
    negligible = FLAT * eps * by_diagonal
    curvature = jnp.abs(of_f) + jnp.maximum(jnp.abs(of_g) - negligible, 0)
    flat_and_grown = (curvature < eps**0.5 * by_diagonal) & (by_diagonal > at_start)
    step = (jnp.abs(slope) + rounding + jnp.abs(of_f - again)) / curvature
    # At a solution, rounding may leave `√tol` of an entry's size, which is about twice its value.
    on_flat_ray = flat_and_grown & (step > 2 * jnp.sqrt(tol))
    falls_straight = (curvature <= negligible) & (slope > 100 * curvature)
    # So far out, all else about `x` is lost in rounding, and so is the sign of the slope.
    beyond_precision = curvature <= eps**1.5 * by_diagonal
    # A line search may stop where a part of `x` that is within the ray's rounding bends the line.
    # That is no minimum of `f`, though no other test can see that part's gradient.
    bent_by_rounding = (curvature <= (ROUNDING * eps) ** 2 * by_diagonal) & (slope != 0)
    return Drift(
        on_flat_ray=on_flat_ray | (flat_and_grown & bent_by_rounding),
        unbounded=on_flat_ray & (falls_straight | beyond_precision),
    )


def proves_infeasible(margin: Array, imbalance: Array, eps: float) -> Array:
    """Farkas' lemma, with both figures relative to the size of `x`.

    If normals to the sets add up to `imbalance`, and their half-spaces exclude `x` by `margin` in
    sum, then any common point `p` has `⟨imbalance, x − p⟩ ≥ margin`. So `p` is very far away.
    """
    return margin > eps**-_FAR * (imbalance + eps)


def certifies_infeasible(parts: Splitting, point: Tree, y: Array) -> Array:
    """Whether multipliers, which grow without bound if the sets do not meet, prove as much.

    `point` and the flat `y` are in the units of `parts`.
    """
    (x, as_point), eps = tree.ravel_real(point), tree.eps(point)
    forward, backward = parts.flat_maps(point)
    as_rows, zero = tree.ravel_real(parts.image(point))[1], jnp.zeros((), x.dtype)
    # A prox of step 0 projects on the domain, so what it takes off is a normal.
    normal_at = lambda v: tree.ravel_real(parts.dual_prox(as_rows(v), zero))[0]

    # Only the rows in conflict set the scale, so that a large entry elsewhere hides nothing.
    image, direction = forward(x), tree.normalised(y)
    length = jnp.sum(jnp.abs(direction) * row_norms(forward, x)) + tree.max_abs(normal_at(image))
    far = _OVERSHOOT * eps**-_FAR
    push = far * length * direction
    normal = normal_at(image + push)
    pull = backward(normal)
    direct = x - pull - tree.ravel_real(parts.direct_prox(as_point(x - pull), zero))[0]

    normal, push, direct, imbalance = (v / length for v in (normal, push, direct, pull + direct))
    leading = jnp.where(jnp.abs(normal) >= tree.max_abs(normal) / 2, normal, 0)
    columns, terms = jax.vmap(partial(row_norms, backward))(jnp.stack([jnp.ones_like(y), leading]))
    # Bad units can make an entry's share look negligible, so it must also cancel in its own terms.
    cancels = jnp.all((terms == 0) | (jnp.abs(imbalance) <= terms / 2))
    sizes = jnp.abs(x) / length + jnp.where(columns > 0, 1 / columns, 1)
    margin, excess = reductions.sums(direct * imbalance, jnp.abs(imbalance) * sizes)
    margin += jnp.sum(normal * (normal - push)) - ROUNDING * eps * far**2
    return cancels & proves_infeasible(margin, excess, eps)


def certifies_unbounded(
    problem: Problem, parts: Splitting, point: Tree, f: Expansion, diagonal: Array, step: Array
) -> Array:
    """Whether `f + g` falls without end on a ray that stays in the sets, to rounding.

    The ray is that of `x` if the steps have grown, and that of the `step` if they could not.

    Args:
        problem: in the user's units.
        parts: the terms of its `g`.
        point: `x`, in their units.
        f: the expansion there.
        diagonal: that of its Hessian.
        step: a prox-gradient step from `x`.
    """
    # Such a loss is bounded below, and a `g` with no value cannot be shown to fall.
    if isinstance(problem.fun, LinearLoss) or not problem.prox._has_value:
        return jnp.array(False)
    (x, as_point), eps = tree.ravel_real(point), tree.eps(point)
    far, zero = float(jnp.finfo(x.dtype).max) ** 0.4, jnp.zeros((), x.dtype)  # its square is finite
    grad = f.grad
    if problem._quadratic:  # on a flat ray it has the slope that it has at 0, free of `Hx`
        grad = tree.ravel_real(parts.smooth(problem)._evaluate(tree.zeros_like(point)).grad)[0]

    def falls(direction: Array) -> Array:
        ray = tree.normalised(direction)
        end = as_point(x + far * ray)
        outside = (
            tree.sub(end, parts.direct_prox(end, zero)),
            parts.dual_prox(parts.image(end), zero),
        )
        mean_slope = lambda fn: (fn(parts.outward(end)) - fn(parts.outward(point))) / far
        slope, terms, curvature, gain = reductions.sums(
            grad * ray,
            jnp.abs(grad * ray),
            f.product(ray) * ray,
            jnp.where((diagonal > 0) & (ray != 0), grad / diagonal * grad, 0),
        )
        slope = slope if problem._quadratic else jnp.maximum(slope, mean_slope(problem._f))
        straight = curvature <= FLAT * eps * tree.max_abs(diagonal)
        inside = tree.max_abs(outside) <= ROUNDING * eps * far
        # The ray may be off by eps, and so may climb by that fraction of any other slope.
        least = eps**_FAR * terms + ROUNDING * eps * tree.max_abs(grad)
        # A share in the entries that curve can be too small to bend the ray, and still tilt it.
        least += 2 * jnp.sqrt(jnp.abs(curvature)) * jnp.sqrt(gain)
        return straight & inside & (slope + mean_slope(problem._g) < -least)

    rays = jnp.stack([x, step])
    return jnp.any(jax.vmap(falls)(rays) if len(x) < reductions.LONG else jax.lax.map(falls, rays))
