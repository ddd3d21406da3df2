"""The multiplier of a single constraint: the root of a decreasing function of one variable."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxprox.base.loop import iterate

_PATIENCE = 16  # Newton steps before slow progress brings in bisection


class Sample(NamedTuple):
    value: Array
    slope: Array  # minus the derivative
    noise: Array  # a value this small counts as 0
    extra: Any = None  # handed to the next evaluation


class Root(NamedTuple):
    t: Array
    exists: Array
    extra: Any


class _Search(NamedTuple):
    # The first value sets `sign`, and the rest are distances from 0 in that direction.
    sign: Array
    t: Array
    low: Array
    high: Array
    move: Array
    steps: Array
    done: Array
    exists: Array
    extra: Any


def decreasing_root(
    evaluate: Callable[[Array, Any], Sample], dtype: Any, extra: Any = None, last_kink: Any = 0.0
) -> Root:
    """Newton's method from 0, kept in a bracket, with a bound on the steps for any function.

    The function may be flat up to a distance of `last_kink`. Flat beyond that, it has no root.
    """
    precision = jnp.finfo(dtype)
    tiny = 4 * precision.eps

    def step(s: _Search) -> _Search:
        value, slope, noise, extra = evaluate(s.sign * s.t, s.extra)
        sign = jnp.where((s.steps == 0) & (value < 0), -s.sign, s.sign)
        short = sign * value > 0
        low, high = jnp.where(short, s.t, s.low), jnp.where(short, s.high, s.t)
        newton = s.t + sign * value / slope
        move, bracketed = abs(newton - s.t), high < jnp.inf

        late = s.steps >= _PATIENCE
        slow = late & ((move > s.move / 2) | (s.steps % 8 == 7))
        middle = jnp.where(late, _middle_float(low, high), low + (high - low) / 2)
        leap = s.t * jnp.exp2((s.steps - _PATIENCE + 1).astype(dtype))
        further = jnp.where(newton < jnp.inf, jnp.maximum(newton, leap), 2 * last_kink)
        trusted = (low < newton) & (newton < high) & ~slow
        t = jnp.where(trusted, newton, jnp.where(bracketed, middle, further))

        found = (abs(value) <= noise) | (move <= tiny * s.t) | (high - low <= tiny * low)
        exists = found | bracketed
        done = found | ~((low < t) & (t < high))
        t = jnp.where(done, s.t, t)
        return _Search(sign, t, low, high, abs(t - s.t), s.steps + 1, done, exists, extra)

    zero, no = jnp.zeros((), dtype), jnp.array(False)
    start = _Search(zero + 1, zero, zero, zero + jnp.inf, zero, jnp.int32(0), no, no, extra)
    end, _ = iterate(step, start, lambda s: ~s.done, 10 * precision.bits)
    return Root(end.sign * end.t, end.exists & end.done, end.extra)


def as_bits(size: Array) -> Array:
    """Integers in the same order as the non-negative floats `size`."""
    return lax.bitcast_convert_type(size, jnp.dtype(f"int{jnp.finfo(size.dtype).bits}"))


def _middle_float(low: Array, high: Array) -> Array:
    """The number with as many floats below it as above it in `[low, high]`."""
    return lax.bitcast_convert_type(as_bits(low) + (as_bits(high) - as_bits(low)) // 2, low.dtype)
