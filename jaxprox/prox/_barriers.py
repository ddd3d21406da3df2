"""Penalties whose domain is `x ≥ 0`. A weight of 0 keeps that domain."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox._jax import control
from jaxprox._jax.modes import plain_modes
from jaxprox.base import inputs, tree
from jaxprox.base.labels import paired
from jaxprox.base.tree import Tree
from jaxprox.core.operator import Elementwise, Operator, finite_part, keep_nan, weighted
from jaxprox.prox._l1 import L1


class OnHalfLine(Elementwise):
    weight: Tree

    _constrains = True
    _homogeneous = ("weight",)

    def _slope(self, x: Array) -> Array:
        """The derivative at `x ≥ 0` for a weight of 1."""
        raise NotImplementedError

    def _formula(self, x: Array) -> Array:
        """The value at `x > 0` for a weight of 1."""
        raise NotImplementedError

    def _leaf_formula(self, x: Array) -> Array:
        """The value, with nothing to keep it or its derivatives finite at 0."""
        return finite_part(self.weight) * self._formula(jnp.where(self.weight == 0, 1, x))

    def _leaf_contains(self, x: Array, tol: Any) -> Array:
        return x >= -tol * tree.max_abs(x)

    def _leaf_subdifferential(self, x: Array) -> tuple[Array, Array]:
        slope = jnp.where(self.weight == 0, 0, self.weight * self._slope(_positive_part(x)))
        upper = jnp.where(jnp.isinf(self.weight), jnp.inf, slope)
        return jnp.where(x <= 0, -jnp.inf, upper), upper


class LogBarrier(OnHalfLine):
    def _slope(self, x: Array) -> Array:
        return -1 / jnp.abs(x)

    def _formula(self, x: Array) -> Array:
        return -jnp.log(x)

    def _leaf_prox(self, x: Array, step: Array) -> Array:
        pull = step * self.weight
        unit = lax.stop_gradient(jnp.maximum(jnp.abs(x), jnp.sqrt(pull)))
        unit = tree.or_one(unit)
        root = unit * tree.safe_sqrt((x / unit) ** 2 + 4 * pull / unit / unit)
        # The root of `z² − xz − pull`, in the form that does not cancel.
        z = jnp.where(x < 0, 2 * pull / jnp.where(x < 0, root - x, 1), (x + root) / 2)
        return jnp.where((z == 0) & (self.weight > 0), jnp.finfo(x.dtype).tiny, z)

    def _leaf_value(self, x: Array) -> Array:
        tiny = jnp.finfo(x.dtype).tiny
        return -self.weight * jnp.log(jnp.where(x <= tiny, tiny, x))

    def _leaf_contains(self, x: Array, tol: Any) -> Array:
        return jnp.where(self.weight > 0, x > 0, super()._leaf_contains(x, tol))


class NegEntropy(OnHalfLine):
    def _slope(self, x: Array) -> Array:
        return 1 + jnp.log(x)

    def _formula(self, x: Array) -> Array:
        return _x_log_x(x)

    def _leaf_prox(self, x: Array, step: Array) -> Array:
        return _entropy_root(x, jnp.broadcast_to(step * self.weight, x.shape))

    def _leaf_value(self, x: Array) -> Array:
        x = jnp.where(x < jnp.finfo(x.dtype).tiny, 1, x)
        return self.weight * x * jnp.log(x)


class Cubic(OnHalfLine):
    def _slope(self, x: Array) -> Array:
        return 3 * x**2

    def _formula(self, x: Array) -> Array:
        return x**3

    def _leaf_prox(self, x: Array, step: Array) -> Array:
        pull, x = weighted(self.weight, step), _positive_part(x)
        z = x / (0.5 + jnp.sqrt(0.25 + 3 * finite_part(pull) * x))
        return keep_nan(jnp.where(jnp.isinf(pull), 0, z), x)

    def _leaf_value(self, x: Array) -> Array:
        return finite_part(self.weight) * _positive_part(x) ** 3

    def _leaf_contains(self, x: Array, tol: Any) -> Array:
        return super()._leaf_contains(x, tol) & L1(self.weight)._leaf_contains(x, tol)


def _positive_part(x: Array) -> Array:
    return jnp.where(x < 0, 0, x)


@jax.custom_jvp
def _x_log_x(x: Array) -> Array:
    """Autodiff would give its second derivative as `2/x − x/x²`, which overflows for a tiny `x`."""
    return x * jnp.log(x)


_x_log_x.defjvps(lambda tangent, _, x: tangent * (1 + jnp.log(x)))


@jax.custom_jvp
def _entropy_root(x: Array, pull: Array) -> Array:
    """The `z` with `z + pull·(1 + log z) = x`: `w = z/pull` solves `w + log w = s`."""
    exponent = x / pull - 1
    s = exponent - jnp.log(pull)
    limit = jnp.finfo(x.dtype).eps ** -2
    clipped = jnp.clip(s, -50, limit)
    newton = lambda _, w: w * ((1 + clipped - jnp.log(w)) / (1 + w))
    w = control.fori_loop(0, 5, newton, jax.nn.softplus(clipped))  # starts within 33% of the root
    z = jnp.where(w < 1, jnp.exp(exponent - w), pull * w)
    return jnp.where((pull == 0) | (s > limit), _positive_part(x), z)


@_entropy_root.defjvp
@plain_modes
def _(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (x, pull), (dx, dpull) = primals, tangents
    z = _entropy_root(x, pull)
    safe = jnp.where(z == 0, 1, z)
    fraction = jnp.where(z == 0, 0, safe / (safe + pull))
    return z, fraction * (dx - (1 + jnp.log(safe)) * dpull)


@paired(x="weight")
def log_barrier(weight: Any = 1.0) -> Operator:
    """`g(x) = −Σ weightᵢ·log xᵢ`, whose prox is `(x + √(x² + 4·step·weight))/2`.

    Args:
        weight: finite and non-negative, shaped as for `l1`. With 0 an entry need only be `≥ 0`.

    Examples:
        >>> print(prox.log_barrier(2.0)([1.0, -1.0]))
        [2. 1.]
    """
    return LogBarrier(inputs.finite(inputs.non_negative(weight, "weight"), "weight"))


@paired(x="weight")
def neg_entropy(weight: Any = 1.0) -> Operator:
    """`g(x) = Σ weightᵢ·xᵢ log xᵢ` on `x ≥ 0`.

    Args:
        weight: as for `log_barrier`.

    Examples:
        >>> print(prox.neg_entropy(1.0)([2.0]).round(6))
        [1.]
    """
    return NegEntropy(inputs.finite(inputs.non_negative(weight, "weight"), "weight"))


@paired(x="weight")
def cubic(weight: Any = 1.0) -> Operator:
    """`g(x) = Σ weightᵢ·xᵢ³` on `x ≥ 0`.

    Args:
        weight: as for `l1`. With 0 an entry need only be `≥ 0`.

    Examples:
        >>> print(prox.cubic(1.0)([4.0, -1.0]))
        [1. 0.]
    """
    return Cubic(inputs.non_negative(weight, "weight"))
