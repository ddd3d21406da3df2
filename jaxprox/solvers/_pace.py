"""Tell, from the last few steps of a second-order method, when more of them will not help."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox.base import tree
from jaxprox.base.tree import Tree
from jaxprox.core.expansion import flat_prox
from jaxprox.core.problem import Problem
from jaxprox.core.result import Status
from jaxprox.core.solver import runs_away, status_if

_FADING_STEPS = 6  # a minimum at infinity shows as a longer run than any approach to a real one
_FADE = 0.8  # down a tail, gains fall by about a half a step; along a valley, far more slowly


class Pace(NamedTuple):
    gain: Array  # the decrease in the last step
    total: Array  # the decrease since the start
    least: Array  # the least gain since one that was confirmed
    idle: Array  # steps since then that were no smaller
    distance: Array  # of x from 0, in lengths of the last step
    fading: Array  # steps in a row that moved outward no less far, for less gain


def start_pace(value: Array) -> Pace:
    zero = jnp.zeros_like(value)
    return Pace(zero + jnp.inf, zero, zero + jnp.inf, zero, zero, zero)


def unconfined(problem: Problem, like: Tree, x: Array, d: Array) -> Array:
    """The part of the step `d` that could go on from `x` without meeting a constraint."""
    if not problem.prox._constrains:
        return d
    far = x + d / tree.eps(like)
    return jnp.where(flat_prox(problem, like)(far, jnp.zeros((), x.dtype)) == far, d, 0)


def keep_pace(
    pace: Pace,
    *,
    gain: Array,
    confirmed: Array,
    value: Array,
    distance: Array,
    squared_step: Array,
    squared_norm: Array,
    patience: int,
) -> tuple[Pace, Array]:
    """The pace after a step, and the status.

    Args:
        pace: before the step.
        gain: the decrease that the step promised; 0 if none was taken.
        confirmed: the step was no mere rounding.
        value: `f` after the step.
        distance: `⟨x, d⟩/⟨d, d⟩` for the `unconfined` step `d`, scaled by the Hessian's diagonal.
        squared_step: `⟨d, d⟩` in that metric: the gain that `d` would have if `f` were not flat.
        squared_norm: of `x`.
        patience: the idle steps that make a stall.
    """
    info = jnp.finfo(value.dtype)
    progress = confirmed | ((gain < pace.least / 2) & (gain > 0))
    idle = jnp.where(progress, 0, pace.idle + jnp.where(gain > 0, 1, patience))
    least = jnp.where(confirmed, gain, jnp.minimum(pace.least, gain))
    # On the way to a minimum, x grows geometrically in lengths of the step. Down a tail such as
    # exp(−x) it grows by about one, until rounding or underflow hides the slope. Below 1, the step
    # has only crossed 0.
    outward = (distance > 1) & (distance < pace.distance + 3) & (gain < _FADE * pace.gain)
    fading = jnp.where(outward, pace.fading + 1, 0)
    lost = gain <= jnp.maximum(2 * info.eps * (jnp.abs(value) + squared_step), info.tiny / info.eps)
    status = status_if(
        (runs_away(squared_norm, value), Status.DIVERGED),
        (lost & (jnp.where(gain > 0, fading, pace.fading) >= _FADING_STEPS), Status.DIVERGED),
        (idle >= patience, Status.STALLED),
    )
    return Pace(gain, pace.total + gain, least, idle, distance, fading), status
