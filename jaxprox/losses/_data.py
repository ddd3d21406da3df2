"""Checks that all losses on `Ax` share."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprox.base import inputs
from jaxprox.linalg.convert import as_linear
from jaxprox.linalg.linear_maps import LinearMap, Matrix


def as_data(
    A: Any,
    target: Any,
    name: str,
    weights: Any,
    convert: Callable[[Any, str], Array] = inputs.as_array,
) -> tuple[LinearMap, Array, Array | None]:
    """The fields of a `LinearLoss`, with one target and one weight for each row of `A`."""
    inputs.same_rows({"A": A, name: target, "weights": weights})
    columns = {name: target, "weights": weights}
    inputs.same_order(
        {f"the columns of `{k}`": inputs.column_labels(v) for k, v in columns.items()}
    )
    target, A = convert(target, name), as_linear(A, "A", samples=True)
    if isinstance(A, Matrix) and target.shape[:1] != A.shape[:1]:
        raise ValueError(
            f"`{name}` must have one entry for each row of `A`, got shapes {target.shape} and "
            f"{A.shape}."
        )
    if weights is not None:
        weights = inputs.as_array(weights, "weights")
        if weights.shape not in ((), target.shape[:1], target.shape):
            raise ValueError(
                f"`weights` must have one entry for each of `{name}`, got shapes {weights.shape} "
                f"and {target.shape}."
            )
        weights = inputs.finite(inputs.non_negative(weights, "weights"), "weights")
    return A, target, weights


def as_counts(y: Any, name: str) -> Array:
    return inputs.non_negative(inputs.as_array(y, name), name)


def as_class_numbers(labels: Any, name: str) -> Array:
    labels = _as_labels(labels, name)
    if labels.ndim != 1:
        raise ValueError(f"`{name}` must be a vector of class numbers, got shape {labels.shape}.")
    return inputs.require(labels, name, "integers from 0", lambda v: (v >= 0) & (v % 1 == 0))


def _as_labels(y: Any, name: str) -> Array:
    """Unlike quantities, labels may be categorical."""
    from_pandas = inputs.row_labels(y) is not None or inputs.is_categorical(y)
    return inputs.as_array(inputs.as_numbers(y, name) if from_pandas else y, name)


def as_signs(y: Any, name: str = "y") -> Array:
    """Labels 0/1 or ±1 as ±1."""
    y = _as_labels(y, name)
    if not inputs.is_traced(y) and isinstance(host := inputs.on_host(y), np.ndarray):
        found = np.unique(host)
        if not (set(found) <= {0, 1} or set(found) <= {-1, 1}):
            raise ValueError(
                f"`{name}` must hold labels of two classes, 0/1 or ±1, got {len(found)} values: "
                f"{found[:5].tolist()}. For more classes use losses.softmax."
            )
        return inputs.as_array(np.where(host > 0, 1, -1).astype(host.dtype), name)
    negative = jnp.minimum(jnp.min(y, initial=0), 0)  # -1 or 0, whichever the labels use
    valid = (y == 1) | ((y == negative) & ((y == 0) | (y == -1)))
    return jnp.where(valid, jnp.where(y > 0, jnp.ones_like(y), -1), jnp.nan).astype(y.dtype)
