"""What users pass as a matrix, as a linear map."""

from typing import Any

import numpy as np

from jaxprox.base import inputs
from jaxprox.base.function import as_function
from jaxprox.linalg import sparse
from jaxprox.linalg.linear_maps import Dense, LinearFunction, LinearMap, Matrix
from jaxprox.linalg.sparse_maps import Sparse, SparseRows


def as_linear(A: Any, name: str, samples: bool = False) -> LinearMap:
    """A dense array, a SciPy or JAX sparse matrix, or a linear function, as a `LinearMap`.

    If its rows are `samples`, they may be sharded.
    """
    if isinstance(A, LinearMap):
        return A
    # Ask the type, as a frame has an attribute for each column.
    if hasattr(type(A), "tocoo") or hasattr(type(A), "nse"):
        return _as_sparse(A, name, samples)
    if any(kind.__module__.startswith("scipy.sparse.linalg") for kind in type(A).__mro__):
        raise TypeError(
            f"`{name}` is a SciPy LinearOperator, which JAX cannot trace. Pass the sparse matrix "
            "itself, or a linear function of x written in jax.numpy."
        )
    if callable(A):
        return LinearFunction(as_function(A, name))
    array = inputs.as_array(A, name)
    if array.ndim != 2:
        raise ValueError(f"`{name}` must be a matrix, got shape {array.shape}.")
    return Dense(array)


def _as_sparse(A: Any, name: str, samples: bool) -> Matrix:
    batch_axes, dense_axes = (getattr(A, axes, 0) for axes in ("n_batch", "n_dense"))
    if len(A.shape) != 2 or dense_axes or batch_axes > samples:
        raise ValueError(f"`{name}` must be a plain sparse matrix, got shape {A.shape}.")
    shape = (int(A.shape[0]), int(A.shape[1]))
    if hasattr(A, "tocoo"):
        return Sparse(sparse.from_scipy(A, name), shape)
    data = inputs.as_array(A.data, name)
    if batch_axes:
        if len(data) != shape[0]:
            raise ValueError(f"`{name}` must store each of its {shape[0]} rows, got {len(data)}.")
        data, indices = sparse.from_rows(data, A.indices, np.int32(shape[1]))
        return SparseRows(data, indices, shape[1])
    return Sparse(sparse.from_coordinates(data, sparse.coordinates_of(A), shape), shape)
