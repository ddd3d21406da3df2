"""Logistic and softmax regression."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox._jax import control
from jaxprox._jax.batching import across_batch
from jaxprox._jax.closure import detached
from jaxprox.base import tree
from jaxprox.base.struct import static
from jaxprox.core.loss import Loss
from jaxprox.core.result import Status
from jaxprox.losses import _classification
from jaxprox.models._data import as_features, for_many_products
from jaxprox.models._fit import Fit
from jaxprox.models._frames import check_columns, check_rows
from jaxprox.models._labels import class_weights
from jaxprox.models._model import Estimate
from jaxprox.models._options import Options
from jaxprox.models._penalized import Penalized
from jaxprox.models._penalties import as_penalty, by_column
from jaxprox.models._separation import separates
from jaxprox.models._standardize import Standard
from jaxprox.models._task import Task, classification, fit_task


class AnchoredSoftmax(_classification.Softmax):
    """The softmax loss, less the moves that leave it without one minimiser."""

    present: Array  # a class with no rows keeps its first scores, which would fall without end
    centred: Array | None  # if the penalty does not decide the scores' common shift, hold it at 0

    def _log_odds(self, z: Array) -> Array:
        present = self.present[None]
        odds = super()._log_odds(jnp.where(present, z, lax.stop_gradient(z)))
        if self.centred is None:
            return odds
        # Added here, the anchor is about as stiff as the row's loss, however sure that is.
        return odds + jnp.where(self.centred, jnp.mean(z, axis=1, where=present), 0) ** 2 / 2

    def _probabilities(self, z: Array) -> Array:
        return jnp.where(self.present[None], super()._probabilities(z), 0)


class Logistic(Penalized):
    count: int = static()
    unpenalised: bool = static(default=True)  # alpha, or the penalty weight of a column, may be 0

    probabilistic, squared = True, False
    advice = {
        Status.DIVERGED: "the classes are separable, wholly or in part, so the coefficients grow "
        "without bound. Raise `alpha`, to 0.01 for instance, or drop the columns that separate them"
    }

    def knowing(self, positive: bool) -> "Logistic":
        return self.replace(unpenalised=not positive or self.penalty.frees)

    def start(self, setup: Standard, y: Array, w: Array) -> Array:
        # A class with no rows has no finite best intercept. This one gives it no probability.
        priors = lax.stop_gradient(class_weights(y, w, self.count))
        logs = jnp.log(jnp.maximum(priors, tree.eps(y) ** 1.5))
        if self.count == 2:
            return setup.padded(jnp.zeros_like(setup.scale), logs[1] - logs[0])
        zeros = jnp.zeros((len(setup.scale), self.count), y.dtype)
        return setup.padded(zeros, logs - jnp.mean(logs, where=priors > 0))

    def smooth(self, setup: Standard, y: Array, w: Array, alpha: Array) -> Loss:
        if self.count == 2:
            return _classification.Logistic(setup.design, 2 * y - 1, w)
        present = class_weights(y, w, self.count) > 0
        decided = self.penalty.positive or not (self.unpenalised or self.penalty.is_ridge)
        centred = None if decided else (alpha == 0) | self.penalty.is_ridge
        return AnchoredSoftmax(setup.design, y, w, present, centred)

    def solve(
        self, setup: Standard, y: Array, w: Array, alpha: Array, x0: Any, options: Options
    ) -> Estimate:
        solution = super().solve(setup, y, w, alpha, x0, options)
        result = solution.result
        if not self.unpenalised:
            return solution

        def unbounded() -> Array:
            present = class_weights(y, w, self.count) > 0
            free = self.penalty.is_free(setup, alpha, result.x)
            possible = jnp.any(free[: len(setup.scale)])
            test = lambda: separates(setup.design, result.x, free, y, w, present) & possible
            return control.cond(across_batch(jnp.any, possible), test, lambda: jnp.array(False))

        status = jnp.where(detached(unbounded), int(Status.DIVERGED), result.status)
        return solution._replace(result=result.replace(status=status))

    def restore(self, setup: Standard, y: Array, w: Array, x: Array) -> tuple[Array, Array]:
        coef, intercept = setup.coef(x), setup.intercept(x)
        if self.count == 2:
            return coef, intercept
        return coef, intercept - jnp.mean(intercept, where=class_weights(y, w, self.count) > 0)

    def loss(self, scores: Array, y: Array) -> Array:
        if self.count == 2:
            return jax.nn.softplus((1 - 2 * y) * scores)
        own = jax.nn.one_hot(y.astype(int), self.count, dtype=y.dtype)
        return -jnp.sum(own * jax.nn.log_softmax(scores), axis=1)


def logistic(
    X: Any,
    y: Any,
    alpha: Any,
    l1_ratio: Any = 1.0,
    *,
    fit_intercept: bool = True,
    sample_weight: Any = None,
    classes: Any = None,
    penalty_weights: Any = None,
    positive: bool = False,
    **options: Any,
) -> Fit:
    """Minimise `mean −log P(y | Xw + b) + alpha·(l1_ratio·‖w‖₁ + (1 − l1_ratio)/2·‖w‖²)`.

    `P` is the sigmoid for two classes. For more it is the softmax, with a column of `w` for each.
    With `alpha = 0`, separable classes leave no minimum, and the status is `DIVERGED`.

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
    task = logistic_task(
        X, y, l1_ratio, fit_intercept, sample_weight, classes, penalty_weights, positive, **options
    )
    return fit_task(task, alpha)


def logistic_task(
    X: Any,
    y: Any,
    l1_ratio: Any,
    fit_intercept: bool,
    sample_weight: Any,
    classes: Any,
    penalty_weights: Any,
    positive: bool,
    **options: Any,
) -> Task:
    check_rows(X, y=y, sample_weight=sample_weight)
    check_columns(X, penalty_weights=penalty_weights)
    matrix = as_features(X)
    penalty = by_column(as_penalty(l1_ratio), penalty_weights, positive, matrix.shape[1])
    model = functools.partial(Logistic, bool(fit_intercept), penalty)
    task = classification(model, matrix, y, sample_weight, classes, options)
    if task.num_classes == 2 and not penalty.is_ridge:  # the working set takes few products
        return task
    return task.replace(X=for_many_products(task.X, X))
