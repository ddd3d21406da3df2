"""Sparsity penalties that are not convex. Each prox is the global minimiser at every step."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxprox.base import inputs, tree
from jaxprox.base.labels import paired
from jaxprox.base.tree import Tree
from jaxprox.core.operator import Elementwise, Operator, finite_part, keep_nan
from jaxprox.prox._l1 import L1, magnitude, phase


class Folded(Elementwise):
    """`Σ p(|xᵢ|)` for a concave `p`. The hooks get sizes `a = |x|` and a finite weight `w`."""

    weight: Tree

    _convex = False
    _takes_complex = True
    _leaf_contains = L1._leaf_contains  # type: ignore[assignment]

    def _penalty(self, a: Array, w: Array) -> Array:
        raise NotImplementedError

    def _slope(self, a: Array, w: Array) -> Array:
        """`p′(a)`, from the right at 0."""
        raise NotImplementedError

    def _shrink(self, a: Array, w: Array, step: Array) -> Array:
        """The prox at `a > 0`. A tie goes to the smaller minimiser."""
        raise NotImplementedError

    def _leaf_prox(self, x: Array, step: Array) -> Array:
        size = self._shrink(jnp.abs(jnp.where(x == 0, 1, x)), finite_part(self.weight), step)
        active = (self.weight > 0) & (step > 0)
        dead = jnp.where(x == 0, active, (size == 0) | (active & jnp.isinf(self.weight)))
        return keep_nan(jnp.where(dead, 0, jnp.where(x == 0, x, size * phase(x))), x, step, self)

    def _leaf_value(self, x: Array) -> Array:
        return keep_nan(self._penalty(magnitude(x), finite_part(self.weight)), x, self)

    def _leaf_subdifferential(self, x: Array) -> tuple[Array, Array]:
        slope = self._slope(jnp.abs(x), finite_part(self.weight))
        slope = keep_nan(jnp.where(jnp.isinf(self.weight), jnp.inf, slope), x, self)
        return jnp.where(x > 0, slope, -slope), jnp.where(x < 0, -slope, slope)


class L0(Folded):
    _homogeneous = ("weight",)

    def _penalty(self, a: Array, w: Array) -> Array:
        return w * (a > 0)

    def _slope(self, a: Array, w: Array) -> Array:
        return jnp.where((a == 0) & (w > 0), jnp.inf, jnp.zeros_like(a))

    def _shrink(self, a: Array, w: Array, step: Array) -> Array:
        return jnp.where(a > jnp.sqrt(2 * step * w), a, 0)


class LHalf(Folded):
    _homogeneous = ("weight",)

    def _penalty(self, a: Array, w: Array) -> Array:
        return w * tree.safe_sqrt(a)

    def _slope(self, a: Array, w: Array) -> Array:
        return tree.ratio(w, 2 * jnp.sqrt(a))

    def _shrink(self, a: Array, w: Array, step: Array) -> Array:
        alive = a > 1.5 * jnp.cbrt(step * w) ** 2
        a, pull = jnp.where(alive, a, 1), jnp.where(alive, step * w, 0)
        # `√z` is the largest root of a cubic; `z = a − pull/(2√z)` is then exact for no pull.
        angle = jnp.arccos(-(27**0.5) / 4 * (pull / jnp.sqrt(a)) / a)
        root = 2 * jnp.sqrt(a / 3) * jnp.cos(angle / 3)
        return jnp.where(alive, a - pull / (2 * root), 0)


class MCP(Folded):
    gamma: Tree

    _name = property(lambda self: "mcp")

    def _penalty(self, a: Array, w: Array) -> Array:
        a = jnp.where(a < self.gamma * w, a, self.gamma * w)
        return a * (w - a / (2 * self.gamma))

    def _slope(self, a: Array, w: Array) -> Array:
        return jnp.maximum(w - a / self.gamma, 0)

    def _shrink(self, a: Array, w: Array, step: Array) -> Array:
        flat = self.gamma * w
        firm = _ramp(a, step * w, flat, 0)
        hard = jnp.where(a > jnp.sqrt(step * self.gamma) * w, a, 0)
        return jnp.where(step < self.gamma, firm, hard)


class SCAD(Folded):
    gamma: Tree

    _name = property(lambda self: "scad")

    def _penalty(self, a: Array, w: Array) -> Array:
        a = jnp.where(a < self.gamma * w, a, self.gamma * w)
        return w * a - jnp.where(a > w, a - w, 0) ** 2 / (2 * (self.gamma - 1))

    def _slope(self, a: Array, w: Array) -> Array:
        return jnp.clip((self.gamma * w - a) / (self.gamma - 1), 0, w)

    def _shrink(self, a: Array, w: Array, step: Array) -> Array:
        gamma, knee = self.gamma, (1 + step) * w
        soft = jnp.where(a > step * w, a - step * w, 0)
        continuous = jnp.where(a <= knee, soft, _ramp(a, knee, gamma * w, w))
        # With a long step the middle piece is concave, and the prox jumps over it.
        jump = jnp.where(step < gamma + 1, (gamma + 1 + step) / 2, jnp.sqrt(step * (gamma + 1)))
        return jnp.where(step < gamma - 1, continuous, jnp.where(a > jump * w, a, soft))


class LogSum(Folded):
    scale: Tree

    _homogeneous = ("weight",)

    def _penalty(self, a: Array, w: Array) -> Array:
        return w * jnp.log1p(a / self.scale)

    def _slope(self, a: Array, w: Array) -> Array:
        return w / (self.scale + a)

    def _shrink(self, a: Array, w: Array, step: Array) -> Array:
        pull = step * self._slope(a, w)
        discriminant = 1 - 4 * pull / (self.scale + a)
        real = discriminant > 0
        z = a - 2 * pull / (1 + jnp.sqrt(jnp.where(real, discriminant, 1)))
        # The local minimum is the only one if the objective falls at 0; else compare the two.
        falls = a > step * w / self.scale
        lower = step * self._penalty(z, w) / z < a - z / 2
        return jnp.where(real & (z > 0) & (falls | lower), z, 0)


def _ramp(a: Array, start: Array, end: Array, low: Any) -> Array:
    """`low` up to `start`, `a` from `end` on, and a straight line between."""
    between = (a > start) & (a < end)
    fraction = jnp.where(between, a - start, 0) / jnp.where(between, end - start, 1)
    return jnp.where(a >= end, a, low + (end - low) * fraction)


@paired(x="weight")
def l0(weight: Any = 1.0) -> Operator:
    """`g(x) = Σ weightᵢ·[xᵢ ≠ 0]`, whose prox keeps the entries above `√(2·step·weight)`.

    Args:
        weight: as for `l1`.

    Examples:
        >>> print(prox.l0(0.5)([0.8, 1.2]))
        [0.  1.2]
    """
    return L0(inputs.non_negative(weight, "weight"))


@paired(x="weight")
def l_half(weight: Any = 1.0) -> Operator:
    """`g(x) = Σ weightᵢ·√|xᵢ|`, whose prox is 0 up to `1.5·(step·weight)^(2/3)`.

    Args:
        weight: as for `l1`.

    Examples:
        >>> print(prox.l_half(1.0)([1.4, 4.25]))
        [0. 4.]
    """
    return LHalf(inputs.non_negative(weight, "weight"))


@paired(x="weight gamma")
def mcp(weight: Any = 1.0, gamma: Any = 3.0) -> Operator:
    """The minimax concave penalty: `weight·|x| − x²/(2·gamma)` up to `gamma·weight`, then flat.

    Its prox is continuous for `step < gamma`, and a hard threshold otherwise.

    Args:
        weight: as for `l1`.
        gamma: positive, and shaped like `weight`. The penalty tends to `l1` as it grows.

    Examples:
        >>> print(prox.mcp(1.0, 3.0)([0.5, 2.0, 4.0]))
        [0.  1.5 4. ]
    """
    return MCP(inputs.non_negative(weight, "weight"), inputs.positive(gamma, "gamma"))


@paired(x="weight gamma")
def scad(weight: Any = 1.0, gamma: Any = 3.7) -> Operator:
    """The smoothly clipped absolute deviation: `weight·|x|` near 0, and flat far from it.

    Its slope falls in a straight line from `weight` at `|x| = weight` to 0 at `gamma·weight`. Its
    prox is continuous for `step < gamma − 1`.

    Args:
        weight: as for `l1`.
        gamma: above 1, and shaped like `weight`.

    Examples:
        >>> print(prox.scad(1.0, 3.7)([3.5, 3.9], step=3.0))
        [0.5 3.9]
    """
    gamma = inputs.require(inputs.positive(gamma, "gamma"), "gamma", "above 1", lambda v: v > 1)
    return SCAD(inputs.non_negative(weight, "weight"), gamma)


@paired(x="weight scale")
def log_sum(weight: Any = 1.0, scale: Any = 1.0) -> Operator:
    """`g(x) = Σ weightᵢ·log(1 + |xᵢ|/scale)`.

    Args:
        weight: as for `l1`.
        scale: positive, and shaped like `weight`.

    Examples:
        >>> print(prox.log_sum(1.0, 1.0)([0.5, 3.25]))
        [0. 3.]
    """
    return LogSum(inputs.non_negative(weight, "weight"), inputs.positive(scale, "scale"))
