"""The Gram matrix of the working set, which grows by blocks of columns."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprox._jax import control
from jaxprox.base.indexing import get, put
from jaxprox.linalg.linear_maps import Matrix, dot
from jaxprox.solvers._working_set.columns import BLOCK, Members, room
from jaxprox.solvers._working_set.hessian import Hessian
from jaxprox.solvers._working_set.model import Restricted

_ZERO = np.int32(0)


class Gram(Restricted):
    """The image of a move is that move."""

    tiles: Array  # `tiles[J, j]` is the part of row `j` in block `J` of the columns

    def image(self, d: Array) -> Array:
        return d

    def moved(self, image: Array, j: Array, change: Array) -> Array:
        return put(image, get(image, j) + change, j)

    def slope(self, image: Array, j: Array) -> Array:
        _, size, width = self.tiles.shape
        rows, parts = self.tiles.reshape(-1, width), image.reshape(-1, width)
        add = lambda J, terms: terms + get(rows, J * size + j) * get(parts, J)
        terms = control.fori_loop(
            _ZERO, _blocks(self.count, width), add, jnp.zeros(width, image.dtype)
        )
        for count in width // 16, 4, 4:  # a sum in sequence would not use vector instructions
            terms = sum(jnp.split(terms, count))
        return terms[0]

    def entry(self, j: Array, k: Array) -> Array:
        _, size, width = self.tiles.shape
        J, place = lax.div(k, np.int32(width)), lax.rem(k, np.int32(width))
        return get(self.tiles.ravel(), (J * size + j) * width + place)


class Kept(NamedTuple):
    """A working set with its Gram matrix. They hold for as long as the curvatures stay the same."""

    members: Members
    tiles: Array
    diagonal: Array
    columns: Array | None  # by block, as rows; `None` if the data has a Gram matrix of its own

    def as_gram(self) -> Gram:
        return Gram(count=self.members.used, diagonal=self.diagonal.ravel(), tiles=self.tiles)


def empty(A: Matrix, dtype: Any) -> Kept:
    (n, p), size = A.shape, room(A)
    width = min(size, BLOCK)
    count = size // width
    return Kept(
        members=Members(indices=jnp.full(size, p, jnp.int32), used=jnp.int32(0)),
        tiles=jnp.zeros((count, size, width), dtype),
        diagonal=jnp.zeros((count, width), dtype),
        columns=jnp.zeros((count, width, n), dtype) if A.gram is None else None,
    )


def extended(kept: Kept, hessian: Hessian, members: Members, unchanged: Array) -> Kept:
    """For `members`, of which the first `unchanged` are those that it has."""
    width, dtype, whole = kept.tiles.shape[2], kept.tiles.dtype, hessian.A.gram
    by_block = members.indices.reshape(-1, width)

    def add_block(K: Array, kept: Kept) -> Kept:
        new, columns = get(by_block, K), kept.columns
        if columns is None:
            tile = lambda J: whole.at[new[:, None], get(by_block, J)[None]].get(mode="clip")
        else:
            own = hessian.columns(new).astype(dtype)
            columns, times = put(columns, own, K), hessian.between(own, new)
            tile = lambda J: times(get(columns, J), get(by_block, J))

        def add_tile(J: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            part = tile(J).astype(dtype)
            tiles = _placed(carry[0], part, J, K)
            return _placed(tiles, part.T, K, J), part

        start = kept.tiles, jnp.zeros((width, width), dtype)
        tiles, last = control.fori_loop(_ZERO, K + 1, add_tile, start)
        diagonal = put(kept.diagonal, jnp.diagonal(last), K)
        return kept._replace(tiles=tiles, diagonal=diagonal, columns=columns)

    end = _blocks(members.used, width)
    first = jnp.where(members.used > unchanged, lax.div(unchanged, np.int32(width)), end)
    return control.fori_loop(first, end, add_block, kept._replace(members=members))


def combination(kept: Kept, z: Array) -> Array:
    """The sum of the kept columns times `z`."""
    parts, columns = z.reshape(kept.diagonal.shape), kept.columns
    assert columns is not None
    add = lambda J, image: image + dot(get(parts, J), get(columns, J))
    return control.fori_loop(
        _ZERO, _blocks(kept.members.used, parts.shape[1]), add, jnp.zeros_like(columns[0, 0])
    )


def _blocks(count: Array, width: int) -> Array:
    return lax.div(count + (width - 1), np.int32(width))


def _placed(tiles: Array, part: Array, column_block: Array, row_block: Array) -> Array:
    corner = column_block, row_block * len(part), _ZERO
    return lax.dynamic_update_slice(tiles, part[None], corner, allow_negative_indices=False)
