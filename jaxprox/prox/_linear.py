"""A linear term, and no term at all."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxprox.base import inputs
from jaxprox.base.labels import paired
from jaxprox.base.tree import Tree
from jaxprox.core.algebra import closed_sum
from jaxprox.core.operator import Elementwise, Operator
from jaxprox.core.zero import Zero
from jaxprox.prox._closed_sums import Composed


class Linear(Elementwise):
    a: Tree

    _piecewise = _takes_complex = True
    _homogeneous = ("a",)

    def _leaf_prox(self, x: Array, step: Array) -> Array:
        return x - step * self.a

    def _leaf_value(self, x: Array) -> Array:
        return jnp.real(self.a.conj() * x)

    def _leaf_subdifferential(self, x: Array) -> tuple[Array, Array]:
        return self.a, self.a

    def _plus(self, other: Operator) -> Operator:
        return Tilted((self, other))


class Tilted(Composed):
    """`linear + g`: the linear term moves the point."""

    def _plus(self, other: Operator) -> Operator | None:
        rest = closed_sum(self.parts[1], other)
        return None if rest is None else Tilted((self.parts[0], rest))


def zero() -> Operator:
    """`g(x) = 0`, whose prox is the identity.

    Examples:
        >>> print(prox.zero()([1.0, -2.0]))
        [ 1. -2.]
    """
    return Zero()


@paired(x="a")
def linear(a: Any) -> Operator:
    """`g(x) = Re⟨a, x⟩`, whose prox is `x − step·a`.

    Args:
        a: a scalar, an array that broadcasts against each leaf, or a matching pytree.

    Examples:
        >>> print(prox.linear([1.0, -1.0])([3.0, 3.0]))
        [2. 4.]
    """
    return Linear(inputs.finite(inputs.as_tree(a, "a"), "a"))
