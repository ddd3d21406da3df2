"""Norms that weigh an entry by its rank."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprox.base import inputs, tree
from jaxprox.base.tree import Tree
from jaxprox.core.operator import Operator, finite_part, keep_nan, weighted
from jaxprox.projections._pool_adjacent_violators import pool_adjacent_violators
from jaxprox.projections._threshold import project_l1
from jaxprox.prox._l1 import magnitude, phase


class Linf(Operator):
    weight: Array

    _takes_complex = True
    _homogeneous = ("weight",)

    def _prox(self, x: Tree, step: Tree) -> Tree:
        v, unravel = tree.ravel(x)
        excess, level = project_l1(v, weighted(tree.cast_leaf(self.weight, v), step))
        # Both branches are `v − excess`; the first makes the clipped entries tie exactly.
        return unravel(keep_nan(jnp.where(excess != 0, level * phase(v), v - excess), level))

    def _value(self, x: Tree) -> Array:
        v = tree.ravel(x)[0]
        return finite_part(tree.cast_leaf(self.weight, v)) * jnp.max(magnitude(v), initial=0)

    def _contains(self, x: Tree, tol: Any) -> Array:
        return ~jnp.isinf(self.weight) | (tree.max_abs(x) == 0)


class Slope(Operator):
    weights: Array

    _takes_complex = True
    _homogeneous = ("weights",)
    _makes_zeros = True

    def _check(self, x: Tree) -> None:
        if self.weights.shape not in ((), (tree.size(x),)):
            raise ValueError(
                f"`weights` must have one entry for each of the {tree.size(x)} of x, got shape "
                f"{self.weights.shape}."
            )

    def _prox(self, x: Tree, step: Tree) -> Tree:
        v, unravel = tree.ravel(x)
        order = _descending(v)
        ranked, thresholds = v[order], weighted(tree.cast_leaf(self.weights, v), step)
        sizes = -pool_adjacent_violators(finite_part(thresholds) - magnitude(ranked))
        z = jnp.where(ranked == 0, ranked, sizes * phase(ranked))
        dead = (sizes < 0) | ((sizes == 0) & (thresholds > 0)) | jnp.any(jnp.isinf(thresholds))
        z = keep_nan(jnp.where(dead, 0, z), sizes)
        return unravel(jnp.zeros_like(v).at[order].set(z, unique_indices=True))

    def _value(self, x: Tree) -> Array:
        v = tree.ravel(x)[0]
        return jnp.sum(finite_part(tree.cast_leaf(self.weights, v)) * magnitude(v)[_descending(v)])

    def _contains(self, x: Tree, tol: Any) -> Array:
        return ~jnp.any(jnp.isinf(self.weights)) | (tree.max_abs(x) == 0)


def _descending(v: Array) -> Array:
    return jnp.argsort(-jnp.abs(lax.stop_gradient(v)))


def linf(weight: Any = 1.0) -> Operator:
    """`g(x) = weight·max|xᵢ|`, whose prox clips the largest entries to one level.

    Args:
        weight: a scalar in `[0, inf]`.

    Examples:
        >>> print(prox.linf(2.0)([3.0, -2.0, 0.5]))
        [ 1.5 -1.5  0.5]
    """
    return Linf(inputs.non_negative(weight, "weight", scalar=True))


def slope(weights: Any) -> Operator:
    """The sorted L1 norm `g(x) = Σ weightsᵢ·|x|₍ᵢ₎`, where `|x|₍₁₎ ≥ |x|₍₂₎ ≥ …`.

    Args:
        weights: a non-increasing vector in `[0, inf]`, with an entry for each of `x`.

    Examples:
        >>> print(prox.slope([2.0, 1.0])([3.0, 2.8]))
        [1.4 1.4]
    """
    weights = inputs.non_negative(inputs.as_array(weights, "weights"), "weights")
    if weights.ndim > 1:
        raise ValueError(f"`weights` must be a vector, got shape {weights.shape}.")
    if weights.size > 1:
        sorted_ = lambda v: v <= v[np.maximum(np.arange(v.size) - 1, 0)]
        weights = inputs.require(weights, "weights", "sorted from largest to smallest", sorted_)
    return Slope(weights)
