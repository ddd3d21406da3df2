"""A user's own proximal map as an operator."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.base import tree
from jaxprox.base.struct import static
from jaxprox.base.tree import Tree
from jaxprox.core.operator import Operator


class Custom(Operator):
    apply: Callable[[Tree, Any], Tree]
    evaluate: Callable[[Tree], Array] | None = None
    convex: bool = static(default=True)
    separable: bool = static(default=False)

    _takes_complex = True
    _convex = property(lambda self: self.convex)
    _separable = property(lambda self: self.separable)
    _has_value = property(lambda self: self.evaluate is not None)

    def _check(self, x: Tree) -> None:
        step = jnp.ones((), tree.real_dtype(x))
        got = jax.tree.map(jnp.shape, jax.eval_shape(lambda v, t: self.apply(v, t), x, step))
        wanted = jax.tree.map(jnp.shape, x)
        if got != wanted:
            raise ValueError(
                f"The prox function {self.apply} must return the shapes of x, {wanted}, got {got}."
            )

    def _prox(self, x: Tree, step: Tree) -> Tree:
        return tree.cast(self.apply(x, step), x)

    def _value(self, x: Tree) -> Array:
        value = self._reported(x)
        return jnp.where(value == jnp.inf, 0, value)

    def _contains(self, x: Tree, tol: Any) -> Array:
        return self._reported(x) != jnp.inf

    def _reported(self, x: Tree) -> Array:
        value = jnp.asarray(0 if self.evaluate is None else self.evaluate(x), tree.real_dtype(x))
        if value.shape != ():
            raise ValueError(f"`value` must return a scalar, got shape {value.shape}.")
        return value
