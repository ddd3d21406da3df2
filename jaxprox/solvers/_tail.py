"""Recognise a walk down a tail such as `exp(−x)`, whose slope fades with no minimum near."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox.base import tree
from jaxprox.base.tree import Tree
from jaxprox.core.expansion import flat_prox
from jaxprox.core.problem import Problem

_FADING_STEPS = 6  # a minimum at infinity shows as a longer run than any approach to a real one
_FADE = 0.8  # down a tail, gains fall by about a half a step; along a valley, far more slowly


class Tail(NamedTuple):
    gain: Array  # the decrease in the last step
    distance: Array  # of x from 0, in lengths of the last step
    fading: Array  # steps in a row that moved outward no less far, for less gain


def start_tail(like: Array) -> Tail:
    zero = jnp.zeros_like(like)
    return Tail(gain=zero + jnp.inf, distance=zero, fading=zero)


def unconfined(problem: Problem, like: Tree, x: Array, d: Array) -> Array:
    """The part of the step `d` that could go on from `x` without meeting a constraint."""
    if not problem.prox._constrains:
        return d
    far = x + d / tree.eps(like)
    return jnp.where(flat_prox(problem, like)(far, jnp.zeros((), x.dtype)) == far, d, 0)


def follow_tail(
    tail: Tail, *, gain: Array, value: Array, distance: Array, share: Array, squared_step: Array
) -> tuple[Tail, Array]:
    """The record after a step `d`, and whether a tail has faded below rounding.

    Args:
        tail: before the step.
        gain: the decrease that the step promised; 0 if none was taken.
        value: `f` after the step.
        distance: `⟨x, d⟩/⟨d, d⟩` for the `unconfined` step, scaled by the Hessian's diagonal.
        share: that step's part of `⟨d, d⟩`. If it is small, the gain is that of other entries.
        squared_step: `⟨d, d⟩` in that metric: the gain that `d` would have if `f` were not flat.
    """
    info = jnp.finfo(value.dtype)
    # Near a minimum the steps shrink geometrically, so `distance` grows by a factor. Down a tail
    # they keep their length, so it grows by about 1. Below 1, the step has only crossed 0.
    outward = (distance > 1) & (distance < tail.distance + 3) & (gain < _FADE * tail.gain)
    outward &= share > 0.5
    fading = jnp.where(outward, tail.fading + 1, 0)
    rounding = jnp.maximum(2 * info.eps * (jnp.abs(value) + squared_step), info.tiny / info.eps)
    faded = (gain <= rounding) & (jnp.where(gain > 0, fading, tail.fading) >= _FADING_STEPS)
    return Tail(gain=gain, distance=distance, fading=fading), faded
