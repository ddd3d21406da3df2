"""The everyday penalties: L1, squared L2, their mix, and a linear term."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.core import inputs, tree
from jaxprox.core.algebra import ClosedSum
from jaxprox.core.operator import Elementwise, Operator, finite_part, weighted
from jaxprox.core.tree import Tree
from jaxprox.core.zero import Zero


def shrink(x: Array, threshold: Array) -> Array:
    """`soft_threshold` on arrays, without checks. NaN in either argument gives NaN."""
    # With no threshold this is the identity, and its derivative at 0 must say so.
    dead = (jnp.abs(x) <= threshold) & (threshold > 0)
    return jnp.where(dead, 0, x - jnp.where(dead, 0, threshold) * phase(x))


def phase(x: Array) -> Array:
    """`x/|x|`, or 0 at 0."""
    return x / jnp.abs(jnp.where(x == 0, 1, x)) if jnp.iscomplexobj(x) else jnp.sign(x)


def magnitude(x: Array) -> Array:
    """`|x|`, with derivative 0 at 0."""
    return jnp.where(x == 0, 0, jnp.abs(jnp.where(x == 0, 1, x)))


def keep_nan(z: Array, *sources: Tree) -> Array:
    """`z`, or NaN where one of `sources` is, which a comparison would otherwise hide."""
    bad = functools.reduce(jnp.logical_or, map(jnp.isnan, jax.tree.leaves(sources)))
    return z * jnp.where(bad, jnp.nan, 1).astype(z.real.dtype)


def closed_sum(g: Operator, h: Operator) -> Operator | None:
    """`g + h` if it has a closed form."""
    return g._plus(h) or h._plus(g)


class Composed(ClosedSum):
    """A closed sum whose multiples keep their parts in view, for later sums to find."""

    def __mul__(self, factor: Any) -> Operator:
        return self.replace(parts=tuple(g * factor for g in self.parts))

    __rmul__ = __mul__


class L1(Elementwise):
    weight: Tree

    _takes_complex = True
    _homogeneous = ("weight",)

    def _leaf_prox(self, x: Array, step: Array) -> Array:
        return shrink(x, weighted(self.weight, step))

    def _leaf_value(self, x: Array) -> Array:
        return finite_part(self.weight) * magnitude(x)

    def _leaf_contains(self, x: Array, tol: Any) -> Array:
        return ~jnp.isinf(self.weight) | (jnp.abs(x) <= tol * tree.max_abs(x))

    def _leaf_subdifferential(self, x: Array) -> tuple[Array, Array]:
        w = self.weight
        return jnp.where(x > 0, w, -w), jnp.where(x < 0, -w, w)


class SquaredL2(Elementwise):
    weight: Tree

    _takes_complex = True
    _homogeneous = ("weight",)

    def _leaf_prox(self, x: Array, step: Array) -> Array:
        return x * self._leaf_factor(step)

    def _leaf_factor(self, step: Array) -> Array:
        return 1 / (1 + weighted(self.weight, step))

    def _leaf_value(self, x: Array) -> Array:
        return finite_part(self.weight) * jnp.real(x * x.conj()) / 2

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


class Linear(Elementwise):
    a: Tree

    _takes_complex = True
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


def linear(a: Any) -> Operator:
    """`g(x) = Re⟨a, x⟩`, whose prox is `x − step·a`.

    Args:
        a: a scalar, an array that broadcasts against each leaf, or a matching pytree.

    Examples:
        >>> print(prox.linear([1.0, -1.0])([3.0, 3.0]))
        [2. 4.]
    """
    return Linear(inputs.finite(inputs.as_tree(a, "a"), "a"))


def l1(weight: Any = 1.0) -> Operator:
    """`g(x) = Σ weightᵢ·|xᵢ|`, whose prox is `soft_threshold(x, step·weight)`.

    Args:
        weight: in `[0, inf]`: a scalar, an array that broadcasts against each leaf, or a matching
            pytree. 0 leaves an entry free, and `inf` holds it at 0.

    Examples:
        >>> print(prox.l1(1.0)([3.0, -0.5, -2.0]))
        [ 2.  0. -1.]
    """
    return L1(inputs.non_negative(weight, "weight"))


def squared_l2(weight: Any = 1.0) -> Operator:
    """`g(x) = ½ Σ weightᵢ·|xᵢ|²`, whose prox is `x / (1 + step·weight)`.

    Args:
        weight: as for `l1`.

    Examples:
        >>> print(prox.squared_l2([0.0, 1.0])([2.0, 2.0]))
        [2. 1.]
    """
    return SquaredL2(inputs.non_negative(weight, "weight"))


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


def soft_threshold(x: Tree, threshold: Any) -> Tree:
    """`sign(x)·max(|x| − threshold, 0)`, entry by entry. A complex entry keeps its phase.

    Args:
        x: an array or a pytree of arrays.
        threshold: in `[0, inf]`: a scalar, an array or a matching pytree.

    Examples:
        >>> print(prox.soft_threshold([3.0, -0.5], 1.0))
        [2. 0.]
    """
    x = inputs.as_tree(x, "x")
    threshold = inputs.broadcast(inputs.non_negative(threshold, "threshold"), x, "threshold")
    return tree.cast(jax.tree.map(shrink, x, threshold), x)
