"""Smooth functions that are not sums over samples."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.core import inputs, tree
from jaxprox.core.linear import Dense, LinearMap, Matrix, as_linear
from jaxprox.core.loss import Loss, Point
from jaxprox.core.operator import Operator, as_operator
from jaxprox.core.tree import Tree


class Quadratic(Loss):
    Q: LinearMap  # symmetric, if dense
    b: Tree

    _quadratic = True

    def _value(self, x: Tree) -> Array:
        return tree.vdot(x, tree.add_scaled(self._linear(x), 0.5, self.Q(x)))

    def _evaluate(self, x: Tree) -> Point:
        if not isinstance(self.Q, Dense):
            return super()._evaluate(x)
        product, b = self.Q(x), self._linear(x)
        return Point(x, tree.vdot(x, product / 2 + b), tree.cast(product + b, x))

    def _linear(self, x: Tree) -> Tree:
        return inputs.broadcast(self.b, x, "b")

    def _check(self, x: Tree) -> None:
        self.Q.check(x, "Q")
        self._linear(x)
        shapes = jax.tree.map(jnp.shape, (jax.eval_shape(lambda v: self.Q(v), x), x))
        if shapes[0] != shapes[1]:
            raise ValueError(f"`Q` must keep the shape of x, {shapes[1]}, got {shapes[0]}.")


class MoreauEnvelope(Loss):
    g: Operator
    step: Array

    def _value(self, x: Tree) -> Array:
        return self._evaluate(x).value

    def _evaluate(self, x: Tree) -> Point:
        step = self.step.astype(tree.real_dtype(x))
        z = tree.cast(self.g._prox(x, step), x)
        gap = tree.sub(x, z)
        value = self.g._value(z) + tree.squared_norm(gap) / (2 * step)
        return Point(x, value, tree.scale(1 / step, gap))

    def _check(self, x: Tree) -> None:
        self.g._accept(x)


def quadratic(Q: Any, b: Any = None) -> Loss:
    """`½xᵀQx + bᵀx`. Only the symmetric part of `Q` counts.

    Args:
        Q: a square dense or sparse matrix, or a linear function.
        b: the linear term; 0 by default.

    Examples:
        >>> loss = losses.quadratic([[2.0, 0.0], [0.0, 4.0]], [-2.0, 4.0])
        >>> print(minimize(loss, [0, 0]).x.round(6))
        [ 1. -1.]
    """
    Q = as_linear(Q, "Q")
    if isinstance(Q, Matrix) and Q.shape[0] != Q.shape[1]:
        raise ValueError(f"`Q` must be square, got shape {Q.shape}.")
    if isinstance(Q, Dense):
        Q = Dense((Q.array + Q.array.conj().T) / 2)
    return Quadratic(Q, inputs.as_tree(0.0 if b is None else b, "b"))


def moreau_envelope(g: Operator, step: Any = 1.0) -> Loss:
    """`min_z g(z) + ‖z − x‖²/(2·step)`: a smooth `g`, with gradient `(x − g(x, step))/step`.

    Args:
        g: an operator that has a value. For a set this is the squared distance over `2·step`.
        step: positive; the gradient's Lipschitz constant is `1/step`.

    Examples:
        >>> print(losses.moreau_envelope(prox.l1(1.0), 1.0)([3.0, 0.5]))
        2.625
    """
    if not as_operator(g, "g")._has_value:
        raise TypeError("`g` must have a value: pass `value=` to prox.custom.")
    return MoreauEnvelope(g, inputs.positive(step, "step", scalar=True))
