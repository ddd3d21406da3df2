"""The Hessian on the working set of a large sparse matrix, by the stored entries alone."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox._jax import control
from jaxprox._jax.one_kernel import in_one_kernel
from jaxprox.base.indexing import get, put
from jaxprox.linalg.design import Design
from jaxprox.linalg.linear_maps import Matrix
from jaxprox.linalg.sparse_maps import Sparse, take
from jaxprox.solvers._working_set.blocks import pick
from jaxprox.solvers._working_set.columns import Members
from jaxprox.solvers._working_set.model import Restricted


class SparseImage(NamedTuple):
    """`Ad = stored + offset`. Centring adds to every row, so it is kept apart."""

    stored: Array  # with a last row for the padding of chunks
    offset: Array
    total: Array  # `Σᵢ curvatureᵢ·(Ad)ᵢ`


class SparseColumns(Restricted):
    """`Aᵀ·diag(curvature)·A`, where column `j` is `factorⱼ·(its stored entries) + shiftⱼ`."""

    data: Array
    rows: Array
    curvature: Array  # with 0 for the padding
    total_curvature: Array
    first: Array  # of each column's chunks
    end: Array
    factor: Array
    shift: Array
    weighted_sum: Array  # `Σᵢ curvatureᵢ·factorⱼ·entryᵢⱼ`

    def image(self, d: Array) -> SparseImage:
        zero = jnp.zeros((), self.curvature.dtype)
        start = SparseImage(stored=jnp.zeros_like(self.curvature), offset=zero, total=zero)
        return self.each(lambda j, image: self.moved(image, j, get(d, j)), start)

    def moved(self, image: SparseImage, j: Array, change: Array) -> SparseImage:
        first, shift, scaled = get(self.first, j), get(self.shift, j), change * get(self.factor, j)

        def add_chunk(i: Array, stored: Array) -> Array:
            for value, row in self._entries(i):
                stored = put(stored, get(stored, row) + scaled * value, row)
            return stored

        end = jnp.where(change == 0, first, get(self.end, j))
        return SparseImage(
            stored=control.fori_loop(first, end, add_chunk, image.stored),
            offset=image.offset + change * shift,
            total=image.total + change * (get(self.weighted_sum, j) + shift * self.total_curvature),
        )

    def slope(self, image: SparseImage, j: Array) -> Array:
        stored = self.sum(j, lambda value, row: value * get(image.stored, row))
        centring = image.offset * get(self.weighted_sum, j) + get(self.shift, j) * image.total
        return get(self.factor, j) * stored + centring

    def sum(self, j: Array, term: Callable[[Array, Array], Array]) -> Array:
        """`Σᵢ curvatureᵢ·term(entryᵢⱼ, i)` over the stored entries."""
        weighted = lambda value, row: get(self.curvature, row) * term(value, row)
        add = lambda i, total: total + sum(weighted(*entry) for entry in self._entries(i))
        zero = jnp.zeros((), self.curvature.dtype)
        return control.fori_loop(get(self.first, j), get(self.end, j), add, zero)

    def _entries(self, i: Array) -> Any:
        values = get(self.data, i).astype(self.curvature.dtype)
        return zip(jnp.unstack(values), jnp.unstack(get(self.rows, i)), strict=True)


def suits(A: Matrix) -> bool:
    """Whether `A` is sparse, and too large for a Gram matrix to be as quick."""
    return isinstance(A.matrix if isinstance(A, Design) else A, Sparse) and not A.is_small


def restricted(A: Matrix, curvature: Array, members: Members) -> SparseColumns:
    design: Any = A if isinstance(A, Design) else Design(A)
    (data, rows, owners), p = design.matrix.chunks, design.matrix.shape[1]
    indices, zeros = members.indices, jnp.zeros(len(members.indices), curvature.dtype)
    own = lambda v, fill: (
        zeros + (fill if v is None else pick(v, indices, fill).astype(zeros.dtype))
    )
    factor = 1 / own(design.scale, 1)
    is_spare = rows[:, 0] >= A.shape[0]  # the last column owns the chunks that are all padding
    starts = jnp.cumsum(jnp.bincount(jnp.where(is_spare, p + 2, owners + 1), length=p + 2))
    columns = SparseColumns(
        count=members.used,
        diagonal=zeros,
        data=data,
        rows=rows,
        curvature=jnp.pad(curvature, (0, 1)),
        total_curvature=jnp.sum(curvature),
        first=take(starts, indices).astype(jnp.int32),
        end=take(starts, indices + 1).astype(jnp.int32),
        factor=factor,
        shift=jnp.where(design.intercept & (indices == p), 1, -factor * own(design.center, 0)),
        weighted_sum=zeros,
    )

    def measure(j: Array, found: tuple[Array, Array]) -> tuple[Array, Array]:
        factor, shift = get(columns.factor, j), get(columns.shift, j)
        plain = columns.sum(j, lambda value, _: factor * value)
        squares = columns.sum(j, lambda value, _: (factor * value) ** 2)
        diagonal = squares + shift * (2 * plain + shift * columns.total_curvature)
        return put(found[0], plain, j), put(found[1], diagonal, j)

    sums, diagonal = in_one_kernel(lambda: columns.each(measure, (zeros, zeros)))
    return columns.replace(weighted_sum=sums, diagonal=diagonal)
