"""A directional derivative by central differences, for a function that has no other."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.base import tree
from jaxprox.base.loop import iterate

_SHRINK = 7.3  # no round number, or two quotients of rounding errors could agree exactly
_STEPS = 20  # which span 17 orders of magnitude


class _Search(NamedTuple):
    step: Array  # the next to try
    last: Array  # the quotient of the step before
    best: Array
    gap: Array  # between the two quotients that gave `best`
    relative_gap: Array


def central_difference(
    fn: Callable[[Array], Array],
    x: Array,
    v: Array,
    eps: float,
    max_abs: Callable[[Array], Array] = tree.max_abs,
) -> Array:
    """The derivative of `fn` at `x` along `v`.

    The first step suits entries of size `max(|x|, 1)`, as an entry near 0 shows no size of its own.
    It shrinks until two quotients agree, since a small entry may instead have a small unit.
    With a `max_abs` that spans several devices, they all take the same steps.
    """
    peak = max_abs(v / jnp.maximum(jnp.abs(x), 1))
    unit, signs = tree.ratio(v, peak), jnp.array([1, -1], x.dtype)

    def shorten(search: _Search) -> _Search:
        ahead, behind = jax.lax.map(lambda sign: fn(x + sign * search.step * unit), signs)
        quotient = (ahead - behind) / (2 * search.step).astype(ahead.dtype)
        gap = max_abs(quotient - search.last)
        relative_gap = gap / max_abs(quotient)
        # A derivative of 0 gives only rounding, on which no steps agree. Then the least gap wins.
        some_agree = jnp.fmin(relative_gap, search.relative_gap) < eps**0.25
        better = jnp.where(some_agree, relative_gap < search.relative_gap, gap < search.gap)
        # Richardson's extrapolation removes the error in the square of the step.
        extrapolated = quotient + (quotient - search.last) / (_SHRINK**2 - 1)
        found = extrapolated, gap, jnp.fmin(relative_gap, 1)
        best, gap, relative_gap = tree.where(
            better, found, (search.best, search.gap, search.relative_gap)
        )
        return _Search(
            step=search.step / _SHRINK, last=quotient, best=best, gap=gap, relative_gap=relative_gap
        )

    shape = jax.eval_shape(fn, x)
    unknown, far = jnp.full(shape.shape, jnp.nan, shape.dtype), jnp.full((), jnp.inf, shape.dtype)
    first = jnp.asarray(_SHRINK * eps ** (1 / 3), x.dtype)
    start = _Search(step=first, last=unknown, best=unknown, gap=far, relative_gap=far)
    shortest = eps ** (1 / 3) / max_abs(tree.ratio(unit, x))  # suits a size of `|x|`
    unfinished = lambda s: (s.relative_gap > eps**0.5) & (s.step * _SHRINK > shortest) & (peak > 0)
    best = iterate(shorten, start, unfinished, _STEPS)[0].best
    return jnp.where(peak == 0, 0, peak * best)
