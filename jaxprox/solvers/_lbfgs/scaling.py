"""A diagonal to start the inverse Hessian from, learned from the steps alone.

For a convex quadratic `yᵢ²/sᵀy ≤ Hᵢᵢ`, so a sum of these over the latest pairs estimates the
diagonal. On a problem that is even already, its noise would spread clustered eigenvalues and double
the steps. So it is used only while it fits the pairs better than the identity does.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxprox.base import tree
from jaxprox.linalg import reductions

_DECAY = 0.9  # so that the sums span about as many pairs as the memory does
_SLOPE_WEIGHT = 0.1  # limits the step of an entry that has a slope, and only rounding in `y`
_EVIDENCE = 2  # a margin, as the diagonal has already seen the pair that tests it


class Scaling(NamedTuple):
    squares: Array  # the sum
    evidence: Array  # the log of how much better than the identity it has fitted lately
    metric: Array  # the diagonal that is in use, up to a factor
    factor: Array  # `sᵀy / yᵀ·metric⁻¹·y` of the newest pair; 0 before the first


def start_scaling(like: Array) -> Scaling:
    zero = jnp.zeros((), like.dtype)
    return Scaling(squares=0 * like, evidence=zero, metric=jnp.ones_like(like), factor=zero)


def rescale(
    old: Scaling, s: Array, y: Array, sy: Array, *, change: Array, slope: Array
) -> tuple[Scaling, Array]:
    """The scaling after the pair `(s, y)`, and whether that shows positive curvature.

    `change` is `y` before the held entries were set to 0, so that they learn their units too.
    `slope` is the gradient after the step.
    """
    s, y, change, slope = (v * lax.rsqrt(sy) for v in (s, y, change, slope))
    squares = _DECAY * old.squares + change**2
    diagonal = jnp.maximum(squares, (_SLOPE_WEIGHT * slope) ** 2)
    diagonal = jnp.where(diagonal > 0, diagonal, 1)
    ss, yy, scaled_ss, scaled_yy = reductions.sums(s * s, y * y, s * diagonal * s, y / diagonal * y)
    # The ratio of the squared cosines between `s` and `y` in the two metrics.
    fit = jnp.log(ss / scaled_ss * (yy / scaled_yy))
    evidence = _DECAY * old.evidence + fit
    in_use = evidence > _EVIDENCE
    ss, yy = jnp.where(in_use, scaled_ss, ss), jnp.where(in_use, scaled_yy, yy)
    curved = jnp.isfinite(fit) & (jnp.finfo(s.dtype).eps * jnp.sqrt(ss) * jnp.sqrt(yy) < 1)
    new = Scaling(
        squares=squares, evidence=evidence, metric=jnp.where(in_use, diagonal, 1), factor=1 / yy
    )
    return tree.where(curved, new, old), curved
