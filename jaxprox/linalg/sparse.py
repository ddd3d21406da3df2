"""The layout of a sparse matrix: each column cut into chunks of one width.

XLA turns the sum over a chunk into straight code, so `Aᵀy` scatters one number for each chunk
rather than for each entry. That makes it about as fast as SciPy's product.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprox._jax.mesh import compiled_on_mesh
from jaxprox.base import inputs


class Chunks(NamedTuple):
    """No coordinate appears twice. Padding has the value 0 and a row past the last."""

    data: Array  # (chunks, width)
    rows: Array  # (chunks, width)
    owners: Array  # the column of each chunk, ascending


def from_scipy(A: Any, name: str) -> Chunks:
    """Any SciPy format. Repeated coordinates add up."""
    if A.dtype.kind in "biu":  # first, as a sum of repeats could overflow
        A = A.astype(float)
    A = A.tocsc()
    if not A.has_canonical_format:
        A = A.copy()
        A.sum_duplicates()
    counts = np.diff(A.indptr)
    width, capacity = _layout(A.shape, counts)
    lengths = -(-counts // width)
    padding = lengths * width - counts
    spare = capacity - lengths.sum()
    lengths[-1:] += spare
    padding[-1:] += spare * width
    owners = np.repeat(np.arange(A.shape[1], dtype=np.int32), lengths)
    stored = np.tile([True, False], len(counts)).repeat(np.stack([counts, padding], 1).ravel())
    data, rows = np.zeros(len(stored), A.dtype), np.full(len(stored), A.shape[0], np.int32)
    data[stored], rows[stored] = A.data[: A.nnz], A.indices[: A.nnz]
    with jax.ensure_compile_time_eval():
        rows, owners = jax.device_put((rows.reshape(-1, width), owners))
    return Chunks(inputs.as_array(data.reshape(-1, width), name), rows, owners)


@functools.partial(jax.jit, static_argnums=2)
def from_coordinates(data: Array, coordinates: Array, shape: tuple[int, int]) -> Chunks:
    """Entries in any order, traced or not. Repeats add up, and those out of range are dropped."""
    (n, p), count = shape, len(data)
    width = _width(count, p)
    capacity = (count + (width - 1) * p) // width
    rows, columns = coordinates.astype(jnp.int32).T
    columns = jnp.where((rows < n) & (columns < p), columns, p)
    order = jnp.lexsort((rows, columns))
    rows, columns = rows[order], columns[order]
    new = (jnp.diff(rows, prepend=-1) != 0) | (jnp.diff(columns, prepend=-1) != 0)
    counts = jax.ops.segment_sum(new.astype(jnp.int32), columns, p + 1)
    padding = -counts % width
    places = jnp.cumsum(new) - 1 + (jnp.cumsum(padding) - padding)[columns]
    where = jnp.divmod(jnp.where(columns < p, places, capacity * width), width)
    return Chunks(
        jnp.zeros((capacity, width), data.dtype).at[where].add(data[order], mode="drop"),
        jnp.full((capacity, width), n, jnp.int32).at[where].set(rows, mode="drop"),
        jnp.full(capacity, p - 1, jnp.int32).at[where[0]].set(columns, mode="drop"),
    )


@compiled_on_mesh
def from_rows(data: Array, indices: Array, count: Array) -> tuple[Array, Array]:
    """The values and the columns in each row of a batched BCOO matrix, with repeats added up."""

    def merge(values: Array, columns: Array) -> tuple[Array, Array]:
        columns, values = lax.sort((jnp.minimum(columns, count), values), num_keys=1)
        first = jnp.diff(columns, prepend=-1) != 0
        starts = lax.cummax(jnp.where(first, jnp.arange(len(first), dtype=jnp.int32), 0))
        values = jnp.zeros_like(values).at[starts].add(jnp.where(columns < count, values, 0))
        return values, jnp.where(first, columns, count)

    return jax.vmap(merge)(data, jnp.broadcast_to(indices[..., 0].astype(jnp.int32), data.shape))


def coordinates_of(A: Any) -> Array:
    """The row and the column of each entry of any matrix from `jax.experimental.sparse`."""
    if hasattr(A, "row"):
        return jnp.stack([A.row, A.col], axis=1)
    if not hasattr(A, "indptr"):
        return A.indices
    outer = jnp.searchsorted(A.indptr, jnp.arange(len(A.indices)), side="right") - 1
    pair = outer.astype(A.indices.dtype), A.indices
    return jnp.stack(pair[::-1] if type(A).__name__ == "CSC" else pair, axis=1)


def column_totals(chunks: Chunks, term: Callable[[Array, Array], Array], count: int) -> Array:
    """The sum of `term(value, row)` over the entries in each of `count` columns."""
    # A reduction over so short an axis is twice as slow, and under `vmap` stores every term.
    data, rows = (jnp.unstack(v, axis=1) for v in chunks[:2])
    sums = sum(map(term, data, rows))
    return jax.ops.segment_sum(sums, chunks.owners, count, indices_are_sorted=True)


def _layout(shape: tuple[int, int], counts: np.ndarray) -> tuple[int, int]:
    """The width and the number of chunks, for columns with so many entries.

    Programs are compiled for a layout. So one that an earlier matrix of this shape had is taken
    again if it is not far too large, and a new one has room to spare.
    """
    chunks = lambda width: int(np.sum(-(-counts // width)))
    known, width = _layouts(shape), _width(int(counts.sum()), shape[1])
    for old_width, capacity in known:
        if chunks(old_width) <= capacity and old_width * capacity <= 2 * width * chunks(width):
            return old_width, capacity
    # The spare room covers a few standard deviations of a resample's count.
    known.append((width, chunks(width) + chunks(width) // 16 + 4 * math.isqrt(chunks(width))))
    return known[-1]


@functools.lru_cache(maxsize=256)
def _layouts(shape: tuple[int, int]) -> list[tuple[int, int]]:
    return []


def _width(entries: int, columns: int) -> int:
    """The widest chunk whose padding is at most half of the entries."""
    return next(w for w in (8, 4, 2, 1) if 2 * (w - 1) * columns <= entries)
