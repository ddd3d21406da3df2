"""Linear maps: dense matrices, sparse matrices and linear functions behind one interface."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox.core import inputs, tree
from jaxprox.core.function import as_function
from jaxprox.core.struct import Struct, static
from jaxprox.core.tree import Tree


def dot(a: Array, b: Array) -> Array:
    """`a @ b` at full precision, which is not the default for float32 on a GPU."""
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


class LinearMap(Struct):
    """`A(x)` is `Ax`."""

    def __call__(self, x: Tree) -> Tree:
        raise NotImplementedError

    def adjoint(self, y: Tree, like: Tree) -> Tree:
        """`Aᴴy`, with the structure and dtypes of `like`."""
        image, pull = jax.vjp(self, tree.zeros_like(like))
        return jax.tree.map(jnp.conj, pull(jax.tree.map(jnp.conj, tree.cast(y, image)))[0])

    def check(self, x: Tree, name: str) -> None:
        """Raise if the map, known to the user as `name`, cannot take `x`."""

    def norm(self, like: Tree, steps: int = 30) -> Array:
        """An estimate from below of the largest singular value, by power iteration."""

        def power(_: int, carry: tuple[Tree, Array]) -> tuple[Tree, Array]:
            image = self(_normalised(carry[0]))
            v = self.adjoint(_normalised(image), like)
            return v, tree.norm(v)

        start = tree.cast(jax.tree.map(lambda u: u - 0.4, tree.scatter_like(like)), like)
        return lax.fori_loop(0, steps, power, (start, tree.norm(start)))[1]


class Identity(LinearMap):
    def __call__(self, x: Tree) -> Tree:
        return x

    def adjoint(self, y: Tree, like: Tree) -> Tree:
        return tree.cast(y, like)

    def norm(self, like: Tree, steps: int = 30) -> Array:
        return jnp.ones((), tree.real_dtype(like))


class Matrix(LinearMap):
    """A map that multiplies a vector, or each column of a matrix."""

    @property
    def shape(self) -> tuple[int, ...]:
        raise NotImplementedError

    @property
    def dtype(self) -> Any:
        raise NotImplementedError

    @property
    def stored(self) -> int:
        """How many numbers it holds."""
        raise NotImplementedError

    def columns(self, indices: Array) -> Array:
        """`A[:, indices]` as a dense block. An index past the last column gives zeros."""
        raise NotImplementedError

    def column_means(self, weights: Array | None = None) -> Array:
        """`Σᵢ wᵢ·Aᵢⱼ / Σᵢ wᵢ` for each column of a real matrix; exact for a constant column."""
        weights = self._row_weights(weights)
        shares = weights / jnp.sum(weights)
        # The second pass adds up deviations, so its rounding is small beside the spread.
        rough = lax.stop_gradient(self._moments(1, shares, jnp.zeros(self.shape[1], self.dtype)))
        return rough + self._moments(1, shares, rough)

    def column_norms(self, weights: Array | None = None, center: Any = 0.0) -> Array:
        """`√(Σᵢ wᵢ·(Aᵢⱼ − centerⱼ)²)` for each column of a real matrix."""
        center = jnp.broadcast_to(center, self.shape[1]).astype(self.dtype)
        return tree.safe_sqrt(self._moments(2, self._row_weights(weights), center))

    def _moments(self, power: int, weights: Array, center: Array) -> Array:
        """`Σᵢ wᵢ·(Aᵢⱼ − centerⱼ)^power`, subtracting before adding up."""
        raise NotImplementedError

    def _row_weights(self, weights: Array | None) -> Array:
        return jnp.broadcast_to(1 if weights is None else weights, self.shape[0]).astype(self.dtype)

    def check(self, x: Tree, name: str) -> None:
        if getattr(x, "ndim", 0) not in (1, 2) or x.shape[0] != self.shape[1]:
            got = f"shape {x.shape}" if hasattr(x, "shape") else f"a {type(x).__name__}"
            raise ValueError(
                f"`{name}` has shape {self.shape}, so x must be an array of {self.shape[1]} rows, "
                f"got {got}."
            )


class Dense(Matrix):
    array: Array

    @property
    def shape(self) -> tuple[int, ...]:
        return self.array.shape

    @property
    def dtype(self) -> Any:
        return self.array.dtype

    @property
    def stored(self) -> int:
        return self.array.size

    def columns(self, indices: Array) -> Array:
        return self.array.at[:, indices].get(mode="fill", fill_value=0)

    def _moments(self, power: int, weights: Array, center: Array) -> Array:
        return jnp.sum(weights[:, None] * (self.array - center) ** power, axis=0)

    def __call__(self, x: Array) -> Array:
        return dot(self.array, x)

    def adjoint(self, y: Array, like: Array) -> Array:
        # On CPU, `A.T @ y` inside a loop is many times slower than `y @ A`.
        return tree.cast(dot(y.conj().T, self.array).conj().T, like)


class Sparse(Matrix):
    """Entries by coordinates; repeated coordinates add up."""

    data: Array
    rows: Array
    cols: Array
    dimensions: tuple[int, int] = static()

    @property
    def shape(self) -> tuple[int, ...]:
        return self.dimensions

    @property
    def dtype(self) -> Any:
        return self.data.dtype

    @property
    def stored(self) -> int:
        return self.data.size

    def columns(self, indices: Array) -> Array:
        return self((jnp.arange(self.shape[1])[:, None] == indices).astype(self.dtype))

    def _moments(self, power: int, weights: Array, center: Array) -> Array:
        total = lambda terms: jax.ops.segment_sum(terms, self.cols, self.shape[1])
        w = weights[self.rows]
        full = total((w > 0).astype(jnp.int32)) == jnp.sum(weights > 0)
        absent = jnp.where(full, 0, jnp.sum(weights) - total(w))
        return total(w * (self.data - center[self.cols]) ** power) + absent * (-center) ** power

    def __call__(self, x: Array) -> Array:
        return _gather_sum(self.data, x, self.cols, self.rows, self.shape[0])

    def adjoint(self, y: Array, like: Array) -> Array:
        return tree.cast(
            _gather_sum(self.data.conj(), y, self.rows, self.cols, self.shape[1]), like
        )


class LinearFunction(LinearMap):
    fn: Callable[[Tree], Tree]

    def __call__(self, x: Tree) -> Tree:
        return self.fn(x)

    def check(self, x: Tree, name: str) -> None:
        try:
            jax.eval_shape(lambda v: jax.linear_transpose(lambda u: self.fn(u), v)(self.fn(v)), x)
        except (NotImplementedError, AssertionError) as error:
            raise ValueError(
                f"`{name}` must be a linear function, and {self.fn} is not."
            ) from error


class Chain(LinearMap):
    outer: LinearMap
    inner: LinearMap

    def __call__(self, x: Tree) -> Tree:
        return self.outer(self.inner(x))


def as_linear(A: Any, name: str) -> LinearMap:
    """A dense array, a SciPy or JAX sparse matrix, or a linear function, as a `LinearMap`."""
    if isinstance(A, LinearMap):
        return A
    if hasattr(A, "tocoo") or hasattr(A, "nse"):
        return _as_sparse(A, name)
    if callable(A):
        return LinearFunction(as_function(A, name))
    array = inputs.as_array(A, name)
    if array.ndim != 2:
        raise ValueError(f"`{name}` must be a matrix, got shape {array.shape}.")
    return Dense(array)


def _as_sparse(A: Any, name: str) -> Sparse:
    if len(A.shape) != 2 or getattr(A, "n_batch", 0) or getattr(A, "n_dense", 0):
        raise ValueError(f"`{name}` must be a plain sparse matrix, got shape {A.shape}.")
    if hasattr(A, "tocoo"):
        A = A.tocoo()
    elif hasattr(A, "to_bcoo"):
        A = A.to_bcoo()
    rows, columns = (A.row, A.col) if hasattr(A, "row") else A.indices.T
    shape = (int(A.shape[0]), int(A.shape[1]))
    return Sparse(inputs.as_array(A.data, name), jnp.asarray(rows), jnp.asarray(columns), shape)


def _gather_sum(data: Array, x: Array, source: Array, target: Array, size: int) -> Array:
    # JAX pads its sparse matrices with coordinates that are out of range.
    terms = (x.at[source].get(mode="fill", fill_value=0).T * data).T
    return jax.ops.segment_sum(terms, target, size)


def _normalised(x: Tree) -> Tree:
    norm = tree.norm(x)
    return tree.scale(1 / jnp.where(norm > 0, norm, 1), x)
