"""Linear models for class labels."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox import losses
from jaxprox.core import tree
from jaxprox.core.linear import Dense, Matrix
from jaxprox.core.loss import Loss
from jaxprox.core.struct import static
from jaxprox.models.fitted import Fit
from jaxprox.models.hinge import Multipliers, multipliers
from jaxprox.models.labels import class_shares
from jaxprox.models.model import Model, Solution
from jaxprox.models.options import Options
from jaxprox.models.penalized import Penalized
from jaxprox.models.penalties import L2, as_penalty
from jaxprox.models.standard import Standard, standardize
from jaxprox.models.task import classify


class Logistic(Penalized):
    count: int = static()

    probabilistic = True

    def start(self, setup: Standard, y: Array, w: Array) -> Array:
        # A class with no rows has no finite best intercept. This one gives it no probability.
        logs = jnp.log(jnp.maximum(class_shares(y, w, self.count), tree.eps(y) ** 1.5))
        logs = lax.stop_gradient(logs)
        if self.count == 2:
            return setup.padded(jnp.zeros_like(setup.scale), logs[1] - logs[0])
        zeros = jnp.zeros((len(setup.scale), self.count), y.dtype)
        return setup.padded(zeros, logs - jnp.max(logs))

    def smooth(self, setup: Standard, y: Array, w: Array) -> Loss:
        return (losses.logistic if self.count == 2 else losses.softmax)(setup.design, y, weights=w)

    def restore(self, setup: Standard, y: Array, w: Array, x: Array) -> tuple[Array, Array]:
        coef, intercept = setup.coef(x), setup.intercept(x)
        if self.count == 2:
            return coef, intercept
        # The loss ignores a shift of all classes alike, so the solve and its derivative are least
        # sure of it. A squared penalty is least where the shift is 0.
        if isinstance(self.penalty, L2):
            coef -= jnp.mean(coef, axis=1, keepdims=True)
        return coef, intercept - jnp.mean(intercept, where=class_shares(y, w, self.count) > 0)

    def loss(self, scores: Array, y: Array) -> Array:
        if self.count == 2:
            return jax.nn.softplus((1 - 2 * y) * scores)
        own = jax.nn.one_hot(y.astype(int), self.count, dtype=y.dtype)
        return -jnp.sum(own * jax.nn.log_softmax(scores), axis=1)


class Svm(Model):
    count: int = static()

    needs_alpha = True

    def targets(self, y: Array) -> Array:
        own = y == 1 if self.count == 2 else y[:, None] == jnp.arange(self.count)[None]
        return jnp.where(jnp.any(jnp.isnan(y)), jnp.nan, 2 * own.astype(y.dtype) - 1)

    def prepare(self, X: Matrix, w: Array) -> tuple[Standard, Multipliers]:
        columns = standardize(X, w, self.fit_intercept, exact=True)
        return columns, multipliers(columns, isinstance(X, Dense))

    def start(self, setup: Any, y: Array, w: Array) -> Array:
        return setup[0].padded(jnp.zeros_like(setup[0].scale))

    def solve(
        self, setup: Any, y: Array, w: Array, alpha: Array, x0: Any, options: Options
    ) -> Solution:
        columns, solver = setup
        loss, ridge = losses.hinge(columns.design, y, weights=w), L2().operator(columns, alpha, 1)
        result = options.minimize(loss, x0, ridge, columns.coef, solver)
        x = result.x
        if self.fit_intercept:
            x = x.at[-1].set(_best_intercept(columns.design(x.at[-1].set(0)), y, w))
        return Solution(columns.coef(x), columns.intercept(x), result)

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


def logistic(
    X: Any,
    y: Any,
    alpha: Any,
    l1_ratio: Any = 1.0,
    *,
    fit_intercept: bool = True,
    sample_weight: Any = None,
    classes: Any = None,
    **options: Any,
) -> Fit:
    """Minimise `mean −log P(y | Xw + b) + alpha·(l1_ratio·‖w‖₁ + (1 − l1_ratio)/2·‖w‖²)`.

    `P` is the sigmoid for two classes. For more it is the softmax, with a column of `w` for each.

    Args:
        y: a label for each row: numbers, booleans or strings.
        l1_ratio: in `[0, 1]`: 1 is the L1 penalty and 0 the L2.
        classes: the possible labels, or a count `k` for `0, ..., k − 1`. By default they are those
            in `y`, and a traced `y` must then have two. The rest are as for `lasso`.

    Examples:
        >>> fit = models.logistic([[-1.0], [1.0]], [0, 1], 0.25)
        >>> print(fit.predict_proba([[1.0]]).round(6))
        [[0.25 0.75]]
    """
    model = functools.partial(Logistic, bool(fit_intercept), as_penalty(l1_ratio))
    return classify(model, X, y, alpha, sample_weight, classes, options)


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
    model = functools.partial(Svm, bool(fit_intercept))
    return classify(model, X, y, alpha, sample_weight, classes, options)
