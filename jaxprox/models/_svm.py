"""The linear support vector machine."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import block_diag

from jaxprox import losses
from jaxprox.base import tree
from jaxprox.base.struct import static
from jaxprox.linalg.linear_maps import Dense, Matrix
from jaxprox.models._data import for_many_products
from jaxprox.models._fit import Fit
from jaxprox.models._model import Estimate, Model
from jaxprox.models._options import Options
from jaxprox.models._penalties import L2
from jaxprox.models._row_space import graded_qr
from jaxprox.models._standardize import Standard, standardize
from jaxprox.models._task import Task, classification, fit_task
from jaxprox.solvers._hinge_newton import HingeNewton


class Svm(Model):
    count: int = static()

    needs_alpha = True

    def targets(self, y: Array) -> Array:
        own = y == 1 if self.count == 2 else y[:, None] == jnp.arange(self.count)[None]
        return jnp.where(jnp.any(jnp.isnan(y)), jnp.nan, 2 * own.astype(y.dtype) - 1)

    def prepare(self, X: Matrix, w: Array) -> tuple[Standard, HingeNewton]:
        columns = standardize(X, w, self.fit_intercept, exact=True)
        return columns, _solver_for(columns, isinstance(X, Dense))

    def start(self, setup: Any, y: Array, w: Array) -> Array:
        return setup[0].padded(jnp.zeros_like(setup[0].scale))

    def solve(
        self, setup: Any, y: Array, w: Array, alpha: Array, x0: Any, options: Options
    ) -> Estimate:
        columns, solver = setup
        if options.settings.unrolled_steps is not None:  # its line search has no reverse mode
            solver = None
        loss, ridge = losses.hinge(columns.design, y, weights=w), L2().operator(columns, alpha, 1)
        result = options.minimize(loss, x0, ridge, columns.coef, solver)
        x = result.x
        if self.fit_intercept:
            x = x.at[-1].set(_best_intercept(columns.design(x.at[-1].set(0)), y, w))
        return Estimate(columns.coef(x), columns.intercept(x), result)

    def alpha_range(self, setup: Any, y: Array, w: Array) -> tuple[Array, Array]:
        top, bottom = setup[0].ridge_range()
        return top / 100, bottom  # the hinge's slope is bounded, so less flattens the fit

    def loss(self, scores: Array, y: Array) -> Array:
        return jax.nn.relu(1 - y * scores)


def _best_intercept(scores: Array, y: Array, w: Array) -> Array:
    """The middle of the interval of intercepts that minimise the hinge loss.

    The loss's slope starts at minus the weight of the positive class, and each row adds its weight
    at its kink. The interval is a point unless no row is on the margin.
    """
    kinks, w = y - scores, jnp.broadcast_to(w, y.shape)
    order = jnp.argsort(jnp.where(w > 0, kinks, jnp.inf))
    slopes = jnp.cumsum(w[order]) - jnp.sum(w * (y > 0))
    ends = jnp.sum(slopes[:, None] < 8 * tree.eps(y) * jnp.array([[-1, 1]]), axis=0)
    return jnp.mean(kinks[order[jnp.minimum(ends, jnp.sum(w > 0) - 1)]])


def svm(
    X: Any,
    y: Any,
    alpha: Any,
    *,
    fit_intercept: bool = True,
    sample_weight: Any = None,
    classes: Any = None,
    **options: Any,
) -> Fit:
    """Minimise `mean max(0, 1 − y·(Xw + b)) + alpha/2·‖w‖²`, with the labels as ±1.

    Of more than two classes, each is fitted against the rest.

    Args:
        alpha: positive: `1 / (n·C)` for scikit-learn's `C`. The rest are as for `logistic`.

    Examples:
        >>> fit = models.svm([[0.0], [1.0], [3.0]], ["a", "a", "b"], 0.01)
        >>> print(fit.coef.round(6), fit.intercept.round(6), fit.predict([[2.5]]))
        [1.] -2.0 ['b']
    """
    return fit_task(svm_task(X, y, fit_intercept, sample_weight, classes, **options), alpha)


def svm_task(
    X: Any, y: Any, fit_intercept: bool, sample_weight: Any, classes: Any, **options: Any
) -> Task:
    model = functools.partial(Svm, bool(fit_intercept))
    task = classification(model, X, y, sample_weight, classes, options)
    return task.replace(X=for_many_products(task.X, X))


def _solver_for(columns: Standard, dense: bool) -> HingeNewton:
    if not dense:
        return HingeNewton(None, None)
    columns = lax.stop_gradient(columns)
    design: Any = columns.design
    if design.shape[0] >= len(columns.scale):
        return HingeNewton(design.columns(jnp.arange(design.shape[1])), None)
    basis = columns.scale[:, None] * graded_qr(design.matrix.array.T, columns.spread)[0]
    if design.intercept:
        basis = block_diag(basis, jnp.ones((1, 1), basis.dtype))
    return HingeNewton(design(basis), basis)
