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
        terms = by_row(data, x.ndim + 1) * _at(x, owners)[:, None]
        image = jnp.zeros((self.shape[0], *x.shape[1:]), terms.dtype)
        return image.at[rows].add(terms, mode="drop", wrap_negative_indices=False)

    def adjoint(self, y: Array, like: Array) -> Array:
        chunks = self.chunks._replace(data=self.chunks.data.conj())
        return tree.cast(_column_products(chunks, y, self.shape[1]), like)

    def columns(self, indices: Array) -> Array:
        (data, rows, owners), size = self.chunks, len(indices)
        slots = _slots(indices, self.shape[1])
        block = jnp.zeros((size, self.shape[0]), self.dtype)
        block = block.at[slots[owners, None], rows].add(data, mode="drop")
        return _at(block, _at(slots, indices)).T  # a repeated index has only one slot

    def divided(self, scale: Array) -> "Sparse":
        data = self.chunks.data / scale[self.chunks.owners, None]
        return self.replace(chunks=self.chunks._replace(data=data), transposed=None)

    def _moments(self, power: int, weights: Array | None, center: Array | None) -> Array:
        data, rows, owners = self.chunks
        total = lambda terms: sparse.column_totals(self.chunks, terms, self.shape[1])
        if center is None:
            return total(data**power if weights is None else _at(weights, rows) * data**power)
        weights = jnp.ones(self.shape[0], self.dtype) if weights is None else weights
        w = jnp.where(rows < self.shape[0], _at(weights, rows), 0)
        stored = total(w * (data - _at(center, owners)[:, None]) ** power)
        return stored + _weight_of_zeros(total, w, weights) * (-center) ** power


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
        return jnp.sum(by_row(self.data, x.ndim + 1) * _at(x, self.indices), axis=1)

    def adjoint(self, y: Array, like: Array) -> Array:
        return tree.cast(self._totals(by_row(self.data.conj(), y.ndim + 1) * y[:, None]), like)

    def columns(self, indices: Array) -> Array:
        size = len(indices)
        slots = _slots(indices, self.count)
        place = lambda data, at: jnp.zeros(size, self.dtype).at[at].add(data, mode="drop")
        return jax.vmap(place)(self.data, _at(slots, self.indices))[:, _at(slots, indices)]

    def divided(self, scale: Array) -> "SparseRows":
        return self.replace(data=self.data / _at(scale, self.indices))

    def _moments(self, power: int, weights: Array | None, center: Array | None) -> Array:
        weights = jnp.ones(self.shape[0], self.dtype) if weights is None else weights
        w = jnp.broadcast_to(weights[:, None], self.data.shape)
        if center is None:
            return self._totals(w * self.data**power)
        stored = self._totals(w * (self.data - _at(center, self.indices)) ** power)
        return stored + _weight_of_zeros(self._totals, w, weights) * (-center) ** power

    def _totals(self, terms: Array) -> Array:
        """The sum of `terms`, one for each entry, over each column."""
        zeros = jnp.zeros((self.count, *terms.shape[2:]), terms.dtype)
        return zeros.at[self.indices].add(terms, mode="drop", wrap_negative_indices=False)


def _column_products(chunks: sparse.Chunks, y: Array, count: int) -> Array:
    return sparse.column_totals(
        chunks, by_row(chunks.data, y.ndim + 1) * _at(y, chunks.rows), count
    )


def _weight_of_zeros(total: Callable[[Array], Array], stored: Array, weights: Array) -> Array:
    """In each column. It is a difference, whose rounding a large centre would magnify."""
    full = total((stored > 0).astype(jnp.int32)) == jnp.sum(weights > 0)
    zeros = jnp.sum(weights) - total(stored)
    return jnp.where(full, zeros - lax.stop_gradient(zeros), zeros)


def _slots(indices: Array, count: int) -> Array:
    """For each of `count` columns and one past them, its place in `indices`, or their number."""
    slots = jnp.full(count + 1, len(indices), jnp.int32)
    return slots.at[indices].set(jnp.arange(len(indices), dtype=jnp.int32), mode="clip")


def _at(array: Array, indices: Array) -> Array:
    """`array[indices]`, with the last row for an index past it."""
    if len(array) == 0:
        return jnp.zeros(indices.shape + array.shape[1:], array.dtype)
    return jnp.asarray(array).at[indices].get(mode="clip", wrap_negative_indices=False)
