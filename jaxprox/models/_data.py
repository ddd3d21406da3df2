"""Features, targets and sample weights as users have them, as checked arrays."""

from typing import Any

import jax
import numpy as np
from jax import Array

from jaxprox._jax.closure import inexact
from jaxprox._jax.modes import at_least_float32
from jaxprox.base import inputs
from jaxprox.linalg import sparse
from jaxprox.linalg.convert import as_linear
from jaxprox.linalg.linear_maps import Matrix
from jaxprox.models._frames import Frame, names_of


def as_features(X: Any) -> Matrix:
    """`X` as a real matrix. Its entries are left to `check_finite`, which costs a pass."""
    if isinstance(X, Matrix):
        return X
    if callable(X):
        raise TypeError(
            f"`X` must be a dense or sparse matrix, got {inputs.describe(X)}. For a linear "
            "function, use `minimize` with a loss from `losses`."
        )
    names = names_of(X)
    if not hasattr(X, "shape") or len(X.shape) != 2:
        X = inputs.as_array(X, "X")
    if len(X.shape) != 2:
        raise ValueError(
            f"`X` must be a matrix with a row for each sample, got shape {X.shape}: use "
            "X.reshape(-1, 1) for one feature, or X.reshape(1, -1) for one sample."
        )
    matrix: Any = as_linear(X, "X", samples=True)
    _check_real(matrix, "X")
    return matrix if names is None else Frame(matrix.array, names)


def for_many_products(X: Matrix, given: Any) -> Matrix:
    """`X`, stored by rows too if it was `given` as a SciPy matrix."""
    if not hasattr(type(given), "tocoo"):
        return X
    return X.replace(transposed=sparse.from_scipy(given.T, "X"))


def check_finite(X: Matrix) -> None:
    """Raise if `X` is concrete and holds NaN or infinity."""
    for leaf in jax.tree.leaves(X):
        if inexact(leaf) and not inputs.is_traced(leaf):
            _finite(leaf, "X")


def check_not_empty(X: Matrix) -> None:
    if 0 in X.shape:
        lacking = "rows (samples)" if X.shape[0] == 0 else "columns (features)"
        raise ValueError(f"`X` is empty: it has no {lacking}, as its shape is {X.shape}.")


def as_targets(y: Any, rows: int) -> Array:
    """A vector, or a matrix with a column for each of several targets."""
    y = inputs.as_array(y, "y")
    _check_real(y, "y")
    if y.ndim not in (1, 2) or y.shape[1:] == (0,):
        raise ValueError(f"`y` must be a vector, or a column for each target, got shape {y.shape}.")
    check_length(y, "y", rows)
    return _finite(inputs.as_array(flattened(y), "y"), "y")


def as_weights(sample_weight: Any, rows: int) -> Array | None:
    if sample_weight is None:
        return None
    weights = _as_vector(sample_weight, "sample_weight", rows)
    weights = inputs.require(weights, "sample_weight", "non-negative", lambda v: v >= 0)
    with jax.ensure_compile_time_eval():
        if not inputs.is_traced(weights) and not inputs.on_host(weights).any():
            raise ValueError("`sample_weight` is all zero: give some row a positive weight.")
    return weights


def as_offset(offset: Any, rows: int) -> Array:
    if offset is None or np.ndim(offset) == 0:
        return _finite(inputs.as_parameter(0 if offset is None else offset, "offset"), "offset")
    return _as_vector(offset, "offset", rows)


def _as_vector(values: Any, name: str, rows: int) -> Array:
    values = flattened(inputs.as_array(values, name))
    _check_real(values, name)
    if values.ndim != 1:
        raise ValueError(f"`{name}` must be a vector, got shape {values.shape}.")
    check_length(values, name, rows)
    return _finite(inputs.as_array(values, name), name)


def check_length(values: Any, name: str, rows: int) -> None:
    if len(values) != rows:
        raise ValueError(
            f"`{name}` has length {len(values)}, but `X` has {rows} rows: give one for each row."
        )


def flattened(values: Any) -> Any:
    """A column vector as a plain one."""
    if values.shape[1:] != (1,):
        return values
    with jax.ensure_compile_time_eval():
        return (values if inputs.is_traced(values) else inputs.on_host(values))[:, 0]


def widened(X: Matrix) -> Matrix:
    """`X` in single precision at least. Its dtype is that of the whole fit."""
    dtype = at_least_float32(X.dtype)
    return jax.tree.map(lambda v: v.astype(dtype) if inexact(v) else v, X)


def _check_real(values: Any, name: str) -> None:
    if np.issubdtype(values.dtype, np.complexfloating):
        raise TypeError(f"`{name}` must be real, got complex numbers: use `minimize` for those.")


def _finite(values: Array, name: str) -> Array:
    condition = "finite (drop or fill in NaN and infinite entries)"
    return inputs.require(values, name, condition, lambda v: abs(v) < np.inf)
