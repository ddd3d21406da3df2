"""A sum of squares of any function."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox._jax.one_way import in_every_mode
from jaxprox.base import inputs, tree
from jaxprox.base.function import as_function, hide_objects
from jaxprox.base.tree import Tree
from jaxprox.core.loss import Loss


class Residuals(Loss):
    fun: Callable[..., Tree]
    args: tuple[Any, ...]
    weights: Tree

    def _residuals(self, x: Tree) -> tuple[Array, Array]:
        """The residuals as one real vector, and the weight of each."""
        r = jax.tree.map(jnp.asarray, in_every_mode(self.fun, x, *self.args))
        if not jax.tree.leaves(r) or not all(
            jnp.issubdtype(v.dtype, jnp.inexact) for v in jax.tree.leaves(r)
        ):
            raise TypeError(
                f"`fun` must return floating-point residuals, got {inputs.describe(r)}."
            )
        vector = tree.ravel_real(r)[0]
        if self.weights is None:
            return vector, jnp.ones((), vector.dtype)
        try:
            weights = inputs.broadcast(self.weights, r, "weights")
        except ValueError as error:
            raise ValueError(str(error).replace("of x", "of the residuals")) from None
        # A complex residual counts twice, with one weight for both parts.
        fill = lambda w, v: jnp.broadcast_to(w * (1 + 1j) if jnp.iscomplexobj(v) else w, v.shape)
        return vector, tree.ravel_real(jax.tree.map(fill, weights, r))[0]

    def _value(self, x: Tree) -> Array:
        r, weights = self._residuals(x)
        return jnp.sum(weights * r * r) / 2

    def _check(self, x: Tree) -> None:
        jax.eval_shape(lambda v: self._residuals(v), x)


def residuals(fun: Callable[..., Tree], *args: Any, weights: Any = None) -> Loss:
    """`½ Σ wᵢ·|fun(x, *args)ᵢ|²`: nonlinear least squares, for `solvers.levenberg_marquardt`.

    Args:
        fun: returns the residuals, as an array or any pytree of real or complex arrays.
        *args: further arguments of `fun`, such as the data.
        weights: a non-negative `wᵢ`: a scalar, an array or a pytree that matches the residuals.

    Examples:
        >>> t, y = jnp.arange(4.0), jnp.array([8.0, 4.0, 2.0, 1.0])
        >>> loss = losses.residuals(lambda p, t, y: p[0] * p[1] ** t - y, t, y)
        >>> print(minimize(loss, [1.0, 1.0]).x.round(6))
        [8.  0.5]
    """
    if weights is not None:
        weights = inputs.finite(inputs.non_negative(weights, "weights"), "weights")
    return Residuals(as_function(fun, "fun"), hide_objects(args), weights)
