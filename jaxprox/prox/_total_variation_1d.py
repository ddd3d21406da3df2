"""The exact prox of `Σ λᵢ|z[i+1] − z[i]|`, by dynamic programming (Johnson, 2013).

The least cost of the first `k` entries, as a function of the last, has a piecewise linear
derivative whose knots lie in a double-ended queue. Each entry walks in from both ends to where the
derivative is `∓λₖ`, drops the knots that it passes and adds two. So there are at most `4n` steps.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox._jax import control
from jaxprox._jax.batching import sequential_vmap
from jaxprox.base import tree
from jaxprox.base.indexing import get, put
from jaxprox.base.loop import iterate


class _Walk(NamedTuple):
    """A walk from the left for an even `turn`, and its mirror image from the right for an odd."""

    knots: Array
    jumps: Array  # how much the slope grows at each knot
    roots: Array  # where each turn ended
    turn: Array
    cursor: Array  # the index of the next knot
    stop: Array  # the index past the last knot that this turn may drop
    position: Array
    height: Array
    slope: Array
    ahead: tuple[Array, Array]  # the next knot and the change of slope there


def prox_chain(x: Array, thresholds: Array) -> Array:
    """The prox at a real vector. `thresholds[i]` joins `i` to `i + 1`, and the last is 0.

    The search only finds the flat runs. The answer is linear given those, and so has exact
    derivatives of every order.
    """
    fixed, links = lax.stop_gradient((x, thresholds))
    # Parts that no link joins may differ in scale, so each is measured in units of its peak.
    parts = _number(links == 0)
    peaks = jax.ops.segment_max(jnp.abs(fixed), parts, x.size, indices_are_sorted=True)
    unit = jnp.maximum(peaks[parts], jnp.finfo(x.dtype).tiny)
    levels = _search(fixed / unit, links / unit)
    guess, signs = unit * levels, jnp.sign(jnp.diff(levels, append=levels[-1:]))
    runs = _number((signs != 0) | (links == 0))
    pull = signs * jnp.where(signs != 0, thresholds, 0)
    total = lambda v: jax.ops.segment_sum(v, runs, x.size, indices_are_sorted=True)
    # Averaging the correction, not `x`, keeps the rounding of a long run small.
    residual = x - guess + (pull - jnp.roll(pull, 1))
    correction = total(residual) / jnp.maximum(total(jnp.ones_like(x)), 1)
    valid = tree.all_finite(x) & jnp.all(thresholds >= 0)
    return (guess + correction[runs]) * jnp.where(valid, 1, jnp.nan).astype(x.dtype)


def _number(ends: Array) -> Array:
    """For each entry the number of its run, given the entries at which runs end."""
    return jnp.cumsum(ends, dtype=jnp.int32) - ends


def _capped(thresholds: Array) -> Array:
    """The thresholds, cut to where they still never bind, so that none drowns the others' digits.

    With entries in `[−1, 1]`, the multiplier changes by at most 2 from one link to the next.
    """
    cut = lambda before, threshold: (jnp.minimum(threshold, before + 3),) * 2
    return control.scan(cut, thresholds[-1], thresholds)[1]


# A batched loop would copy the whole queue at every step.
@sequential_vmap
def _search(x: Array, thresholds: Array) -> Array:
    n = x.size
    starts = jnp.stack([x, -x], axis=1).ravel()
    targets = -jnp.repeat(_capped(thresholds), 2)
    heights = jnp.roll(targets, 2)

    # XLA updates the arrays in place only if the step writes first and then reads the new ones,
    # and makes one native loop of it only while it touches no more than a few scalars.
    def step(s: _Walk) -> _Walk:
        (knot, slope_change), odd, target = s.ahead, s.turn & 1, get(targets, s.turn)
        way = 1 - 2 * odd
        sign, behind = way.astype(x.dtype), s.cursor - way
        height = s.height + s.slope * (knot - s.position)
        drop = (s.cursor != s.stop) & (height < target)
        root = s.position + (target - s.height) / s.slope
        knots, jumps = put(s.knots, sign * root, behind), put(s.jumps, sign * s.slope, behind)
        turn = s.turn + ~drop
        cursor = lax.select(drop, s.cursor + way, s.stop - 1 + odd)
        sign = lax.select(drop, sign, -sign)
        # A link of weight 0 empties the queue, whose rounding would otherwise pass on.
        stop = lax.select((odd == 1) & (target == 0), cursor, behind + odd)
        return _Walk(
            knots,
            jumps,
            put(s.roots, root, s.turn),
            turn,
            cursor,
            lax.select(drop, s.stop, stop),
            lax.select(drop, knot, get(starts, turn)),
            lax.select(drop, height, get(heights, turn)),
            lax.select(drop, s.slope + slope_change, jnp.ones_like(slope_change)),
            (sign * get(knots, cursor), sign * get(jumps, cursor)),
        )

    queue, zero, middle = jnp.zeros(2 * n + 2, x.dtype), jnp.zeros((), x.dtype), jnp.int32(n + 1)
    start = _Walk(
        queue, queue, starts, jnp.int32(0), middle, middle, x[0], zero, zero + 1, (zero, zero)
    )
    roots = iterate(step, start, lambda s: s.turn < 2 * n, 4 * n)[0].roots
    back = lambda following, bounds: (jnp.clip(following, *bounds),) * 2
    return control.scan(back, roots[-2], (roots[::2], -roots[1::2]), reverse=True)[1]
