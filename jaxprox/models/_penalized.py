"""A smooth loss on standardised columns with a penalty: the lasso and its relatives."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from jaxprox._jax.closure import detached
from jaxprox.core.loss import Loss
from jaxprox.linalg.linear_maps import Matrix, by_row
from jaxprox.losses._regression import LeastSquares
from jaxprox.models._model import Estimate, Model
from jaxprox.models._options import Options, as_options
from jaxprox.models._penalties import Penalty
from jaxprox.models._standardize import Standard, standardize


class Penalized(Model):
    """The squared loss, unless a subclass has another."""

    penalty: Penalty

    squared: ClassVar[bool] = True

    def prepare(self, X: Matrix, w: Array) -> Standard:
        return standardize(X, w, self.fit_intercept)

    def for_many(self, setup: Standard, w: Array) -> Standard:
        return setup.replace(design=setup.design.with_gram(w)) if self.squared else setup

    def start(self, setup: Standard, y: Array, w: Array) -> Array:
        """The best fit with `coef = 0`."""
        return setup.padded(jnp.zeros_like(setup.scale))

    def smooth(self, setup: Standard, y: Array, w: Array, alpha: Array) -> Loss:
        return LeastSquares(setup.design, y - setup.offset(y, w), w)

    def restore(self, setup: Standard, y: Array, w: Array, x: Array) -> tuple[Array, Array]:
        """The coefficients and the intercept that `x` stands for."""
        return setup.coef(x), setup.intercept(x) + setup.offset(y, w)

    def solve(
        self, setup: Standard, y: Array, w: Array, alpha: Array, x0: Any, options: Options
    ) -> Estimate:
        penalty = self.penalty.operator(setup, alpha, x0.ndim)
        result = options.minimize(self.smooth(setup, y, w, alpha), x0, penalty, setup.coef)
        return Estimate(*self.restore(setup, y, w, result.x), result)

    def alpha_range(self, setup: Standard, y: Array, w: Array) -> tuple[Array, Array]:
        loss, x = self.smooth(setup, y, w, jnp.ones((), y.dtype)), self.start(setup, y, w)
        if self.penalty.frees:
            null = self.penalty.null_operator(setup, x.ndim)
            x = detached(lambda: as_options({}).minimize(loss, x, null, setup.coef).x)
        grad = loss._evaluate(x).grad
        slopes = grad[: len(setup.scale)] * by_row(setup.scale, grad.ndim)
        return self.penalty.alpha_range(setup, slopes)
