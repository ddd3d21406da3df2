"""Poisson regression."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox.base import inputs
from jaxprox.core.loss import Loss
from jaxprox.core.result import Status
from jaxprox.linalg.linear_maps import by_row
from jaxprox.losses import _regression
from jaxprox.models import _data as data
from jaxprox.models._fit import Fit
from jaxprox.models._frames import check_columns, check_rows
from jaxprox.models._penalized import Penalized
from jaxprox.models._penalties import as_penalty, by_column
from jaxprox.models._standardize import Standard
from jaxprox.models._task import Task, fit_task, regression


class OffsetPoisson(_regression.Poisson):
    offset: Array

    def _pointwise(self, z: Array) -> Array:
        return super()._pointwise(z + self.offset)


class Poisson(Penalized):
    offset: Array

    log_link, squared = True, False
    advice = {
        Status.DIVERGED: "some column is non-zero only where the counts are 0, so its coefficient "
        "falls without bound. Raise `alpha` or that column's penalty weight, or drop the column"
    }

    def start(self, setup: Standard, y: Array, w: Array) -> Array:
        w, offset = jnp.broadcast_to(w, y.shape), self.offset.astype(y.dtype)
        rate = jnp.log(jnp.sum(w * y)) - jax.nn.logsumexp(offset + jnp.log(w))
        rate = lax.stop_gradient(jnp.where(jnp.isfinite(rate), rate, 0))
        return setup.padded(jnp.zeros_like(setup.scale), rate)

    def smooth(self, setup: Standard, y: Array, w: Array, alpha: Array) -> Loss:
        return OffsetPoisson(setup.design, y, w, self.offset.astype(y.dtype))

    def restore(self, setup: Standard, y: Array, w: Array, x: Array) -> tuple[Array, Array]:
        return setup.coef(x), setup.intercept(x)

    def loss(self, scores: Array, y: Array) -> Array:
        scores += by_row(self.offset.astype(y.dtype), y.ndim)
        return jnp.exp(scores) - y * scores


def poisson(
    X: Any,
    y: Any,
    alpha: Any,
    l1_ratio: Any = 1.0,
    offset: Any = None,
    *,
    fit_intercept: bool = True,
    sample_weight: Any = None,
    penalty_weights: Any = None,
    positive: bool = False,
    **options: Any,
) -> Fit:
    """Minimise `mean (exp(z) − y·z) + alpha·(l1_ratio·‖w‖₁ + (1 − l1_ratio)/2·‖w‖²)`.

    The score `z = Xw + b + offset` is the logarithm of the expected count. The loss is half the
    deviance, less a constant.

    Args:
        y: non-negative counts or rates.
        l1_ratio: in `[0, 1]`: 1 is the L1 penalty and 0 the L2.
        offset: a number for each row, such as the logarithm of its exposure. The rest are as for
            `lasso`.

    Examples:
        >>> years = jnp.array([2.0, 4.0])
        >>> fit = models.poisson([[0.0], [1.0]], [2, 12], 0.0, offset=jnp.log(years))
        >>> print(fit.predict([[0.0], [1.0]]).round(6))
        [1. 3.]
    """
    task = poisson_task(
        X, y, l1_ratio, offset, fit_intercept, sample_weight, penalty_weights, positive, **options
    )
    return fit_task(task, alpha)


def poisson_task(
    X: Any,
    y: Any,
    l1_ratio: Any,
    offset: Any,
    fit_intercept: bool,
    sample_weight: Any,
    penalty_weights: Any,
    positive: bool,
    **options: Any,
) -> Task:
    check_rows(X, y=y, sample_weight=sample_weight, offset=offset)
    check_columns(X, penalty_weights=penalty_weights)
    X = data.as_features(X)
    penalty = by_column(as_penalty(l1_ratio), penalty_weights, positive, X.shape[1])
    model = Poisson(bool(fit_intercept), penalty, data.as_offset(offset, X.shape[0]))
    task = regression(model, X, y, sample_weight, options)
    y = inputs.require(task.y, "y", "non-negative, as counts are", lambda v: v >= 0)
    with jax.ensure_compile_time_eval():
        if fit_intercept and not inputs.is_traced(y) and not inputs.on_host(y).any(axis=0).all():
            raise ValueError("`y` is all zero, so no intercept is low enough: it needs a count.")
    return task.replace(y=y)
