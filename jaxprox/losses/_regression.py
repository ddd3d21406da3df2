"""Losses for real targets and counts."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxprox.base import inputs, tree
from jaxprox.base.labels import paired
from jaxprox.core.loss import LinearLoss, Loss
from jaxprox.losses._data import as_counts, as_data


class LeastSquares(LinearLoss):
    _quadratic = True

    def _pointwise(self, z: Array) -> Array:
        r = z - self.target
        return tree.abs_squared(r) / 2


class Huber(LinearLoss):
    delta: Array

    def _pointwise(self, z: Array) -> Array:
        r, delta = z - self.target, tree.cast_leaf(self.delta, z)
        squared = tree.abs_squared(r)
        # `where`, unlike `minimum`, keeps the second derivative whole at 0 and at `delta`.
        far = squared > delta**2
        linear = jnp.where(far, delta, 0)
        tail = linear * (jnp.abs(jnp.where(far, r, 1)) - linear / 2)
        return jnp.where(far, tail, squared / 2 + 0 * jnp.minimum(delta, 0))


class Poisson(LinearLoss):
    _target_name = "y"

    def _pointwise(self, z: Array) -> Array:
        return jnp.exp(z) - self.target * z


@paired(x="A.columns")
def least_squares(A: Any, b: Any, *, weights: Any = None) -> Loss:
    """`½ Σ wᵢ·|(Ax − b)ᵢ|²`.

    Args:
        A: a dense array, a SciPy or JAX sparse matrix, or a linear function.
        b: the targets; a matrix if `x` is one.
        weights: a non-negative `wᵢ` for each row; 1 by default.

    Examples:
        >>> print(losses.least_squares([[1.0, 1.0], [0.0, 1.0]], [3.0, 0.0])([1.0, 1.0]))
        1.0
    """
    return LeastSquares(*as_data(A, b, "b", weights))


@paired(x="A.columns")
def huber(A: Any, b: Any, delta: Any = 1.0, *, weights: Any = None) -> Loss:
    """`Σ wᵢ·h((Ax − b)ᵢ)`, where `h(r)` is `r²/2` up to `delta` and `delta·(|r| − delta/2)` beyond.

    Args:
        A: as for `least_squares`.
        b: the targets.
        delta: the residual at which the loss turns linear.
        weights: as for `least_squares`.

    Examples:
        >>> print(losses.huber([[1.0], [1.0]], [0.5, 3.0], 1.0)([0.0]))
        2.625
    """
    delta = inputs.as_parameter(delta, "delta", scalar=True)
    delta = inputs.require(delta, "delta", "positive", lambda v: v > 0)
    return Huber(*as_data(A, b, "b", weights), delta)


@paired(x="A.columns")
def poisson(A: Any, y: Any, *, weights: Any = None) -> Loss:
    """`Σ wᵢ·(exp(zᵢ) − yᵢzᵢ)` with `z = Ax`: the negative log-likelihood, less its constant.

    Args:
        A: as for `least_squares`.
        y: non-negative counts.
        weights: as for `least_squares`.

    Examples:
        >>> print(minimize(losses.poisson([[1.0], [1.0]], [1, 3]), [0.0]).x.round(6))
        [0.693147]
    """
    return Poisson(*as_data(A, y, "y", weights, as_counts))
