"""Penalties on singular values and eigenvalues. They add up over leaves and leading axes."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.base import inputs, tree
from jaxprox.base.struct import static
from jaxprox.base.tree import Tree
from jaxprox.core.operator import Operator, Wrapper, as_operator, rounding
from jaxprox.linalg.spectral import (
    eigenvalues,
    hermitian_part,
    map_eigenvalues,
    map_singular_values,
    singular_values,
)
from jaxprox.prox._barriers import LogBarrier
from jaxprox.prox._distance import is_rising, prox_sizes
from jaxprox.prox._l1 import L1


class OnSingularValues(Operator):
    _takes_complex = True

    def _on_values(self, x: Tree) -> list[Operator]:
        """For each leaf, the operator that acts on its values."""
        raise NotImplementedError

    def _each(self, fn: Callable[[Any, Array], Array], x: Tree) -> Tree:
        def on_leaf(g: Operator, leaf: Array) -> Array:
            apply = functools.partial(fn, g)
            for _ in leaf.shape[2:]:
                apply = jax.vmap(apply)
            return apply(leaf)

        leaves, structure = jax.tree.flatten(x)
        return jax.tree.unflatten(structure, map(on_leaf, self._on_values(x), leaves))

    def _check(self, x: Tree) -> None:
        for g, leaf in zip(self._on_values(x), jax.tree.leaves(x), strict=True):
            if leaf.ndim < 2:
                raise ValueError(
                    f"`x` must hold matrices for {self._name}, got shape {leaf.shape}: reshape it, "
                    "or choose the leaves with prox.tree."
                )
            g._check(jnp.zeros(min(leaf.shape[-2:]), tree.real_dtype(leaf)))

    def _prox(self, x: Tree, step: Tree) -> Tree:
        return self._each(lambda g, X: map_singular_values(lambda s: g._prox(s, step), X), x)

    def _value(self, x: Tree) -> Array:
        return tree.total(self._each(lambda g, X: g._value(singular_values(X)), x))

    def _contains(self, x: Tree, tol: Any) -> Array:
        return tree.every(self._each(lambda g, X: g._contains(singular_values(X), tol), x))

    def _subgradient(self, x: Tree) -> Tree:
        return self._each(lambda g, X: map_singular_values(g._subgradient, X), x)


class Nuclear(OnSingularValues):
    weight: Tree

    _homogeneous = ("weight",)

    def _on_values(self, x: Tree) -> list[Operator]:
        return [L1(w) for w in jax.tree.leaves(inputs.broadcast(self.weight, x, "weight"))]


class Spectral(OnSingularValues, Wrapper):
    g: Operator
    convex: bool = static()

    _separable = False
    _convex = property(lambda self: self.convex)
    _name = property(lambda self: f"spectral({self.g._name})")

    def _on_values(self, x: Tree) -> list[Operator]:
        return [self.g for _ in jax.tree.leaves(x)]

    def _prox(self, x: Tree, step: Tree) -> Tree:
        def on_values(values: Array) -> Array:
            # By von Neumann's trace inequality, values that keep their order are the answer.
            new = prox_sizes(self.g, values, step)
            ordered = jnp.all(jnp.diff(new) <= rounding(new) * tree.max_abs((new, values)))
            return new * jnp.where(ordered, 1, jnp.nan)

        return self._each(lambda _, X: map_singular_values(on_values, X), x)


class NegLogDet(OnSingularValues):
    """On its domain the singular values are the eigenvalues."""

    weight: Tree

    _constrains = _is_barrier = True
    _homogeneous = ("weight",)

    def _on_values(self, x: Tree) -> list[Operator]:
        return [LogBarrier(w) for w in jax.tree.leaves(inputs.broadcast(self.weight, x, "weight"))]

    def _check(self, x: Tree) -> None:
        super()._check(x)
        for leaf in jax.tree.leaves(x):
            if leaf.shape[-1] != leaf.shape[-2]:
                raise ValueError(f"`x` must be square for neg_log_det, got shape {leaf.shape}.")

    def _prox(self, x: Tree, step: Tree) -> Tree:
        return self._each(lambda g, X: map_eigenvalues(lambda s: g._prox(s, step), X), x)

    def _value(self, x: Tree) -> Array:
        # Unlike the eigenvalues, the determinant is smooth where they repeat.
        def value(g: LogBarrier, X: Array) -> Array:
            X = hermitian_part(X)
            singular = jnp.isneginf(jnp.linalg.slogdet(jax.lax.stop_gradient(X))[1])
            X = jnp.where(singular, jnp.eye(len(X), dtype=X.dtype), X)
            return -g.weight * jnp.linalg.slogdet(X)[1]

        return tree.total(self._each(value, x))

    def _contains(self, x: Tree, tol: Any) -> Array:
        def inside(g: Operator, X: Array) -> Array:
            symmetric = tree.max_abs(X - hermitian_part(X)) <= tol * tree.max_abs(X)
            return symmetric & g._contains(eigenvalues(X), tol)

        return tree.every(self._each(inside, x))

    _subgradient = Operator._subgradient


def _as_weight(weight: Any) -> Tree:
    scalar = lambda w: inputs.non_negative(w, "weight", scalar=True)
    return jax.tree.map(scalar, inputs.as_tree(weight, "weight"))


def nuclear(weight: Any = 1.0) -> Operator:
    """`g(X) = weight·Σσᵢ(X)`, whose prox soft-thresholds the singular values.

    Args:
        weight: in `[0, inf]`: a scalar, or a pytree with one for each leaf.

    Examples:
        >>> print(prox.nuclear(1.0)([[2.0, 2.0], [2.0, 2.0]]).round(6))
        [[1.5 1.5]
         [1.5 1.5]]
    """
    return Nuclear(_as_weight(weight))


def neg_log_det(weight: Any = 1.0) -> Operator:
    """`g(X) = −weight·log det X` on symmetric (or Hermitian) positive definite matrices.

    Args:
        weight: finite and non-negative: a scalar, or a pytree with one for each leaf.

    Examples:
        >>> print(prox.neg_log_det(2.0)([[0.0, 1.0], [1.0, 0.0]]).round(6))
        [[1.5 0.5]
         [0.5 1.5]]
    """
    return NegLogDet(inputs.finite(_as_weight(weight), "weight"))


def spectral(g: Operator) -> Operator:
    """`g(σ(X))`, whose prox applies that of `g` to the singular values, largest first.

    Args:
        g: an operator that ignores the order and signs of its entries. With another, the prox is
            NaN wherever that of `g` would reorder the values.

    Examples:
        >>> print(prox.spectral(prox.l0(1.0))([[2.0, 1.0], [1.0, 2.0]]).round(6))
        [[1.5 1.5]
         [1.5 1.5]]
    """
    g = as_operator(g, "g")
    return Spectral(g, is_rising(g))
