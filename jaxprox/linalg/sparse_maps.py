"""Sparse matrices as linear maps: stored by columns, or for sharding by rows."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox.base import tree
from jaxprox.base.struct import static
from jaxprox.linalg import sparse
from jaxprox.linalg.linear_maps import Matrix, by_row


class Sparse(Matrix):
    chunks: sparse.Chunks
    dimensions: tuple[int, int] = static()
    transposed: sparse.Chunks | None = None  # a second copy, with which `Ax` scatters far less

    @property
    def shape(self) -> tuple[int, ...]:
        return self.dimensions

    @property
    def dtype(self) -> Any:
        return self.chunks.data.dtype

    @property
    def stored(self) -> int:
        return self.chunks.data.size

    def __call__(self, x: Array) -> Array:
        if self.transposed is not None:
            return _column_products(self.transposed, x, self.shape[0])
        data, rows, owners = self.chunks
        terms = by_row(data, x.ndim + 1) * take(x, owners)[:, None]
        image = jnp.zeros((self.shape[0], *x.shape[1:]), terms.dtype)
        return image.at[rows].add(terms, mode="drop", wrap_negative_indices=False)

    def adjoint(self, y: Array, like: Array) -> Array:
        chunks = self.chunks._replace(data=self.chunks.data.conj())
        return tree.cast(_column_products(chunks, y, self.shape[1]), like)

    def columns(self, indices: Array) -> Array:
        (data, rows, owners), (n, p), size = self.chunks, self.shape, len(indices)
        slots, length = _slots(indices, p), -(-n // data.shape[1])
        if size * length < len(owners):  # look only where the chunks of these columns can be
            first = jnp.searchsorted(owners, indices).astype(jnp.int32)
            places = first[:, None] + jnp.arange(length, dtype=jnp.int32)[None]
            own = (take(owners, places) == indices[:, None]) & (places < len(owners))
            slot = jnp.where(own, jnp.arange(size, dtype=jnp.int32)[:, None], size)
            return _placed(take(data, places), slot[..., None], take(rows, places), size, n).T
        block = _placed(data, slots[owners, None], rows, size, n)
        return take(block, take(slots, indices)).T  # a repeated index has only one slot

    def absolute(self) -> "Sparse":
        chunks = self.chunks._replace(data=jnp.abs(self.chunks.data))
        return self.replace(chunks=chunks, transposed=None)

    def divided(self, scale: Array) -> "Sparse":
        data = self.chunks.data / scale[self.chunks.owners, None]
        return self.replace(chunks=self.chunks._replace(data=data), transposed=None)

    def _moments(self, power: int, weights: Array | None, center: Array | None) -> Array:
        total = lambda term: sparse.column_totals(self.chunks, term, self.shape[1])
        n, shift = self.shape[0], 0 if center is None else take(center, self.chunks.owners)
        each = lambda rows: 1 if weights is None else take(weights, rows)
        w = lambda rows: jnp.where(rows < n, each(rows), 0).astype(self.dtype)
        stored = total(lambda data, rows: w(rows) * (data - shift) ** power)
        if center is None:
            return stored
        of_weights = lambda f: total(lambda _, rows: f(w(rows)))
        return stored + _weight_of_zeros(of_weights, weights, n) * (-center) ** power


class SparseRows(Matrix):
    """As many entries in each row, so that the rows can be sharded. No coordinate appears twice."""

    data: Array  # (rows, width)
    indices: Array  # of their columns. Padding has the value 0 and a column past the last
    count: int = static()  # of the columns

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.data), self.count

    @property
    def dtype(self) -> Any:
        return self.data.dtype

    @property
    def stored(self) -> int:
        return self.data.size

    def __call__(self, x: Array) -> Array:
        return jnp.sum(by_row(self.data, x.ndim + 1) * take(x, self.indices), axis=1)

    def adjoint(self, y: Array, like: Array) -> Array:
        return tree.cast(self._totals(by_row(self.data.conj(), y.ndim + 1) * y[:, None]), like)

    def columns(self, indices: Array) -> Array:
        size = len(indices)
        slots = _slots(indices, self.count)
        place = lambda data, at: jnp.zeros(size, self.dtype).at[at].add(data, mode="drop")
        return jax.vmap(place)(self.data, take(slots, self.indices))[:, take(slots, indices)]

    def divided(self, scale: Array) -> "SparseRows":
        return self.replace(data=self.data / take(scale, self.indices))

    def _moments(self, power: int, weights: Array | None, center: Array | None) -> Array:
        weights = jnp.ones(self.shape[0], self.dtype) if weights is None else weights
        w = jnp.broadcast_to(weights[:, None], self.data.shape)
        if center is None:
            return self._totals(w * self.data**power)
        stored = self._totals(w * (self.data - take(center, self.indices)) ** power)
        zeros = _weight_of_zeros(lambda f: self._totals(f(w)), weights, self.shape[0])
        return stored + zeros * (-center) ** power

    def _totals(self, terms: Array) -> Array:
        """The sum of `terms`, one for each entry, over each column."""
        zeros = jnp.zeros((self.count, *terms.shape[2:]), terms.dtype)
        return zeros.at[self.indices].add(terms, mode="drop", wrap_negative_indices=False)


def sparse_matrices_in(value: Any) -> list[Sparse]:
    is_sparse = lambda node: isinstance(node, Sparse)
    return list(filter(is_sparse, jax.tree.leaves(value, is_leaf=is_sparse)))


def _column_products(chunks: sparse.Chunks, y: Array, count: int) -> Array:
    term = lambda data, rows: by_row(data, y.ndim) * take(y, rows)
    return sparse.column_totals(chunks, term, count)


def _weight_of_zeros(total: Callable[[Any], Array], weights: Array | None, rows: int) -> Array:
    """In each column, where `total(f)` sums `f(weight)` over the entries that are stored."""
    if weights is None:
        return rows - total(lambda w: w)
    # It is a difference, whose rounding a large centre would magnify.
    full = total(lambda w: (w > 0).astype(jnp.int32)) == jnp.sum(weights > 0)
    zeros = jnp.sum(weights) - total(lambda w: w)
    return jnp.where(full, zeros - lax.stop_gradient(zeros), zeros)


def _placed(data: Array, slots: Array, rows: Array, size: int, n: int) -> Array:
    """Zeros of shape `(size, n)`, plus the entries of `data` whose slot and row are within it."""
    if size * n >= 2**31:
        return jnp.zeros((size, n), data.dtype).at[slots, rows].add(data, mode="drop")
    # XLA would build a pair of indices in three passes.
    places = jnp.where((slots < size) & (rows < n), slots * n + rows, size * n)
    block = jnp.zeros(size * n, data.dtype)
    return block.at[places].add(data, mode="drop", wrap_negative_indices=False).reshape(size, n)


def _slots(indices: Array, count: int) -> Array:
    """For each of `count` columns and one past them, its place in `indices`, or their number."""
    slots = jnp.full(count + 1, len(indices), jnp.int32)
    return slots.at[indices].set(jnp.arange(len(indices), dtype=jnp.int32), mode="clip")


def take(array: Array, indices: Array) -> Array:
    """`array[indices]`, with the last row for an index past it."""
    if len(array) == 0:
        return jnp.zeros(indices.shape + array.shape[1:], array.dtype)
    return jnp.asarray(array).at[indices].get(mode="clip", wrap_negative_indices=False)
