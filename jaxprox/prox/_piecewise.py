"""Losses of one entry that are made of straight and quadratic pieces."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxprox.base import inputs, tree
from jaxprox.base.labels import paired
from jaxprox.base.tree import Tree
from jaxprox.core.operator import Elementwise, Operator, finite_part, keep_nan, weighted
from jaxprox.prox._l1 import L1, magnitude, shrink


class Huber(Elementwise):
    weight: Tree
    delta: Tree

    _takes_complex = True
    _homogeneous = ("weight",)
    _leaf_contains = L1._leaf_contains  # type: ignore[assignment]

    def _leaf_prox(self, x: Array, step: Array) -> Array:
        pull = weighted(self.weight, step)
        near = jnp.abs(x) <= self.delta * (1 + pull)
        far = shrink(x, finite_part(pull) * finite_part(self.delta))
        return keep_nan(jnp.where(near, x / (1 + finite_part(pull)) * (pull < jnp.inf), far), self)

    def _leaf_value(self, x: Array) -> Array:
        near, delta = jnp.abs(x) <= self.delta, finite_part(self.delta)
        inner = jnp.where(near, x, 0)
        size = jnp.where(near, tree.abs_squared(inner) / 2, delta * (magnitude(x) - delta / 2))
        return finite_part(self.weight) * size

    def _leaf_subdifferential(self, x: Array) -> tuple[Array, Array]:
        slope = self.weight * jnp.clip(x, -self.delta, self.delta)
        held = jnp.isinf(self.weight) & (x == 0)
        return jnp.where(held, -jnp.inf, slope), jnp.where(held, jnp.inf, slope)


class Kinked(Elementwise):
    """Two straight lines that meet at `_corner`, where the value is 0."""

    weight: Tree

    _homogeneous = ("weight",)
    _corner = 0.0

    def _unit_slopes(self) -> tuple[Any, Any]:
        """The parts of the weight by which the value rises to the left and to the right."""
        raise NotImplementedError

    def _rates(self) -> list[Array]:
        return [weighted(self.weight, slope) for slope in self._unit_slopes()]

    def _leaf_prox(self, x: Array, step: Array) -> Array:
        left, right = (weighted(rate, step) for rate in self._rates())
        offset = x - self._corner
        stuck = (offset >= -left) & (offset <= right) & (left + right > 0)
        move = jnp.where(offset < 0, finite_part(left), -finite_part(right))
        return keep_nan(jnp.where(stuck, self._corner, x + move), step, self)

    def _leaf_value(self, x: Array) -> Array:
        left, right = map(finite_part, self._rates())
        return jnp.where(x < self._corner, left, right) * magnitude(x - self._corner)

    def _leaf_contains(self, x: Array, tol: Any) -> Array:
        left, right = self._rates()
        barred = jnp.isinf(jnp.where(x < self._corner, left, right))
        return ~barred | (jnp.abs(x - self._corner) <= tol * tree.max_abs(x))

    def _leaf_subdifferential(self, x: Array) -> tuple[Array, Array]:
        left, right = self._rates()
        return jnp.where(x > self._corner, right, -left), jnp.where(x < self._corner, -left, right)


class Hinge(Kinked):
    _corner = 1.0

    def _unit_slopes(self) -> tuple[Any, Any]:
        return 1, 0


class Pinball(Kinked):
    _makes_zeros = True

    quantile: Tree

    def _unit_slopes(self) -> tuple[Any, Any]:
        return 1 - self.quantile, self.quantile


@paired(x="weight delta")
def huber(weight: Any = 1.0, delta: Any = 1.0) -> Operator:
    """`g(x) = Σ weightᵢ·h(xᵢ)`: `h(x)` is `x²/2` up to `delta`, then `delta·(|x| − delta/2)`.

    Args:
        weight: as for `l1`.
        delta: in `(0, inf]`, and shaped like `weight`.

    Examples:
        >>> print(prox.huber(1.0, 1.0)([3.0, 1.0]))
        [2.  0.5]
    """
    delta = inputs.require(
        inputs.as_parameter(delta, "delta"), "delta", "positive", lambda v: v > 0
    )
    return Huber(inputs.non_negative(weight, "weight"), delta)


@paired(x="weight")
def hinge(weight: Any = 1.0) -> Operator:
    """`g(x) = Σ weightᵢ·max(0, 1 − xᵢ)`.

    Args:
        weight: as for `l1`; `inf` asks for `xᵢ ≥ 1`.

    Examples:
        >>> print(prox.hinge(1.0)([-1.0, 0.5, 2.0]))
        [0. 1. 2.]
    """
    return Hinge(inputs.non_negative(weight, "weight"))


@paired(x="weight quantile")
def pinball(weight: Any = 1.0, quantile: Any = 0.5) -> Operator:
    """`g(x) = Σ weightᵢ·max(quantile·xᵢ, (quantile − 1)·xᵢ)`, the loss of quantile regression.

    Args:
        weight: as for `l1`.
        quantile: in `[0, 1]`, and shaped like `weight`.

    Examples:
        >>> print(prox.pinball(1.0, 0.25)([1.0, -0.5, -1.0]))
        [ 0.75  0.   -0.25]
    """
    quantile = inputs.as_parameter(quantile, "quantile")
    quantile = inputs.require(quantile, "quantile", "in [0, 1]", lambda v: (v >= 0) & (v <= 1))
    return Pinball(inputs.non_negative(weight, "weight"), quantile)
