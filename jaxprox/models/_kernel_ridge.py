"""Kernel ridge regression."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxprox import losses, solvers
from jaxprox._jax.closure import detached
from jaxprox.base import limits, tree
from jaxprox.base.struct import Struct
from jaxprox.core import implicit
from jaxprox.core.result import Result, Status
from jaxprox.linalg.linear_maps import Matrix, dot
from jaxprox.models._data import as_features
from jaxprox.models._fit import Fit
from jaxprox.models._frames import check_rows
from jaxprox.models._kernels import Expansion, Kernel, as_kernel
from jaxprox.models._model import Estimate, Model
from jaxprox.models._options import Options
from jaxprox.models._ridge import ridge_model
from jaxprox.models._task import Task, fit_task, regression

_COPIES = 3  # the kernel matrix, the system and its factors


class KernelRidge(Model):
    """`(WK + alpha·I) c = Wy` is factorised. `minimize` then checks and polishes that answer."""

    kernel: Kernel

    needs_alpha = True

    def prepare(self, X: Matrix, w: Array) -> Array:
        return self.kernel(X, X)

    def solve(
        self, setup: Array, y: Array, w: Array, alpha: Array, x0: Any, options: Options
    ) -> Estimate:
        w = jnp.broadcast_to(w, y.shape)
        system = w[:, None] * setup + alpha * jnp.eye(len(y), dtype=y.dtype)
        direct = jnp.linalg.solve(system, w * y)

        def polish() -> Result:
            size = tree.max_abs(system)
            loss = losses.least_squares(system / size, w * y / size)
            result = options.minimize(loss, direct, None, lambda c: c, solvers.fista())
            # A small residual is no proof when rounding in K drowns alpha: refine once to see.
            error = tree.norm(jnp.linalg.solve(system, w * y - dot(system, direct)))
            lost = (error > tree.eps(y) ** 0.25 * tree.norm(direct)) & result.converged
            return result.replace(
                status=jnp.where(lost, int(Status.STALLED), result.status),
                residual=jnp.where(lost, error / tree.norm(direct), result.residual),
            )

        result = detached(polish)
        c = result.x + (direct - lax.stop_gradient(direct))
        scores = dot(setup, c)
        value = jnp.sum(w * self.loss(scores, y)) + alpha * tree.vdot(c, scores) / 2
        history = result.history and implicit.without_derivative(result.history, value)
        return Estimate(c, jnp.zeros_like(value), result.replace(value=value, history=history))

    def alpha_range(self, setup: Array, y: Array, w: Array) -> tuple[Array, Array]:
        size = jnp.sum(w * jnp.abs(jnp.diag(setup)))
        size = jnp.where(size == 0, 1, size)
        return 10 * size, max(1e-7, 100 * tree.eps(y)) * size

    def predictor(self, X: Matrix, solution: Estimate) -> Expansion:
        return Expansion(self.kernel, X, solution.coef)

    def fitted(self, setup: Array, X: Matrix, solution: Estimate) -> Array:
        return dot(setup, solution.coef)


class Weights(Struct):
    primal: Any

    def __call__(self, X: Matrix) -> Array:
        return X(self.primal)


class LinearKernelRidge(Model):
    """Ridge regression on the columns, as `XXᵀ` would square the spread of their scales."""

    ridge: Model

    needs_alpha = True

    def prepare(self, X: Matrix, w: Array) -> Any:
        return X, self.ridge.prepare(X, w)

    def start(self, setup: Any, y: Array, w: Array) -> Array | None:
        return self.ridge.start(setup[1], y, w)

    def solve(
        self, setup: Any, y: Array, w: Array, alpha: Array, x0: Any, options: Options
    ) -> Estimate:
        primal, zero, result, _ = self.ridge.solve(setup[1], y, w, alpha, x0, options)
        return Estimate(w * (y - setup[0](primal)) / alpha, zero, result, primal)

    def alpha_range(self, setup: Any, y: Array, w: Array) -> tuple[Array, Array]:
        return self.ridge.alpha_range(setup[1], y, w)

    def predictor(self, X: Matrix, solution: Estimate) -> Weights:
        return Weights(solution.primal)

    def fitted(self, setup: Any, X: Matrix, solution: Estimate) -> Array:
        return Weights(solution.primal)(X)


def kernel_ridge(
    X: Any,
    y: Any,
    alpha: Any,
    kernel: Any = "rbf",
    gamma: Any = None,
    *,
    degree: int = 3,
    coef0: Any = 1.0,
    sample_weight: Any = None,
    **options: Any,
) -> Fit:
    """Minimise `mean ½(y − Kc)² + alpha/2·cᵀKc` for `Kᵢⱼ = kernel(xᵢ, xⱼ)`, with no intercept.

    Args:
        alpha: positive: scikit-learn's `alpha` over the number of rows.
        kernel: `"linear"` (`xᵀz`), `"polynomial"` (`(gamma·xᵀz + coef0)^degree`), `"rbf"`
            (`exp(−gamma·‖x − z‖²)`), or a positive semidefinite JAX function of two rows, or of
            two matrices of rows.
        gamma: positive; one over the number of columns by default.
        degree: of the polynomial.
        coef0: its constant, at least 0. The rest are as for `lasso`.

    Examples:
        >>> fit = models.kernel_ridge([[0.0], [10.0]], [2.0, -4.0], 0.5)
        >>> print(fit.coef.round(6), fit.predict([[0.0]]).round(6))
        [ 1. -2.] [1.]
    """
    task = kernel_ridge_task(X, y, kernel, gamma, degree, coef0, sample_weight, **options)
    return fit_task(task, alpha)


def kernel_ridge_task(
    X: Any,
    y: Any,
    kernel: Any,
    gamma: Any,
    degree: int,
    coef0: Any,
    sample_weight: Any,
    **options: Any,
) -> Task:
    check_rows(X, y=y, sample_weight=sample_weight)
    X = as_features(X)
    kernel = as_kernel(kernel, gamma, degree, coef0, X.shape[1])
    if kernel is None:
        linear = LinearKernelRidge(False, ridge_model(X, False, True))
        return regression(linear, X, y, sample_weight, options)
    rows = X.shape[0]
    limits.reserve(
        _COPIES * rows**2 * max(X.dtype.itemsize, 4),
        f"The kernel matrix of {rows} rows, with its factors,",
        "Fit on fewer rows",
    )
    return regression(KernelRidge(False, kernel), X, y, sample_weight, options)
