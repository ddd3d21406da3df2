"""The threshold behind the simplex and the L1 ball, found without sorting.

`excess(τ) = Σ max(x − τ, 0) − total` is convex and piecewise linear, so Newton's method from the
left ends on its root. A step divides `excess × slope` by at least 4, so no input needs more than
about `(3 log₂ n + mantissa bits) / 2` passes. Five to ten are usual.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox._jax.modes import plain_modes
from jaxprox.base import tree
from jaxprox.base.loop import iterate


class _Search(NamedTuple):
    # The threshold is `high + low`: one float cannot hold it when the entries dwarf the total.
    high: Array
    low: Array
    above: Array  # how many entries were above the previous threshold
    unfinished: Array


def two_sum(a: Array, b: Array) -> tuple[Array, Array]:
    """`a + b` rounded, and exactly what the rounding lost."""
    total = a + b
    rounded_b = total - a
    return total, (a - (total - rounded_b)) + (b - rounded_b)


def above_threshold(x: Array, total: Any) -> tuple[Array, Array]:
    """`(max(x − τ, 0), τ)`, where the first sums to `total`: the projection on the simplex.

    `x` is a real vector that is not empty, and `total` is finite and non-negative. Both results
    have derivatives of every order.
    """
    return _above_threshold(x, jnp.asarray(total, x.dtype))


def project_l1(x: Array, radius: Any) -> tuple[Array, Array]:
    """The projection of a real or complex vector on `‖x‖₁ ≤ radius`, and its threshold.

    The threshold is 0 inside the ball. `radius` is in `[0, inf]`.
    """
    size = jnp.abs(x)
    radius = jnp.asarray(radius, size.dtype)
    inside = (jnp.sum(size) <= radius) & (radius > 0)
    kept, threshold = above_threshold(size, jnp.where(inside, 0, radius))
    direction = tree.ratio(x, size) if jnp.iscomplexobj(x) else jnp.sign(x)
    return jnp.where(inside, x, direction * kept + 0), jnp.where(inside, 0, threshold)


def _search(x: Array, total: Array) -> tuple[Array, Array]:
    """`(x − τ, τ)`"""
    precision = jnp.finfo(x.dtype)

    def newton(s: _Search) -> _Search:
        gap = (x - s.high) - s.low
        excess = jnp.sum(jnp.maximum(gap, 0)) - total
        count = jnp.sum((gap > 0).astype(x.dtype))
        high, low = two_sum(s.high, s.low + excess / jnp.maximum(count, 1))
        return _Search(high, low, count, (count != s.above) & (abs(excess) > precision.eps * total))

    start = _Search(jnp.max(x), -total, jnp.zeros_like(total), jnp.array(True))
    passes = (3 * x.size.bit_length() + precision.nmant) // 2 + 4
    end, _ = iterate(newton, start, lambda s: s.unfinished, passes)
    return (x - end.high) - end.low, end.high + end.low


@jax.custom_jvp
def _above_threshold(x: Array, total: Array) -> tuple[Array, Array]:
    gap, threshold = _search(x, total)
    return jnp.maximum(gap, 0), threshold


@_above_threshold.defjvp
@plain_modes
def _(primals: Any, tangents: Any) -> tuple[Any, Any]:
    (x, total), (dx, dtotal) = primals, tangents
    kept, threshold = _above_threshold(x, total)
    # With a total of 0 nothing is kept, but the largest entries are the first to gain.
    gaining = jnp.where(total > 0, kept > 0, x == jnp.max(x)).astype(x.dtype)
    weights = gaining / jnp.sum(gaining)
    mean = jnp.sum(weights * dx)
    dkept = (kept > 0) * (dx - mean) + weights * dtotal
    return (kept, threshold), (dkept, mean - dtotal / jnp.sum(gaining))
