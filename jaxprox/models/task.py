"""A model with its checked data, and the one compiled program that fits it."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprox.core import inputs
from jaxprox.core.linear import Matrix
from jaxprox.core.mesh import compiled_on_mesh
from jaxprox.core.residual import default_tol
from jaxprox.core.result import Result, Status
from jaxprox.core.struct import Struct, static
from jaxprox.driver.warn import warn_if_failed
from jaxprox.models import data
from jaxprox.models.fitted import Fit
from jaxprox.models.labels import Classes, as_labels, class_shares
from jaxprox.models.model import Model, Solution
from jaxprox.models.options import Options, as_options

UNFITTED = object()  # as `alpha`, it makes a model function return its `Task` and `Classes`


class Task(Struct):
    model: Model
    X: Matrix
    y: Array  # for a classifier, the number of each row's class
    weights: Array | None
    options: Options
    num_classes: int = static()  # 0 for regression

    def prepared(self, keep: Array | None = None) -> "Prepared":
        """Ready to solve, on all rows or on those that `keep` marks."""
        X, w = data.widened(self.X), self.shares(keep)
        y = self.y.astype(X.dtype)
        if self.num_classes:
            several = jnp.sum(class_shares(y, w, self.num_classes) > 0) > 1
            y = jnp.where(several, y, jnp.nan)
        setup = self.model.prepare(X, w)
        return Prepared(self.model, X, setup, self.model.targets(y), w, self.options)

    def shares(self, keep: Array | None = None) -> Array:
        """The weights, scaled to sum to 1."""
        dtype = jnp.promote_types(self.X.dtype, jnp.float32)
        if self.weights is None and keep is None:
            return jnp.asarray(1 / self.X.shape[0], dtype)
        w = jnp.ones(self.X.shape[0], dtype) if self.weights is None else self.weights
        w = w.astype(jnp.promote_types(w.dtype, dtype))
        w = w if keep is None else jnp.where(keep, w, 0)
        w = w / jax.lax.stop_gradient(jnp.max(w))
        return (w / jnp.sum(w)).astype(dtype)

    def fit(self, alpha: Array) -> Fit:
        problem = self.prepared()
        solution = problem.solve(alpha, problem.start())
        coef, intercept, result, _ = solution
        predictor = self.model.predictor(problem.X, solution)
        kind = self.X.shape[1], intercept.shape, self.model.probabilistic
        x = coef.T if problem.y.ndim == 2 else coef
        return Fit(coef, intercept, result.replace(x=x), None, predictor, *kind)

    def report(self, result: Result, stacklevel: int) -> None:
        """Raise on bad entries of `X`, and warn of the worst solve in `result`.

        A solve on such an `X` ends at once as `NON_FINITE`, so a sound one is never searched.
        """
        status: Any = result.status
        if inputs.is_traced(status):
            data.check_finite(self.X)
            result = result.replace(status=jnp.max(status))
        else:
            status = np.asarray(status)
            if not status.any():
                return
            if (status == Status.NON_FINITE).any():
                data.check_finite(self.X)
            worst = np.unravel_index(status.argmax(), status.shape)
            figures = {name: getattr(result, name) for name in ("status", "residual", "num_steps")}
            result = result.replace(**{name: v[worst] for name, v in figures.items()})
        given = self.options.traced
        finishes = given["solver"]._finishes if "solver" in given else True
        tol = given.get("tol", default_tol(result.residual))
        warn_if_failed(result, tol, finishes, stacklevel + 1)


class Prepared(Struct):
    """The model's hooks on given data, for all targets at once."""

    model: Model
    X: Matrix
    setup: Any
    y: Array
    w: Array
    options: Options

    def start(self) -> Array | None:
        return self._each(lambda y: self.model.start(self.setup, y, self.w))

    def solve(self, alpha: Array, x0: Array | None) -> Solution:
        def solve(y: Array, x0: Any, state: Any) -> Solution:
            options = self.options.replace(state=state)
            return self.model.solve(self.setup, y, self.w, alpha.astype(y.dtype), x0, options)

        axes = Solution(1, 0, 0, 1)  # type: ignore[arg-type]
        return self._each(solve, x0, self.options.state, out_axes=axes)

    def alpha_range(self) -> tuple[Array, Array]:
        top, bottom = self._each(lambda y: self.model.alpha_range(self.setup, y, self.w))
        return jnp.max(top), jnp.max(bottom)

    def losses(self, solution: Solution) -> Array:
        """The loss of each row, summed over the targets."""
        values = self.model.loss(self.model.fitted(self.setup, self.X, solution), self.y)
        return values if values.ndim == 1 else jnp.sum(values, axis=1)

    def _each(self, fn: Callable[..., Any], *rest: Any, out_axes: Any = 0) -> Any:
        if self.y.ndim == 1:
            return fn(self.y, *rest)
        return jax.vmap(fn, out_axes=out_axes)(self.y.T, *rest)


def regress(model: Model, X: Any, y: Any, alpha: Any, sample_weight: Any, options: Any) -> Fit:
    """Check the arguments of a regression model, and fit it."""
    X, weights = _as_rows(X, sample_weight)
    y = data.as_targets(y, X.shape[0])
    return _run(Task(model, X, y, weights, as_options(options), 0), None, alpha)


def classify(
    model: Callable[[int], Model],
    X: Any,
    y: Any,
    alpha: Any,
    sample_weight: Any,
    classes: Any,
    options: Any,
) -> Fit:
    """Likewise for a classifier, which `model` makes from the number of classes."""
    X, weights = _as_rows(X, sample_weight)
    codes, classes = as_labels(y, classes, weights, X.shape[0])
    count = len(classes.labels)
    return _run(Task(model(count), X, codes, weights, as_options(options), count), classes, alpha)


def as_alpha(model: Model, alpha: Any, name: str) -> Array:
    alpha = inputs.as_array(alpha, name)
    if model.needs_alpha:
        return inputs.positive(alpha, name)
    return inputs.require(alpha, name, "non-negative and finite", lambda v: (v >= 0) & (v < np.inf))


def _as_rows(X: Any, sample_weight: Any) -> tuple[Matrix, Array | None]:
    X = data.as_features(X)
    data.check_not_empty(X)
    return X, data.as_weights(sample_weight, X.shape[0])


def _run(task: Task, classes: Classes | None, alpha: Any) -> Any:
    if alpha is UNFITTED:
        return task, classes
    alpha = as_alpha(task.model, alpha, "alpha")
    if alpha.ndim:
        raise ValueError(
            f"`alpha` must be a scalar, got shape {alpha.shape}: use models.path or jax.vmap."
        )
    fit = _fit(task, alpha)
    task.report(fit.result, stacklevel=4)
    return fit.replace(_classes=classes)


_fit = compiled_on_mesh(Task.fit)
