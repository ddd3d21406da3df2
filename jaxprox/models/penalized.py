"""A smooth loss on standardised columns with a penalty: the lasso and its relatives."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxprox import losses, solvers
from jaxprox.core.linear import Matrix, by_row
from jaxprox.core.loss import Loss
from jaxprox.models.model import Model, Solution
from jaxprox.models.options import Options
from jaxprox.models.penalties import Penalty
from jaxprox.models.standard import Standard, standardize
from jaxprox.solvers.newton_model import DENSE_LIMIT

_HESSIAN_WORK = 2**24  # the scores of a unit step in every unknown are held at once


class Penalized(Model):
    """The squared loss, unless a subclass has another."""

    penalty: Penalty

    def prepare(self, X: Matrix, w: Array) -> Standard:
        return standardize(X, w, self.fit_intercept)

    def start(self, setup: Standard, y: Array, w: Array) -> Array:
        """The best fit with `coef = 0`."""
        return setup.padded(jnp.zeros_like(setup.scale))

    def smooth(self, setup: Standard, y: Array, w: Array) -> Loss:
        return losses.least_squares(setup.design, y - setup.offset(y, w), weights=w)

    def restore(self, setup: Standard, y: Array, w: Array, x: Array) -> tuple[Array, Array]:
        """The coefficients and the intercept that `x` stands for."""
        return setup.coef(x), setup.intercept(x) + setup.offset(y, w)

    def solve(
        self, setup: Standard, y: Array, w: Array, alpha: Array, x0: Any, options: Options
    ) -> Solution:
        penalty = self.penalty.operator(setup, alpha, x0.ndim)
        solver = solvers.proximal_newton() if self._takes_newton(len(y), x0) else None
        result = options.minimize(self.smooth(setup, y, w), x0, penalty, setup.coef, solver)
        return Solution(*self.restore(setup, y, w, result.x), result)

    def alpha_range(self, setup: Standard, y: Array, w: Array) -> tuple[Array, Array]:
        grad = self.smooth(setup, y, w)._evaluate(self.start(setup, y, w)).grad
        slopes = grad[: len(setup.scale)] * by_row(setup.scale, grad.ndim)
        return self.penalty.alpha_range(setup, slopes)

    def _takes_newton(self, rows: int, x: Array) -> bool:
        """Where there is no working set, Newton's method gets more digits on correlated columns."""
        small = x.size <= DENSE_LIMIT and rows * x[0].size * x.size <= _HESSIAN_WORK
        return small and not (self.penalty.selects_columns and x.ndim == 1)
