"""The L1 norm, and soft thresholding."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.base import inputs, tree
from jaxprox.base.labels import paired
from jaxprox.base.tree import Tree
from jaxprox.core.operator import Elementwise, Operator, finite_part, weighted


def shrink(x: Array, threshold: Array) -> Array:
    """`soft_threshold` on arrays, without checks. NaN in either argument gives NaN."""
    # With no threshold this is the identity, and its derivative at 0 must say so.
    size = tree.hypot(x.real, x.imag) if jnp.iscomplexobj(x) else jnp.abs(x)
    dead = (size <= threshold) & (threshold > 0)
    return jnp.where(dead, 0, x - jnp.where(dead, 0, threshold) * phase(x))


def phase(x: Array) -> Array:
    """`x/|x|`, or 0 at 0."""
    if not jnp.iscomplexobj(x):
        return jnp.sign(x)
    size = jnp.where(x == 0, 1, tree.hypot(x.real, x.imag))
    return jax.lax.complex(x.real / size, x.imag / size)  # a complex division is far slower


def magnitude(x: Array) -> Array:
    """`|x|`, with derivative 0 at 0."""
    return jnp.where(x == 0, 0, jnp.abs(jnp.where(x == 0, 1, x)))


class L1(Elementwise):
    weight: Tree

    _piecewise = _takes_complex = _makes_zeros = True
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


@paired(x="weight")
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
