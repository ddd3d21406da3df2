"""Bounds on each entry."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprox.base import inputs, tree
from jaxprox.base.labels import paired
from jaxprox.base.tree import Tree
from jaxprox.core.algebra import ClosedSum
from jaxprox.core.operator import Elementwise, Operator
from jaxprox.projections._accuracy import nan_unless, with_derivatives, within


def clip(x: Array, lower: Array, upper: Array) -> Array:
    """`jnp.clip` with the inner derivative on a bound, not a half; NaN if `lower > upper`."""
    lower = lower + jnp.where(lower <= upper, 0, jnp.nan).astype(lower.dtype)
    inside = (x >= lower) & (x <= upper) & (lower < upper)
    formula = jnp.where(inside, x, jnp.where(x <= lower, lower, upper))
    return with_derivatives(jnp.minimum(jnp.maximum(x, lower), upper), formula)


class Intervals(Elementwise):
    """An interval for each real entry."""

    _is_set = _piecewise = True

    @property
    def _bounds(self) -> tuple[Tree, Tree]:
        raise NotImplementedError

    def _leaf_prox(self, x: Array, step: Array) -> Array:
        return clip(x, *self._bounds)

    def _leaf_value(self, x: Array) -> Array:
        return jnp.zeros((), tree.real_dtype(x))

    def _leaf_contains(self, x: Array, tol: Any) -> Array:
        return within(abs(x - clip(x, *self._bounds)), tol * tree.max_abs(x))

    def _leaf_subdifferential(self, x: Array) -> tuple[Array, Array]:
        lower, upper = self._bounds
        return jnp.where(x <= lower, -jnp.inf, 0), jnp.where(x >= upper, jnp.inf, 0)

    def _plus(self, other: Operator) -> Operator | None:
        return Clipped((other, self)) if other._separable and other._convex else None


class Box(Intervals):
    lower: Tree
    upper: Tree

    _bounds = property(lambda self: (self.lower, self.upper))


class NonNegative(Box):
    """The box `[0, inf]`, whose projection is one `max`."""

    def _leaf_prox(self, x: Array, step: Array) -> Array:
        return with_derivatives(jnp.maximum(x, 0), jnp.where(x >= 0, x, 0))


class Clipped(ClosedSum):
    """`g + box`: a convex function of one variable is least, in a range, nearest its minimiser."""

    _takes_complex = False

    def _prox(self, x: Tree, step: Tree) -> Tree:
        z = super()._prox(x, step)
        # The box may miss the domain of g. Any point shows it, and a constant one costs least.
        probe = super()._prox(tree.zeros_like(x), jnp.ones((), tree.real_dtype(x)))
        return nan_unless(self.parts[0]._contains(probe, 4 * tree.eps(x)), z)


def bounds_of(g: Operator) -> tuple[Tree, Tree] | None:
    """`(lower, upper)` if `g` is a box or an intersection of boxes."""
    if isinstance(g, Intervals):
        return None if tree.is_complex(g) else g._bounds
    parts = [bounds_of(part) for part in g.parts] if isinstance(g, Clipped) else [None]
    boxes = [part for part in parts if part is not None]
    if len(boxes) < len(parts):
        return None
    lowers, uppers = zip(*boxes, strict=True)
    return map_jointly(jnp.maximum, *lowers), map_jointly(jnp.minimum, *uppers)


def map_jointly(fn: Callable[..., Any], *values: Tree) -> Tree:
    """`jax.tree.map`, where an array in one tree stands for a whole subtree of another."""
    nodes = [v for v in values if not hasattr(v, "shape")]
    if not nodes:
        return fn(*values)

    def descend(*children: Tree) -> Tree:
        rest = iter(children)
        return map_jointly(fn, *(v if hasattr(v, "shape") else next(rest) for v in values))

    return jax.tree.map(descend, *nodes, is_leaf=lambda node: node is not nodes[0])


def as_bounds(lower: Any, upper: Any) -> tuple[Tree, Tree]:
    """Checked bounds; `None` is no bound. Traced ones in the wrong order give NaN in `clip`."""
    lower = inputs.as_parameter(-np.inf if lower is None else lower, "lower")
    upper = inputs.as_parameter(np.inf if upper is None else upper, "upper")
    lower = inputs.require(lower, "lower", "below inf", lambda v: v < np.inf)
    upper = inputs.require(upper, "upper", "above -inf", lambda v: v > -np.inf)

    def check(low: Array, high: Array) -> None:
        np.broadcast_shapes(low.shape, high.shape)
        if not inputs.is_traced((low, high)):
            a, b = np.broadcast_arrays(low, high)
            if (a > b).any():
                raise ValueError(f"got {a[a > b][0]} > {b[a > b][0]}")

    try:
        map_jointly(check, lower, upper)
    except ValueError as error:
        raise ValueError(f"`lower` must match `upper` and not exceed it: {error}.") from None
    return lower, upper


@paired(x="lower upper")
def box(lower: Any = None, upper: Any = None) -> Operator:
    """The set `lower ≤ x ≤ upper`.

    Args:
        lower: a scalar, an array that broadcasts against each leaf, or a matching pytree. `-inf` or
            `None` is no bound.
        upper: likewise.

    Examples:
        >>> print(projections.box(0.0, 1.0)([2.0, -1.0, 0.5]))
        [1.  0.  0.5]
    """
    return Box(*as_bounds(lower, upper))


def non_negative() -> Operator:
    """The set `x ≥ 0`.

    Examples:
        >>> print(projections.non_negative()([2.0, -1.0]))
        [2. 0.]
    """
    return NonNegative(*as_bounds(0.0, None))
