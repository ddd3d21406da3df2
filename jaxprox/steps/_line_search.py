"""Searches along a line, and the evidence that they weigh."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox.base import tree
from jaxprox.base.loop import iterate
from jaxprox.base.tree import Tree
from jaxprox.core.loss import Point
from jaxprox.core.tolerances import ROUNDING


def excess(
    start: Point, end: Point, linear: Array, squared: Array, largest_norm: Array
) -> tuple[Array, Array]:
    """`f(end) − f(start) − linear` less its rounding, and whether it counts.

    `linear` is `⟨∇f(start), move⟩` and `squared` is `‖move‖²`. On a move that is short beside
    the largest `‖x‖` so far, rounding inside `f` can drown the difference of values. A
    difference of gradients is then more accurate.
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


def second_order_change(
    *,
    values: tuple[Array, Array],
    slope: Array,
    secant: Array,
    squared_step: Array,
    squared_x: Array,
    gained: Array,
    eps: float,
) -> Array:
    """`f(x + d) − f(x) − ∇fᵀd`, from the values if their rounding allows, else from the gradients.

    Args:
        values: `f(x)` and `f(x + d)`.
        slope: `∇f(x)ᵀd`.
        secant: `(∇f(x + d) − ∇f(x))ᵀd`, of which the trapezoid rule takes half.
        squared_step: `dᵀDd`, where `D` is about the diagonal of the Hessian.
        squared_x: `xᵀDx`: the terms that may cancel inside `f`.
        gained: the decrease since the start, of which rounding may undo only a small part.
        eps: of `x`.
    """
    by_values, by_gradients = values[1] - values[0] - slope, secant / 2
    rounding = ROUNDING * eps * (jnp.abs(values[0]) + jnp.abs(slope))
    # Only on a short step can a hill between the two gradients be ruled out.
    is_short = squared_step <= eps**0.5 * squared_x
    rounding += jnp.where(is_short, jnp.minimum(ROUNDING * eps * squared_x, eps**0.5 * gained), 0)
    return jnp.where(jnp.abs(by_values - by_gradients) <= rounding, by_gradients, by_values)
