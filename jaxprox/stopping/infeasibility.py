"""Proof that the constraints have no point in common, or that the objective has no lower bound.

The first is Farkas' lemma.

If normals to the sets add up to `imbalance`, and their half-spaces exclude `x` by `margin` in sum,
then any common point `p` has `⟨imbalance, x − p⟩ ≥ margin`. That must put it very far away.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.base import tree
from jaxprox.base.tree import Tree
from jaxprox.core.expansion import Expansion
from jaxprox.core.loss import LinearLoss
from jaxprox.core.problem import Problem
from jaxprox.core.splitting import Splitting
from jaxprox.linalg import reductions
from jaxprox.linalg.row_norms import row_norms
from jaxprox.stopping.newton_step import FLAT, ROUNDING

FAR = 0.35  # `eps^−FAR` times an entry's size is out of reach; from ½ on, rounding hides any proof
_OVERSHOOT = 10  # the sets are seen from so many times further, where the normals cancel better


def is_infeasible(margin: Array, imbalance: Array, eps: float) -> Array:
    """Whether the margin is a proof. Both are relative to the size of `x`."""
    return margin > eps**-FAR * (imbalance + eps)


def rules_out(parts: Splitting, point: Tree, y: Array, terms: Array) -> Array:
    """Whether multipliers, which grow without bound if the sets do not meet, prove as much.

    Args:
        parts: the terms of `g`.
        point: `x`, in their units.
        y: the multipliers, flat.
        terms: the size of the terms of each row of `Bx`.
    """
    (x, unravel), eps = tree.ravel_real(point), tree.eps(point)
    forward, backward = parts.flat_maps(point)
    rows, zero = tree.ravel_real(parts.image(point))[1], jnp.zeros((), x.dtype)
    # A prox of step 0 projects on the domain.
    normal_at = lambda v: tree.ravel_real(parts.dual_prox(rows(v), zero))[0]

    # Only the rows in conflict set the scale, so that a large entry elsewhere hides nothing.
    image, direction = forward(x), tree.normalised(y)
    length = jnp.sum(jnp.abs(direction) * terms) + tree.max_abs(normal_at(image))
    far = _OVERSHOOT * eps**-FAR
    push = far * length * direction
    normal = normal_at(image + push)
    pull = backward(normal)
    u = x - pull
    direct = u - tree.ravel_real(parts.direct_prox(unravel(u), zero))[0]

    normal, push, direct, imbalance = (v / length for v in (normal, push, direct, pull + direct))
    columns = row_norms(backward, jnp.ones_like(y))
    sizes = jnp.abs(x) / length + jnp.where(columns > 0, 1 / columns, 1)
    margin, excess = reductions.sums(direct * imbalance, jnp.abs(imbalance) * sizes)
    margin += jnp.sum(normal * (normal - push)) - ROUNDING * eps * far**2
    return is_infeasible(margin, excess, eps)


def falls_forever(
    problem: Problem, parts: Splitting, point: Tree, f: Expansion, steepest: Array, drift: Array
) -> Array:
    """Whether `f + g` falls without end on a ray that stays in the sets, to rounding.

    The ray is that of `x` if the steps have grown, and that of the `drift` if they could not.

    Args:
        problem: in the user's units.
        parts: the terms of its `g`.
        point: `x`, in their units.
        f: the expansion there.
        steepest: the largest curvature of `f`.
        drift: a prox-gradient step from `x`.
    """
    if isinstance(problem.fun, LinearLoss) or not problem.prox._has_value:
        return jnp.array(False)  # the first is bounded below, and the second may be
    (x, unravel), eps = tree.ravel_real(point), tree.eps(point)
    far, zero = float(jnp.finfo(x.dtype).max) ** 0.4, jnp.zeros((), x.dtype)
    grad = f.grad
    if problem._quadratic:  # on a flat ray it has the slope that it has at 0, free of `Hx`
        grad = tree.ravel_real(parts.smooth(problem)._evaluate(tree.zeros_like(point)).grad)[0]

    def falls(direction: Array) -> Array:
        ray = tree.normalised(direction)
        end = unravel(x + far * ray)
        outside = (
            tree.sub(end, parts.direct_prox(end, zero)),
            parts.dual_prox(parts.image(end), zero),
        )
        rise = lambda fn: (fn(parts.outward(end)) - fn(parts.outward(point))) / far
        slope, terms, curvature = reductions.sums(
            grad * ray, jnp.abs(grad * ray), f.product(ray) * ray
        )
        slope = slope if problem._quadratic else jnp.maximum(slope, rise(problem._f))
        straight = (curvature <= FLAT * eps * steepest) & (
            tree.max_abs(outside) <= ROUNDING * eps * far
        )
        # The ray may be off by eps, and so may climb by that fraction of any other slope.
        least = eps**FAR * terms + ROUNDING * eps * tree.max_abs(grad)
        return straight & (slope + rise(problem._g) < -least)

    return jnp.any(jax.vmap(falls)(jnp.stack([x, drift])))
