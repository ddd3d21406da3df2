"""A quadratic form."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.base import inputs, tree
from jaxprox.base.labels import paired
from jaxprox.base.tree import Tree
from jaxprox.core.loss import Loss, Point
from jaxprox.linalg.convert import as_linear
from jaxprox.linalg.linear_maps import Dense, LinearMap, Matrix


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


@paired(x="Q.columns b")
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
    axes = {"the columns of `Q`": inputs.column_labels(Q), "its rows": inputs.row_labels(Q)}
    inputs.same_order(axes | {"`b`": inputs.row_labels(b)})
    Q = as_linear(Q, "Q")
    if isinstance(Q, Matrix) and Q.shape[0] != Q.shape[1]:
        raise ValueError(f"`Q` must be square, got shape {Q.shape}.")
    if isinstance(Q, Dense):
        Q = Dense((Q.array + Q.array.conj().T) / 2)
    return Quadratic(Q, inputs.as_tree(0.0 if b is None else b, "b"))
