"""The squared L2 norm, and the elastic net."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxprox.base import inputs, tree
from jaxprox.base.labels import paired
from jaxprox.base.tree import Tree
from jaxprox.core.algebra import closed_sum
from jaxprox.core.operator import Elementwise, Operator, finite_part, weighted
from jaxprox.prox._closed_sums import Composed
from jaxprox.prox._l1 import L1


class SquaredL2(Elementwise):
    weight: Tree

    _piecewise = _takes_complex = True
    _homogeneous = ("weight",)

    def _leaf_prox(self, x: Array, step: Array) -> Array:
        return x * self._leaf_factor(step)

    def _leaf_factor(self, step: Array) -> Array:
        return 1 / (1 + weighted(self.weight, step))

    def _leaf_value(self, x: Array) -> Array:
        return finite_part(self.weight) * tree.abs_squared(x) / 2

    _leaf_contains = L1._leaf_contains  # type: ignore[assignment]

    def _leaf_subdifferential(self, x: Array) -> tuple[Array, Array]:
        pinned = jnp.isinf(self.weight) & (x == 0)
        return jnp.where(pinned, -jnp.inf, self.weight * x), jnp.where(
            pinned, jnp.inf, self.weight * x
        )

    def _plus(self, other: Operator) -> Operator | None:
        fits = inputs.is_scalar(self.weight) or other._separable
        return Ridged((self, other)) if fits else None


class Ridged(Composed):
    """`squared_l2 + g`: completing the square shrinks both the point and the step."""

    def _prox(self, x: Tree, step: Tree) -> Tree:
        ridge: Any = self.parts[0]
        shorten = lambda g, _, t: t * g._leaf_factor(t)
        if inputs.is_scalar(ridge.weight) and inputs.is_scalar(step):
            short = shorten(ridge, None, step).astype(step.dtype)
        else:
            short = ridge._by_leaf(shorten, x, inputs.broadcast(step, x, "step"))
        return self.parts[1]._prox(ridge._prox(x, step), short)

    def _plus(self, other: Operator) -> Operator | None:
        if isinstance(other, SquaredL2) or (other._separable and self._separable):
            return None  # any rule for these takes the sum as a whole
        rest = closed_sum(self.parts[1], other)
        return None if rest is None else self.parts[0]._plus(rest)


@paired(x="weight")
def squared_l2(weight: Any = 1.0) -> Operator:
    """`g(x) = ½ Σ weightᵢ·|xᵢ|²`, whose prox is `x / (1 + step·weight)`.

    Args:
        weight: as for `l1`.

    Examples:
        >>> print(prox.squared_l2([0.0, 1.0])([2.0, 2.0]))
        [2. 1.]
    """
    return SquaredL2(inputs.non_negative(weight, "weight"))


@paired(x="l1 l2")
def elastic_net(l1: Any, l2: Any) -> Operator:
    """`g(x) = l1·‖x‖₁ + (l2/2)·‖x‖²`.

    Args:
        l1: the weight of the L1 norm, as for `prox.l1`.
        l2: the weight of the squared L2 norm, likewise.

    Examples:
        >>> print(prox.elastic_net(1.0, 1.0)([3.0, -0.5]))
        [1. 0.]
    """
    return Ridged((SquaredL2(inputs.non_negative(l2, "l2")), L1(inputs.non_negative(l1, "l1"))))
