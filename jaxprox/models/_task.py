"""A model with its checked data, and the one compiled program that fits it."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprox._jax import control
from jaxprox._jax.mesh import compiled_on_mesh
from jaxprox._jax.modes import at_least_float32
from jaxprox.base import inputs
from jaxprox.base.struct import Struct, static
from jaxprox.core.result import Result, Status
from jaxprox.driver.warning import warn_if_failed, warn_of_nan_derivative, watched
from jaxprox.linalg.linear_maps import Matrix
from jaxprox.models import _data as data
from jaxprox.models._fit import Fit
from jaxprox.models._frames import Names, check_rows, split_names
from jaxprox.models._labels import Classes, as_labels, class_weights
from jaxprox.models._model import Estimate, Model
from jaxprox.models._options import Options, as_options


class Task(Struct):
    model: Model
    X: Matrix
    y: Array  # for a classifier, the number of each row's class
    weights: Array | None
    options: Options
    classes: Classes | None
    names: Names | None = static()  # of the columns

    @property
    def num_classes(self) -> int:
        """0 for regression."""
        return 0 if self.classes is None else len(self.classes.labels)

    def at(self, alphas: Array | None) -> "Task":
        """As it is compiled for `alphas`, where `None` is the default grid.

        That is without the names, and without what only an alpha of 0 needs if there is none.
        """
        positive = alphas is None or (
            not inputs.is_traced(alphas) and np.all(np.asarray(alphas) > 0)
        )
        return self.replace(model=self.model.knowing(bool(positive)), names=None)

    def prepared(self, keep: Array | None = None) -> "Prepared":
        """Ready to solve, on all rows or on those that `keep` marks."""
        X, w, y = control.widened((data.widened(self.X), self.row_weights(keep), self.y), self)
        y = y.astype(X.dtype)
        if self.num_classes:
            several = jnp.sum(class_weights(y, w, self.num_classes) > 0) > 1
            y = jnp.where(several, y, jnp.nan)
        setup = self.model.prepare(X, w)
        return Prepared(self.model, X, setup, self.model.targets(y), w, self.options)

    def row_weights(self, keep: Array | None = None) -> Array:
        """The weights, scaled to sum to 1."""
        dtype = at_least_float32(self.X.dtype)
        if self.weights is None and keep is None:
            return jnp.asarray(1 / self.X.shape[0], dtype)
        w = jnp.ones(self.X.shape[0], dtype) if self.weights is None else self.weights
        w = w.astype(jnp.promote_types(w.dtype, dtype))
        w = w if keep is None else jnp.where(keep, w, 0)
        w = w / jax.lax.stop_gradient(jnp.max(w))
        return (w / jnp.sum(w)).astype(dtype)

    def fit(self, alpha: Array) -> Fit:
        problem = self.prepared()
        return self.as_fit(problem.solve(alpha, problem.start()))

    def as_fit(self, solution: Estimate) -> Fit:
        coef, intercept, result, _ = solution
        predictor = self.model.predictor(data.widened(self.X), solution)
        kind = self.X.shape[1], intercept.shape, self.model.probabilistic, self.model.log_link
        x = coef.T if result.status.ndim else coef
        return Fit(coef, intercept, result.replace(x=x), self.classes, predictor, *kind)

    def handed_over(self, fit: Fit) -> Fit:
        """With what the compiled program leaves out: the names, and a watch on the derivative."""
        fit = fit.replace(feature_names=self.names, result=watched(fit.result, "x"))
        return watched(fit, "coef", "intercept")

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
            metrics = {name: getattr(result, name) for name in ("status", "residual", "num_steps")}
            result = result.replace(**{name: v[worst] for name, v in metrics.items()})
        warn_if_failed(result, self.options.settings, stacklevel + 1, self.model.advice)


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

    def for_many(self) -> "Prepared":
        return self.replace(setup=self.model.for_many(self.setup, self.w))

    def solve(self, alpha: Array, x0: Array | None, last: Any = None) -> Estimate:
        def solve(y: Array, x0: Any, state: Any, last: Any) -> Estimate:
            options = Options(self.options.settings.replace(state=state, last=last))
            return self.model.solve(self.setup, y, self.w, alpha.astype(y.dtype), x0, options)

        axes = Estimate(1, 0, 0, 1)  # type: ignore[arg-type]
        return self._each(solve, x0, self.options.settings.state, last, out_axes=axes)

    def alpha_range(self) -> tuple[Array, Array]:
        top, bottom = self._each(lambda y: self.model.alpha_range(self.setup, y, self.w))
        return jnp.max(top), jnp.max(bottom)

    def losses(self, solution: Estimate) -> Array:
        """The loss of each row, summed over the targets."""
        values = self.model.loss(self.model.fitted(self.setup, self.X, solution), self.y)
        return values if values.ndim == 1 else jnp.sum(values, axis=1)

    def _each(self, fn: Callable[..., Any], *rest: Any, out_axes: Any = 0) -> Any:
        if self.y.ndim == 1:
            return fn(self.y, *rest)
        return jax.vmap(fn, out_axes=out_axes)(self.y.T, *rest)


def regression(model: Model, X: Any, y: Any, sample_weight: Any, options: Any) -> Task:
    """Check the arguments of a regression model."""
    X, names, weights = _as_rows(X, y, sample_weight)
    return Task(model, X, data.as_targets(y, X.shape[0]), weights, as_options(options), None, names)


def classification(
    model: Callable[[int], Model], X: Any, y: Any, sample_weight: Any, classes: Any, options: Any
) -> Task:
    """Likewise for a classifier, which `model` makes from the number of classes."""
    X, names, weights = _as_rows(X, y, sample_weight)
    codes, classes = as_labels(y, classes, weights, X.shape[0])
    return Task(model(len(classes.labels)), X, codes, weights, as_options(options), classes, names)


def as_alpha(model: Model, alpha: Any, name: str) -> Array:
    alpha = inputs.as_array(alpha, name)
    if model.needs_alpha:
        return inputs.positive(alpha, name)
    return inputs.require(alpha, name, "non-negative and finite", lambda v: (v >= 0) & (v < np.inf))


def _as_rows(X: Any, y: Any, sample_weight: Any) -> tuple[Matrix, Names | None, Array | None]:
    check_rows(X, y=y, sample_weight=sample_weight)
    X, names = split_names(data.as_features(X))
    data.check_not_empty(X)
    return X, names, data.as_weights(sample_weight, X.shape[0])


def fit_task(task: Task, alpha: Any) -> Fit:
    alpha = as_alpha(task.model, alpha, "alpha")
    if alpha.ndim:
        raise ValueError(
            f"`alpha` must be a scalar, got shape {alpha.shape}: use models.path or jax.vmap."
        )
    fit = _fit(task.at(alpha), alpha)
    task.report(fit.result, stacklevel=3)
    return task.handed_over(fit)


_fit = compiled_on_mesh(Task.fit, on_nan_derivative=warn_of_nan_derivative)
