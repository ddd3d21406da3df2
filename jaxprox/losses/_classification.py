"""Losses for class labels."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.base import inputs
from jaxprox.base.labels import paired
from jaxprox.base.tree import Tree
from jaxprox.core.loss import LinearLoss, Loss
from jaxprox.core.operator import Elementwise, Operator
from jaxprox.losses._data import as_class_numbers, as_data, as_signs
from jaxprox.prox._compose import Compose


@jax.custom_jvp
def softplus(z: Array) -> Array:
    """`log(1 + eᶻ)`, whose slope keeps its relative accuracy far out on both sides."""
    return jnp.maximum(z, 0) + jnp.log1p(jnp.exp(-jnp.abs(z)))


softplus.defjvps(lambda tangent, _, z: tangent * jax.nn.sigmoid(z))


class Logistic(LinearLoss):
    _target_name = "y"

    def _pointwise(self, z: Array) -> Array:
        return softplus(-self.target * z)


class Hinge(LinearLoss):
    _target_name = "y"
    _smooth = False

    def _pointwise(self, z: Array) -> Array:
        return jax.nn.relu(1 - self.target * z)

    def _as_operator(self) -> Operator:
        return Compose(
            Margin(self.target, self._weighted(jnp.ones_like(self.target))), self.A, None, None
        )


class Margin(Elementwise):
    """`Σ weight·max(0, 1 − sign·z)`"""

    sign: Array
    weight: Array

    def _leaf_prox(self, x: Array, step: Array) -> Array:
        margin, lift = self.sign * x, step * self.weight
        return self.sign * jnp.where(
            margin >= 1, margin, jnp.where(margin + lift > 1, 1, margin + lift)
        )

    def _leaf_value(self, x: Array) -> Array:
        return self.weight * jax.nn.relu(1 - self.sign * x)

    def _leaf_subdifferential(self, x: Array) -> tuple[Array, Array]:
        margin, slope = self.sign * x, -self.sign * self.weight
        inside, outside = jnp.where(margin <= 1, slope, 0), jnp.where(margin < 1, slope, 0)
        return jnp.minimum(inside, outside), jnp.maximum(inside, outside)


class Softmax(LinearLoss):
    def _pointwise(self, z: Array) -> Array:
        return softplus(self._log_odds(z))

    def _log_odds(self, z: Array) -> Array:
        """Against each row's class. `logsumexp(z) − z[label]` would round a small loss away."""
        own = self.target[:, None] == jnp.arange(z.shape[-1], dtype=self.target.dtype)[None]
        rivals = jax.nn.logsumexp(jnp.where(own, jnp.finfo(z.dtype).min / 2, z), axis=-1)
        odds = rivals - jnp.sum(jnp.where(own, z, 0), axis=-1)
        return odds + jnp.where(self.target < z.shape[-1], 0, jnp.nan)

    def _probabilities(self, z: Array) -> Array:
        return jax.nn.softmax(z)

    def _check(self, x: Tree) -> None:
        self.A.check(x, "A")
        shape = jax.eval_shape(lambda v: self.A(v), x).shape
        if len(shape) != 2 or shape[:1] != self.target.shape:
            raise ValueError(
                f"A @ x must have a row for each of the {len(self.target)} `labels` and a column "
                f"for each class, got shape {shape}: make x a (features, classes) matrix."
            )
        condition = f"below {shape[1]}, the number of columns of x"
        inputs.require(self.target, "labels", condition, lambda v: v < shape[1])


@paired(x="A.columns")
def logistic(A: Any, y: Any, *, weights: Any = None) -> Loss:
    """`Σ wᵢ·log(1 + exp(−yᵢ(Ax)ᵢ))`, with the labels as ±1.

    Args:
        A: a dense array, a SciPy or JAX sparse matrix, or a linear function.
        y: labels, 0/1 or ±1.
        weights: a non-negative `wᵢ` for each row; 1 by default.

    Examples:
        >>> print(losses.logistic([[1.0], [-1.0]], [1, 0])([0.0]).round(6))
        1.386294
    """
    return Logistic(*as_data(A, y, "y", weights, as_signs))


@paired(x="A.columns")
def hinge(A: Any, y: Any, *, weights: Any = None) -> Loss:
    """`Σ wᵢ·max(0, 1 − yᵢ(Ax)ᵢ)`. It has kinks, so it takes a splitting method or `subgradient`.

    Args:
        A: as for `logistic`.
        y: labels, 0/1 or ±1.
        weights: as for `logistic`.

    Examples:
        >>> print(losses.hinge([[1.0], [-1.0]], [1, 0])([0.25]))
        1.5
    """
    return Hinge(*as_data(A, y, "y", weights, as_signs))


@paired(x="A.columns")
def softmax(A: Any, labels: Any, *, weights: Any = None) -> Loss:
    """`Σ wᵢ·(logsumexp(zᵢ) − zᵢ[labelsᵢ])` with `z = Ax`, where `x` has a column for each class.

    Args:
        A: as for `logistic`.
        labels: the class of each row, as an integer from 0.
        weights: as for `logistic`.

    Examples:
        >>> print(losses.softmax([[1.0]], [2])(jnp.zeros((1, 3))).round(6))
        1.098612
    """
    return Softmax(*as_data(A, labels, "labels", weights, as_class_numbers))
