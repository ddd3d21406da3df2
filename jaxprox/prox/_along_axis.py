"""One operator on every slice of an array."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.base import tree
from jaxprox.base.struct import static
from jaxprox.base.tree import Tree
from jaxprox.core.operator import Operator, Term, Wrapper, as_operator, is_whole
from jaxprox.linalg.linear_maps import Identity, LinearMap
from jaxprox.prox._axes import as_axes, as_axis


class AlongAxis(Wrapper):
    g: Operator
    axis: tuple[int, ...] = static()

    _separable = False
    _name = property(lambda self: f"along_axis({self.g._name})")

    def _reduce(self, fn: Callable[[Array], Array], x: Tree) -> Tree:
        return jax.tree.map(lambda leaf: jax.vmap(fn)(_stack(leaf, self.axis)), x)

    def _map(self, fn: Callable[[Array], Array], x: Tree) -> Tree:
        def on_leaf(leaf: Array) -> Array:
            moved = _to_back(leaf, self.axis)
            z = jax.vmap(fn)(_stack(leaf, self.axis)).reshape(moved.shape)
            return jnp.moveaxis(z, range(-len(self.axis), 0), self.axis)

        return jax.tree.map(lambda leaf: on_leaf(leaf) if leaf.size else leaf, x)

    def _check(self, x: Tree) -> None:
        for leaf in jax.tree.leaves(x):
            self.g._check(_one_slice(leaf, self.axis))

    def _prox(self, x: Tree, step: Tree) -> Tree:
        return self._map(lambda v: self.g._prox(v, tree.cast_leaf(step, v)), x)

    def _value(self, x: Tree) -> Array:
        return tree.total(self._reduce(self.g._value, x))

    def _contains(self, x: Tree, tol: Any) -> Array:
        return tree.every(self._reduce(lambda v: self.g._contains(v, tol), x))

    def _subgradient(self, x: Tree) -> Tree:
        return self._map(self.g._subgradient, x)

    def _terms(self, x: Tree) -> list[Term]:
        if not hasattr(x, "shape") or is_whole(self.g, example := _one_slice(x, self.axis)):
            return [Term(self)]
        terms = []
        for term in self.g._terms(example):
            if isinstance(term.A, Identity) and term.b is None:
                terms.append(Term(self.replace(g=term.g)))
            else:
                terms.append(Term(Stacked(term.g), OnSlices(term.A, self.axis), term.b))
        return terms


class Stacked(Wrapper):
    """`g` on each member of a stack of pytrees, such as the image of `OnSlices`."""

    g: Operator

    _separable = False

    def _prox(self, x: Tree, step: Tree) -> Tree:
        return jax.vmap(lambda v: self.g._prox(v, step))(x)

    def _value(self, x: Tree) -> Array:
        return jnp.sum(jax.vmap(self.g._value)(x))

    def _contains(self, x: Tree, tol: Any) -> Array:
        return jnp.all(jax.vmap(lambda v: self.g._contains(v, tol))(x))


class OnSlices(LinearMap):
    A: LinearMap
    axis: tuple[int, ...] = static()

    def __call__(self, x: Array) -> Tree:
        return jax.vmap(lambda v: self.A(v))(_stack(x, self.axis))

    def norm(self, like: Array, steps: int = 30) -> Array:
        return self.A.norm(_one_slice(like, self.axis), steps)


def _to_back(x: Array, axis: tuple[int, ...]) -> Array:
    return jnp.moveaxis(x, as_axes(axis, x), range(-len(axis), 0))


def _stack(x: Array, axis: tuple[int, ...]) -> Array:
    moved, cut = _to_back(x, axis), x.ndim - len(axis)
    return moved.reshape(math.prod(moved.shape[:cut]), *moved.shape[cut:])


def _one_slice(x: Array, axis: tuple[int, ...]) -> Array:
    return jnp.zeros([x.shape[a] for a in as_axes(axis, x)], x.dtype)


def along_axis(g: Operator, axis: Any = -1) -> Operator:
    """`Σ g(slice)` over the slices that run along `axis`, in every leaf.

    Args:
        g: an operator, whose parameters all slices share.
        axis: 1 applies `g` to each row of a matrix. With two axes the slices are matrices.

    Examples:
        >>> print(prox.along_axis(projections.l2_ball(1.0), 1)([[3.0, 4.0], [0.0, 0.5]]))
        [[0.6 0.8]
         [0.  0.5]]
    """
    return AlongAxis(as_operator(g, "g"), as_axis(axis))
