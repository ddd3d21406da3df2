"""What a model returns."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprox._jax.program_cache import compiled
from jaxprox.base import inputs
from jaxprox.base.struct import Struct, static
from jaxprox.core.result import Result
from jaxprox.linalg.linear_maps import Matrix, by_row
from jaxprox.models._data import as_features, as_offset, check_finite, widened
from jaxprox.models._frames import Names, check_rows, in_order, split_names
from jaxprox.models._labels import Classes

_SHOWN = 6  # rows and columns of `coef`, in a summary


class Fit(Struct):
    """A fitted model, as a pytree. For a batch of them, call the methods under `jax.vmap`.

    Attributes:
        coef: shape `(p,)`, or `(p, k)` for `k` targets or more than two classes. For
            `kernel_ridge` it has a row for each training sample.
        intercept: a scalar, or shape `(k,)`. It is 0 where none is fitted.
        result: the `Result` of the solve. Its `value` is the model's objective and its `x` is
            `coef`. Where each target or class is a problem of its own, it is a batch of `k`.
        feature_names: the names of the columns if `X` was a frame, and else `None`. The methods
            then take the columns of a frame by name.

    Examples:
        >>> fit = models.logistic([[-2.0], [-1.0], [1.0], [2.0]], ["no", "no", "yes", "yes"], 0.1)
        >>> print(fit.result.converged, fit.predict([[3.0]]), fit.predict_proba([[0.0]]).round(6))
        True ['yes'] [[0.5 0.5]]
    """

    coef: Array
    intercept: Array
    result: Result
    _classes: Classes | None = None
    _predictor: Callable[[Matrix], Array] | None = None  # stands in for `X @ coef`
    _features: int = static(default=0)
    _outputs: tuple[int, ...] = static(default=())
    _probabilistic: bool = static(default=False)
    _log_link: bool = static(default=False)
    feature_names: Names | None = static(default=None)

    @property
    def classes(self) -> Any:
        """A classifier's sorted labels, in the order of the columns of `coef`; else `None`."""
        return None if self._classes is None else self._classes.labels

    def predict(self, X: Any, offset: Any = None) -> Any:
        """The predicted target or class label for each row of `X`.

        For `poisson` it is the expected count, `exp(X @ coef + intercept + offset)`.
        """
        check_rows(X, offset=offset)
        scores = self._scores(X)
        if self._log_link:
            offset = as_offset(offset, len(scores)).astype(scores.dtype)
            return jnp.exp(scores + by_row(offset, scores.ndim))
        if offset is not None:
            raise TypeError("`offset` is for models.poisson; this model has no such thing.")
        if self._classes is None:
            return scores
        codes = jnp.argmax(scores, axis=1) if self._outputs else (scores > 0).astype(int)
        return self._classes.decode(codes)

    def decision_function(self, X: Any) -> Array:
        """A classifier's `X @ coef + intercept`. Of two classes, the larger label is positive."""
        if self._classes is None:
            raise TypeError("`decision_function` is for classifiers: use `predict`.")
        return self._scores(X)

    def predict_proba(self, X: Any) -> Array:
        """For `logistic`, the probability of each of `classes` (columns) for each row of `X`."""
        if not self._probabilistic:
            raise TypeError("`predict_proba` is for models.logistic; this model has no such thing.")
        scores = self._scores(X)
        if self._outputs:
            return jax.nn.softmax(scores, axis=1)
        return jax.nn.sigmoid(jnp.stack([-scores, scores], axis=1))

    def _scores(self, X: Any) -> Array:
        X = split_names(as_features(in_order(X, self.feature_names)))[0]
        if X.shape[1] != self._features:
            raise ValueError(
                f"`X` has {X.shape[1]} columns, but the model was fitted on {self._features}."
            )
        if self.intercept.shape != self._outputs:
            raise ValueError(
                f"This is a batch of fits, with `coef` of shape {self.coef.shape}: use "
                "jax.vmap(lambda fit: fit.predict(X))(fits)."
            )
        scores, finite = _scores(self._predictor, self.coef, self.intercept, X)
        # Only a flag leaves the device, unless there is a bad entry to name.
        if inputs.is_traced(finite) or not finite:
            check_finite(X)
        return scores

    def __repr__(self) -> str:
        if inputs.is_traced(self) or not hasattr(self.coef, "shape"):
            return "Fit(traced)"
        coef, names = np.asarray(self.coef), self.feature_names
        kept = np.count_nonzero(coef)
        lines = [f"Fit(coef of shape {coef.shape} with {kept} non-zero, {self.result!r})"]
        if self._predictor is None and self.intercept.shape == self._outputs:
            rows = coef.reshape(len(coef), -1)
            largest = np.argsort(-np.abs(rows).max(axis=1), kind="stable")[:_SHOWN]
            table = [(names[j] if names else f"x[{j}]", rows[j]) for j in largest if rows[j].any()]
            table.append(("intercept", np.ravel(self.intercept)))
            width = max(len(name) for name, _ in table)
            lines += [f"  {name:{width}}{_in_columns(values)}" for name, values in table]
        return "\n".join(lines)


def _in_columns(values: np.ndarray) -> str:
    return "".join(f"{v + 0:12.4g}" for v in values[:_SHOWN]) + " ..." * (len(values) > _SHOWN)


@compiled
def _scores(predictor: Any, coef: Array, intercept: Array, X: Matrix) -> tuple[Array, Array]:
    X = widened(X)
    finite = jnp.array([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(X)]).all()
    return (X(coef) if predictor is None else predictor(X)) + intercept[None], finite
