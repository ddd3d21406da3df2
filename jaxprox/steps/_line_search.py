"""Searches along a line, and the evidence that they weigh."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox.base import tree
from jaxprox.base.loop import iterate
from jaxprox.base.tree import Tree
from jaxprox.core.loss import Point


def excess(
    start: Point, end: Point, linear: Array, squared: Array, largest_norm: Array
) -> tuple[Array, Array]:
    """`f(end) − f(start) − linear` less its rounding, and whether it counts.

    `linear` is `⟨∇f(start), move⟩` and `squared` is `‖move‖²`. On a move that is short beside
    the largest `‖x‖` so far, rounding inside `f` can drown the difference of values. A
    difference of gradients is then the better witness.
    """
    eps = tree.eps(start.x)
    noise = 8 * eps * (jnp.abs(start.value) + jnp.abs(end.value))
    amount = end.value - start.value - linear - noise
    return amount, (squared > eps**0.5 * largest_norm**2) & (end.value != start.value)


def is_finite(point: Point) -> Array:
    return tree.all_finite((point.value, point.grad))


class _Bracket(NamedTuple):
    low: Array
    high: Array
    low_slope: Array
    high_slope: Array
    trial: Array
    num_steps: Array


def line_minimum(slope: Callable[[Array], Array], guess: Array, rtol: Any = 0.0) -> Array:
    """A `t ≥ 0` at which `slope` turns from negative, to rounding or `rtol` of its first value.

    A slope that is not finite counts as too far. The secant and bisection take turns, so a smooth
    slope is quick and a jump is still found.
    """
    eps = jnp.finfo(guess.dtype).eps
    zero = jnp.zeros_like(guess)
    first = slope(zero).astype(guess.dtype)

    def narrow(b: _Bracket) -> _Bracket:
        value = slope(b.trial).astype(guess.dtype)
        flat = jnp.abs(value) <= jnp.maximum(rtol, 4 * eps) * -first
        short = (value < 0) & jnp.isfinite(value)
        low = jnp.where(short | flat, b.trial, b.low)
        high = jnp.where(short & ~flat, b.high, b.trial)
        low_slope = jnp.where(short, value, b.low_slope)
        high_slope = jnp.where(short, b.high_slope, value)
        secant = low - low_slope * (high - low) / (high_slope - low_slope)
        usable = (b.num_steps % 2 == 0) & (secant > low) & (secant < high)
        inside = jnp.where(usable, secant, jnp.where(low > 0, (low + high) / 2, high / 4))
        trial = jnp.where(high < jnp.inf, inside, 4 * low)
        return _Bracket(low, high, low_slope, high_slope, trial, b.num_steps + 1)

    start = _Bracket(zero, zero + jnp.inf, first, zero, guess, jnp.int32(0))
    wide = lambda b: (first < 0) & (b.high - b.low > 2 * eps * b.low)
    return iterate(narrow, start, wide, 200)[0].low


def along(x: Tree, direction: Tree, grad: Callable[[Tree], Tree]) -> Callable[[Array], Array]:
    """The slope at `x + t·direction`, as a function of `t`, for `line_minimum`."""
    unit = tree.normalised(direction)
    return lambda t: tree.vdot(grad(tree.add_scaled(x, t, direction)), unit)


def excess_of(
    before: Array,
    after: Array,
    slope: Array,
    secant: Array,
    linear: Array,
    moved: Array,
    size: Array,
    gained: Array,
    eps: float,
) -> tuple[Array, Array]:
    """`f(x + d) − f(x) − ∇fᵀd` by the better witness, and the fall of `f + g` that values confirm.

    Values decide, unless their rounding can explain what they disagree with the gradients about.
    Then the trapezoid rule on the gradients does.

    Args:
        before: `f(x)`.
        after: `f(x + d)`.
        slope: `∇f(x)ᵀd`.
        secant: `(∇f(x + d) − ∇f(x))ᵀd`.
        linear: `slope` plus the change in `g`.
        moved: `dᵀDd`, where `D` is about the diagonal of the Hessian.
        size: `xᵀDx`: the terms that may cancel inside `f`.
        gained: the decrease since the start, of which rounding may undo only a sliver.
        eps: of `x`.
    """
    by_values = after - before - slope
    rounding = 8 * eps * (jnp.abs(before) + jnp.abs(slope))
    # Only on a short step can a hill between the gradients be ruled out.
    hidden = jnp.where(moved <= eps**0.5 * size, jnp.minimum(8 * eps * size, eps**0.5 * gained), 0)
    drowned = jnp.abs(by_values - secant / 2) <= rounding + hidden
    fall = -(linear + by_values) - rounding
    confirmed = jnp.abs(by_values - secant / 2) < -(linear + secant / 2) / 2
    return jnp.where(drowned, secant / 2, by_values), jnp.where(confirmed | ~drowned, fall, 0)
