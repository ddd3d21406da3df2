"""Read the entries of a linear map, whether it is a matrix or a function."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox._jax.sparsity import jacobian_pattern
from jaxprox.base import tree
from jaxprox.base.tree import Tree
from jaxprox.linalg import entries
from jaxprox.linalg.entries import Coordinates
from jaxprox.linalg.hessian import Field
from jaxprox.linalg.linear_maps import Chain, LinearMap, Matrix, image_like
from jaxprox.linalg.sparse_maps import Sparse
from jaxprox.projections._vector_set import to_array
from jaxprox.solvers._interior_point.rows import first_entry

_MOST_PER_LINE = 64  # non-zeros in a function's pattern, on average over its rows and columns


class Reader(NamedTuple):
    """A linear map on the flat `x`, whose entries have yet to be read."""

    shape: tuple[int, int]
    times: Field
    matrix: Matrix | None  # if it is one, on the part of `x` from the entry `first` on
    first: int
    dtype: Any

    def num_entries(self) -> int:
        """How many `sparse` gives."""
        if self.matrix is not None:
            return self.matrix.stored
        pattern = pattern_of(self.times, self.shape, self.dtype)
        return self.shape[0] * self.shape[1] if pattern is None else pattern.nnz

    def dense(self) -> Array:
        (m, n), A = self.shape, self.matrix
        if A is not None:
            margins = self.first, n - self.first - A.shape[1]
            return jnp.pad(to_array(A).astype(self.dtype), ((0, 0), margins))
        if m < n:
            return jax.vmap(self._adjoint)(jnp.eye(m, dtype=self.dtype))
        return jax.vmap(self.times, out_axes=1)(jnp.eye(n, dtype=self.dtype))

    def sparse(self) -> Coordinates:
        if isinstance(self.matrix, Sparse):
            return entries.from_sparse(self.matrix).placed(0, self.first, self.shape)
        if self.matrix is not None:
            return entries.from_array(to_array(self.matrix)).placed(0, self.first, self.shape)
        if (pattern := pattern_of(self.times, self.shape, self.dtype)) is None:
            return entries.from_array(self.dense())
        return entries.from_products(self.times, self._adjoint, pattern, self.dtype)

    def _adjoint(self, y: Array) -> Array:
        return jax.vjp(self.times, jnp.zeros(self.shape[1], self.dtype))[1](y)[0]


def pattern_of(fn: Field, shape: tuple[int, int], dtype: Any) -> Any:
    """Of the Jacobian of `fn`, if it is sparse and a few products give its entries; else `None`."""
    vector = jax.ShapeDtypeStruct(shape[1:], dtype)
    found = jacobian_pattern(fn, vector, _MOST_PER_LINE * sum(shape))
    return found if found is not None and entries.takes_few_products(found) else None


def reader_of(A: LinearMap, like: Tree) -> Reader:
    x, unravel = tree.ravel(like)
    image = lambda v: [leaf.ravel().astype(x.dtype) for leaf in jax.tree.leaves(A(unravel(v)))]
    matrix, first = _as_matrix(A, like)
    return Reader(
        shape=(tree.size(image_like(A, like)), len(x)),
        times=lambda v: jnp.concatenate([v[:0], *image(v)]),
        matrix=matrix,
        first=first,
        dtype=x.dtype,
    )


def _as_matrix(A: LinearMap, like: Tree) -> tuple[Matrix | None, int]:
    """`A` as a matrix on a run of the entries of `x`, and the first of those."""
    if isinstance(A, Matrix) and like.ndim == 1:
        return A, 0
    if isinstance(A, Chain) and (outer := first_entry(A.inner, like)) is not None:
        matrix, first = _as_matrix(A.outer, image_like(A.inner, like))
        return matrix, outer + first
    return None, 0
