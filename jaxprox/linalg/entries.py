"""Matrices whose entries can be read and rescaled one by one: all of them, or the non-zeros."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprox.base.struct import Struct, static
from jaxprox.linalg.hessian import Field
from jaxprox.linalg.linear_maps import dot
from jaxprox.linalg.sparse_maps import Sparse, take

_MOST_PROBES = 64  # products that may go into reading off the entries of a function


class Entries(Struct):
    values: Array

    @property
    def shape(self) -> tuple[int, ...]:
        raise NotImplementedError

    def times(self, x: Array) -> Array:
        """`Ax`"""
        raise NotImplementedError

    def adjoint(self, y: Array) -> Array:
        """`Aᵀy`"""
        raise NotImplementedError

    def of_row(self, v: Array) -> Array:
        """For each of the `values`, the entry of `v` for its row."""
        raise NotImplementedError

    def of_column(self, v: Array) -> Array:
        """Likewise."""
        raise NotImplementedError

    def diagonal(self) -> Array:
        raise NotImplementedError

    def with_values(self, values: Array) -> Self:
        return self.replace(values=values)

    def __abs__(self) -> Self:
        return self.with_values(jnp.abs(self.values))

    def squared(self) -> Self:
        """Entry by entry."""
        return self.with_values(self.values**2)

    def scaled(self, rows: Array, columns: Array) -> Self:
        return self.with_values(self.of_row(rows) * self.values * self.of_column(columns))


class Full(Entries):
    shape = property(lambda self: self.values.shape)  # type: ignore[assignment]

    def times(self, x: Array) -> Array:
        return dot(self.values, x)

    def adjoint(self, y: Array) -> Array:
        return dot(y, self.values)

    def of_row(self, v: Array) -> Array:
        return v[:, None]

    def of_column(self, v: Array) -> Array:
        return v[None]

    def diagonal(self) -> Array:
        return self.values.ravel()[:: len(self.values) + 1]


class Diagonal(Entries):
    shape = property(lambda self: 2 * self.values.shape)  # type: ignore[assignment]

    def times(self, x: Array) -> Array:
        return self.values * x

    def of_row(self, v: Array) -> Array:
        return v

    def diagonal(self) -> Array:
        return self.values

    adjoint, of_column = times, of_row  # type: ignore[assignment]


class Coordinates(Entries):
    """Entries at one place add up, and those past the last row or column are padding."""

    rows: Array
    columns: Array
    dimensions: tuple[int, int] = static()

    shape = property(lambda self: self.dimensions)  # type: ignore[assignment]

    def times(self, x: Array) -> Array:
        return _totals(self.values * self.of_column(x), self.rows, self.shape[0])

    def adjoint(self, y: Array) -> Array:
        return _totals(self.values * self.of_row(y), self.columns, self.shape[1])

    def of_row(self, v: Array) -> Array:
        return take(v, self.rows)

    def of_column(self, v: Array) -> Array:
        return take(v, self.columns)

    def diagonal(self) -> Array:
        on_diagonal = jnp.where(self.rows == self.columns, self.values, 0)
        return _totals(on_diagonal, self.rows, self.shape[0])

    def transposed(self) -> "Coordinates":
        return Coordinates(self.values, self.columns, self.rows, self.dimensions[::-1])

    def placed(self, row: int, column: int, shape: tuple[int, int]) -> "Coordinates":
        """As the block that starts at that `row` and `column` of a larger matrix."""
        inside = (self.rows < self.shape[0]) & (self.columns < self.shape[1])
        rows = jnp.where(inside, self.rows + row, shape[0])
        return Coordinates(self.values, rows, self.columns + column, shape)


def total(parts: list[Coordinates], shape: tuple[int, int], dtype: Any) -> Coordinates:
    """The sum of matrices of that shape."""
    values = jnp.concatenate([jnp.zeros(0, dtype), *(p.values.astype(dtype) for p in parts)])
    rows = jnp.concatenate([jnp.zeros(0, jnp.int32), *(p.rows for p in parts)])
    columns = jnp.concatenate([jnp.zeros(0, jnp.int32), *(p.columns for p in parts)])
    return Coordinates(values, rows, columns, shape)


def stacked(parts: list[Coordinates], columns: int, dtype: Any) -> Coordinates:
    """One below the other."""
    heights = [part.shape[0] for part in parts]
    shape = sum(heights), columns
    return total([p.placed(sum(heights[:i]), 0, shape) for i, p in enumerate(parts)], shape, dtype)


def with_rows(A: Entries, more: Array) -> Entries:
    """With the rows of a dense matrix below its own."""
    if isinstance(A, Coordinates):
        return stacked([A, from_array(more)], A.shape[1], more.dtype)
    return Full(jnp.vstack([A.values, more]))


def from_array(A: Array) -> Coordinates:
    rows, columns = (jax.lax.broadcasted_iota(jnp.int32, A.shape, axis) for axis in (0, 1))
    return Coordinates(A.ravel(), rows.ravel(), columns.ravel(), (A.shape[0], A.shape[1]))


def from_sparse(A: Sparse) -> Coordinates:
    data, rows, owners = A.chunks
    return Coordinates(data.ravel(), rows.ravel(), jnp.repeat(owners, data.shape[1]), A.dimensions)


def from_products(times: Field, adjoint: Field, pattern: Any, dtype: Any) -> Coordinates:
    """The entries of a linear map at the places of a SciPy `pattern`, from a few products.

    Columns that share no row can share a product (Curtis, Powell and Reid, 1974), and so can rows
    that share no column.
    """
    rows, columns = (np.asarray(v, np.int32) for v in pattern.nonzero())
    if (period := _period(rows, columns)) is None:
        return from_products(adjoint, times, pattern.T, dtype).transposed()
    probes = jnp.arange(pattern.shape[1])[None] % period == jnp.arange(period)[:, None]
    values = jax.vmap(times)(probes.astype(dtype))[columns % period, rows]
    return Coordinates(values, jnp.asarray(rows), jnp.asarray(columns), pattern.shape)


def takes_few_products(pattern: Any) -> bool:
    """Whether `from_products` can read it."""
    rows, columns = pattern.nonzero()
    return _period(rows, columns) is not None or _period(columns, rows) is not None


def _period(rows: np.ndarray, columns: np.ndarray) -> int | None:
    """The least `k` for which columns that are a multiple of `k` apart share no row."""
    for k in range(int(np.bincount(rows).max(initial=1)), _MOST_PROBES + 1):
        if np.bincount(rows * np.int64(k) + columns % k).max(initial=0) <= 1:
            return k
    return None


def _totals(values: Array, places: Array, size: int) -> Array:
    zeros = jnp.zeros(size, values.dtype)
    return zeros.at[places].add(values, mode="drop", wrap_negative_indices=False)
