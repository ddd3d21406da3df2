"""Proof that the constraints have no point in common, by Farkas' lemma.

If normals to the sets add up to `imbalance`, and their half-spaces exclude `x` by `margin` in sum,
then any common point `p` has `⟨imbalance, x − p⟩ ≥ margin`. That must put it very far away.
"""

import jax.numpy as jnp
from jax import Array

from jaxprox.base import tree
from jaxprox.base.tree import Tree
from jaxprox.core.splitting import Splitting
from jaxprox.linalg import reductions
from jaxprox.linalg.row_norms import row_norms
from jaxprox.stopping.newton_step import ROUNDING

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
    reach = jnp.abs(x) / length + jnp.where(columns > 0, 1 / columns, 1)
    margin, excess = reductions.sums(direct * imbalance, jnp.abs(imbalance) * reach)
    margin += jnp.sum(normal * (normal - push)) - ROUNDING * eps * far**2
    return is_infeasible(margin, excess, eps)
