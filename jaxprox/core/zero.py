"""The operator of `g = 0`."""

import jax.numpy as jnp
from jax import Array

from jaxprox.core.operator import Elementwise, Operator


class Zero(Elementwise):
    _is_zero = _piecewise = _takes_complex = True

    def _leaf_prox(self, x: Array, step: Array) -> Array:
        return x

    def _leaf_value(self, x: Array) -> Array:
        return jnp.zeros_like(x.real)

    def _leaf_subdifferential(self, x: Array) -> tuple[Array, Array]:
        return jnp.zeros_like(x), jnp.zeros_like(x)

    def _plus(self, other: Operator) -> Operator:
        return other
