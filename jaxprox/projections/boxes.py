"""Bounds on each entry."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprox.core import inputs, tree
from jaxprox.core.algebra import ClosedSum
from jaxprox.core.operator import Elementwise, Operator
from jaxprox.core.tree import Tree


def clip(x: Array, lower: Array, upper: Array) -> Array:
    """`jnp.clip` whose derivative on a bound is the inner one, not a half, and that keeps NaN."""
    inside = (x >= lower) & (x <= upper) & (lower < upper)
    bound = jnp.where(x <= lower, lower, upper)
    return jnp.where(inside, x, jnp.where((lower <= upper) & (x == x), bound, jnp.nan))


class Box(Elementwise):
    lower: Tree
    upper: Tree

    _is_set = True

    def _leaf_prox(self, x: Array, step: Array) -> Array:
        return clip(x, self.lower, self.upper)

    def _leaf_value(self, x: Array) -> Array:
        return jnp.zeros((), x.dtype)

    def _leaf_contains(self, x: Array, tol: Any) -> Array:
        slack = tol * tree.max_abs(x)
        return (x >= self.lower - slack) & (x <= self.upper + slack)

    def _leaf_subdifferential(self, x: Array) -> tuple[Array, Array]:
        return jnp.where(x <= self.lower, -jnp.inf, 0), jnp.where(x >= self.upper, jnp.inf, 0)

    def _plus(self, other: Operator) -> Operator | None:
        return Clipped((other, self)) if other._separable and other._convex else None


class Clipped(ClosedSum):
    """`g + box`: a convex function of one variable is least, on an interval, nearest its minimiser."""

    def _prox(self, x: Tree, step: Tree) -> Tree:
        z = super()._prox(x, step)
        meets = self.parts[0]._contains(z, 0.0)  # the box may miss the domain of g
        return jax.tree.map(lambda v: jnp.where(meets, v, jnp.nan), z)


def as_bounds(lower: Any, upper: Any) -> tuple[Tree, Tree]:
    """Checked bounds; `None` is no bound."""
    lower = inputs.as_parameter(-np.inf if lower is None else lower, "lower")
    upper = inputs.as_parameter(np.inf if upper is None else upper, "upper")
    lower = inputs.require(lower, "lower", "below inf", lambda v: v < np.inf)
    upper = inputs.require(upper, "upper", "above -inf", lambda v: v > -np.inf)

    def ordered(low: Any, high: Any) -> Tree:
        if not hasattr(low, "shape") or not hasattr(high, "shape"):
            one, many = (low, high) if hasattr(low, "shape") else (high, low)
            if hasattr(one, "shape"):
                return jax.tree.map(
                    lambda v: ordered(*((one, v) if one is low else (v, one))), many
                )
            return jax.tree.map(ordered, low, high, is_leaf=lambda v: v is not low)
        np.broadcast_shapes(low.shape, high.shape)
        if inputs.is_traced((low, high)):
            return low + jnp.where(jnp.all(low <= high), 0, jnp.nan).astype(low.dtype)
        a, b = np.broadcast_arrays(low, high)
        if (a > b).any():
            raise ValueError(f"got {a[a > b][0]} > {b[a > b][0]}")
        return low

    try:
        checked = ordered(lower, upper)
    except ValueError as error:
        raise ValueError(f"`lower` must match `upper` and not exceed it: {error}.") from None
    return checked, upper


def box(lower: Any = None, upper: Any = None) -> Operator:
    """The set `lower ≤ x ≤ upper`.

    Args:
        lower: a scalar, an array that broadcasts against each leaf, or a matching pytree. `-inf` or
            `None` is no bound.
        upper: likewise.

    Example:
        >>> print(projections.box(0.0, 1.0)([2.0, -1.0, 0.5]))
        [1.  0.  0.5]
    """
    return Box(*as_bounds(lower, upper))


def non_negative() -> Operator:
    """The set `x ≥ 0`.

    Example:
        >>> print(projections.non_negative()([2.0, -1.0]))
        [2. 0.]
    """
    return box(0.0)
