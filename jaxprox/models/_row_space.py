"""A basis of coefficients in which least squares is perfectly conditioned."""

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxprox._jax import control
from jaxprox.base import tree
from jaxprox.base.struct import Struct, static
from jaxprox.linalg.linear_maps import Dense, Matrix, dot
from jaxprox.models._standardize import ROUNDING, Standard


class RowSpace(Struct):
    """The span of the weighted, centred rows, where the shortest solution lies.

    The columns of `basis` span it, and their weighted scores are orthonormal. Past the rank they
    are 0. `frame` is an orthonormal basis of the space if `wide`, and else of its complement.
    """

    basis: Array
    frame: Array
    rank: Array
    wide: bool = static()

    def outside(self, v: Array) -> Array:
        """The part of `v` that is orthogonal to the space."""
        part = dot(self.frame, dot(self.frame.T, v))
        return v - part if self.wide else part

    def rotated(self) -> "RowSpace":
        """With the columns of `basis` orthogonal too, so that a ridge is diagonal in them."""
        size = self.basis.shape[1]
        # Longer stand-ins keep the zero columns from mixing with the short ones.
        fill = jnp.where(jnp.arange(size) < self.rank, 0, 2 * tree.norm(self.basis))
        turn = _svd(jnp.concatenate([self.basis, jnp.diag(fill)]))[1][:, ::-1]
        return self.replace(basis=_first(self.rank, dot(self.basis, turn)))


def row_space(columns: Standard, w: Array) -> RowSpace:
    """The rank is judged with each column in units of its own rounding.

    That is the factorisation's, in proportion to the spread, and that of the entries as given,
    which centring does not shrink.
    """
    columns, w = lax.stop_gradient((columns, w))
    eps, sizes = (
        tree.eps(columns.scale),
        jnp.where(columns.spread > 0, columns.spread, columns.scale),
    )
    growth = min(max(*columns.design.matrix.shape, 10), eps**-0.2)
    if columns.center is not None:
        sizes += ROUNDING / growth * jnp.abs(columns.center)
    A, scale = columns.design.replace(scale=sizes, intercept=False), sizes[:, None]
    w = jnp.broadcast_to(w, A.shape[0])
    if isinstance(A.matrix, Dense):
        root = jnp.sqrt(w)[:, None] * A.matrix.array / scale.T
    else:
        root = _root_of_gram(A, w)
    values, vectors = _svd(root)
    top = jnp.maximum(values[0], 1)
    kept = values > eps * growth * top
    rank, inverse = jnp.sum(kept), jnp.where(kept, 1 / values, 0)[None]
    if root.shape[0] < root.shape[1]:
        frame, triangle = graded_qr(scale * vectors, sizes)
        frame = _first(rank, frame)
        space = RowSpace(solve_triangular(triangle, frame.T).T * inverse, frame, rank, True)
    else:
        sensitivity = jnp.linalg.norm(vectors * inverse, axis=1)  # of each entry, to rounding
        noise = jnp.minimum(10 * eps * top * sensitivity, 0.01 / len(values))
        null = _dependencies(jnp.where(kept[None], 0, vectors), len(values) - rank, noise)
        frame = _first(len(values) - rank, graded_qr(null / scale, 1 / sizes)[0])
        space = RowSpace(vectors * inverse / scale, frame, rank, False)
        space = space.replace(basis=space.basis - space.outside(space.basis))
    return space.replace(basis=jnp.where(columns.spread[:, None] > 0, space.basis, 0))


def graded_qr(matrix: Array, sizes: Array) -> tuple[Array, Array]:
    """A thin QR that keeps the digits of small rows, by taking the rows in order of `sizes`."""
    order = jnp.argsort(-sizes)
    q, r = jnp.linalg.qr(matrix[order])
    return q[jnp.argsort(order)], r


def _dependencies(null: Array, count: Array, noise: Array) -> Array:
    """A basis of the span of `null`, with exact zeros for the columns outside each dependency.

    Unscaling would blow up rounding there. This is a pivoted Cholesky factor of the projector.
    """

    def peel(i: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        projector, factor = carry
        pivot = jnp.argmax(jnp.diag(projector))
        v = projector[pivot] / jnp.sqrt(projector[pivot, pivot])
        return projector - jnp.outer(v, v), factor.at[i].set(jnp.where(jnp.abs(v) > noise, v, 0))

    return control.fori_loop(0, count, peel, (dot(null, null.T), jnp.zeros_like(null)))[1].T


def _root_of_gram(A: Matrix, w: Array) -> Array:
    """A square `R` with `RᵀR = AᵀWA`, from products alone.

    One Gram matrix loses half of the digits. A second, in the basis that the first whitens, gets
    them back.
    """

    def factors(basis: Array) -> tuple[Array, Array]:
        product = lambda v: A.adjoint(w * A(v), v)
        gram = jnp.nan_to_num(dot(lax.map(product, basis.T), basis))
        # The first vectors of `basis` are the long ones, which would blow up a product's rounding.
        return jnp.linalg.eigh(gram, UPLO="U", symmetrize_input=False)

    values, vectors = factors(jnp.eye(A.shape[1], dtype=w.dtype))
    roots = jnp.sqrt(jnp.maximum(values, tree.eps(w) * jnp.maximum(values[-1], 1)))[None]
    values, turn = factors(vectors / roots)
    return jnp.sqrt(jnp.maximum(values, 0))[:, None] * dot(vectors * roots, turn).T


def _svd(matrix: Array) -> tuple[Array, Array]:
    """The singular values and right singular vectors. NaN reaches the solve by another way."""
    matrix = jnp.where(jnp.isfinite(matrix), matrix, 0)
    if matrix.shape[0] > matrix.shape[1]:
        matrix = jnp.linalg.qr(matrix, mode="r")
    _, values, vectors = jnp.linalg.svd(matrix, full_matrices=False)
    return values, vectors.T


def _first(count: Array, matrix: Array) -> Array:
    return jnp.where(jnp.arange(matrix.shape[1])[None] < count, matrix, 0)
