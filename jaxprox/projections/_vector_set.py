"""Sets whose parameters are a matrix that acts on all the entries of `x` as one vector."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxprox._jax import control
from jaxprox._jax.closure import inexact
from jaxprox._jax.modes import at_least_float32, plain_modes
from jaxprox.base import inputs, tree
from jaxprox.base.tree import Tree
from jaxprox.core.operator import Set
from jaxprox.linalg.convert import as_linear
from jaxprox.linalg.linear_maps import Chain, Dense, LinearMap, Matrix, dot

MOST_DENSE_ENTRIES = 4_000_000  # a larger sparse matrix stays sparse


class VectorSet(Set):
    """Its `_vector` hooks get `x` as one vector, on a copy of the set at that precision."""

    @property
    def _dimension(self) -> int:
        raise NotImplementedError

    def _project_vector(self, x: Array) -> Array:
        raise NotImplementedError

    def _contains_vector(self, x: Array, tol: Any) -> Array:
        raise NotImplementedError

    def _check(self, x: Tree) -> None:
        if tree.size(x) != self._dimension:
            raise ValueError(
                f"`x` must have {self._dimension} entries for this {self._name}, "
                f"got {tree.size(x)}."
            )
        if tree.is_complex(self) and not tree.is_complex(x):
            raise TypeError(f"This {self._name} is complex but x is real: pass a complex x.")

    def _project(self, x: Tree) -> Tree:
        vector, unravel = tree.ravel(x)
        return unravel(self._fitted(vector)._project_vector(vector))

    def _contains(self, x: Tree, tol: Any) -> Array:
        vector, _ = tree.ravel(x)
        return self._fitted(vector)._contains_vector(vector, tol)

    def _fitted(self, vector: Array) -> Any:
        return jax.tree.map(lambda v: tree.cast_leaf(v, vector) if inexact(v) else v, self)


class Ravel(LinearMap):
    def __call__(self, x: Tree) -> Array:
        return tree.ravel(x)[0]

    def absolute(self) -> LinearMap:
        return self


def on_vector(A: Matrix, x: Tree) -> LinearMap:
    """`A`, applied to all the entries of such an `x`."""
    return A if getattr(x, "ndim", 0) == 1 else Chain(A, Ravel())


def as_matrix(A: Any, name: str, *, real: bool = False) -> Matrix:
    """A finite dense or sparse matrix, in at least float32."""
    matrix = as_linear(A, name)
    if not isinstance(matrix, Matrix):
        raise TypeError(
            f"`{name}` must be a matrix, got {inputs.describe(A)}. For a linear function, put a "
            "box behind it with prox.compose."
        )
    if real and tree.is_complex(matrix):
        raise TypeError(f"`{name}` must be real, got complex numbers.")

    def checked(v: Array) -> Array:
        return inputs.finite(v.astype(at_least_float32(v.dtype)), name)

    with control.eagerly(matrix):
        return jax.tree.map(lambda v: checked(v) if inexact(v) else v, matrix)


def as_entries(value: Array, size: int, name: str) -> Array:
    """A scalar or a vector of `size` entries, as such a vector."""
    if getattr(value, "shape", None) not in ((), (size,)):
        raise ValueError(
            f"`{name}` must be a scalar or have shape ({size},), got {inputs.describe(value)}."
        )
    with jax.ensure_compile_time_eval():
        return jnp.broadcast_to(value, (size,))


def to_array(A: Matrix) -> Array:
    return A.array if isinstance(A, Dense) else A.columns(jnp.arange(A.shape[1]))


def rank_cutoff(A: Array) -> float:
    """The relative size of a singular value of `A` that rounding alone could cause."""
    return 2 * (4 + max(A.shape) ** 0.5) * tree.eps(A)


def orthonormalise(A: Array, b: Array, cutoff: Any, floor: Any = 0.0) -> tuple[Array, Array]:
    """`(Q, c)` such that `Qx = c` is `Ax = b`, and each row of `Q` is orthonormal or 0.

    Singular values count as 0 up to `floor`, or `cutoff` times the largest. Derivatives of any
    order are exact along changes that keep the rank, as none passes through the SVD.
    """
    return orthonormalise_with_mix(A, b, cutoff, floor, False)[:2]


@plain_modes
def orthonormalise_with_mix(
    A: Array, b: Array, cutoff: Any, floor: Any = 0.0, wanted: bool = True
) -> tuple[Array, Array, Array]:
    """Also the matrix that takes `A` to `Q`, if that is `wanted`."""
    if A.size == 0:
        return A[:0], b[:0], jnp.zeros((0, len(A)), A.dtype)
    U, values, _ = jnp.linalg.svd(jnp.nan_to_num(lax.stop_gradient(A)), full_matrices=False)
    kept = values > jnp.maximum(cutoff * values[0], floor)
    mix = (U * jnp.where(kept, 1 / values, 0)[None]).conj().T
    rows, c = dot(mix, A), dot(mix, b)
    L = jnp.linalg.cholesky(dot(rows, rows.conj().T) + jnp.diag(~kept))
    # In one call: two batched LAPACK calls that run at once can wait for each other's threads.
    sides = jnp.column_stack([rows, c, mix] if wanted else [rows, c])
    solved, n = solve_triangular(L.astype(sides.dtype), sides, lower=True), A.shape[1]
    return tree.cast((solved[:, :n], solved[:, n], solved[:, n + 1 :]), (rows, c, mix))


def combine(weights: Array, Q: Array) -> Array:
    """`Qᴴ·weights`"""
    return dot(weights.conj(), Q).conj()
