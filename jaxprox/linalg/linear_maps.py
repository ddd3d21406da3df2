"""Linear maps: dense matrices, sparse matrices and linear functions behind one interface."""

from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox._jax import control
from jaxprox.base import inputs, tree
from jaxprox.base.function import as_function
from jaxprox.base.struct import Struct, static
from jaxprox.base.tree import Tree
from jaxprox.linalg import sparse
from jaxprox.linalg.power_iteration import power_iteration

_BANDS = 16
_SMALL = 2**18


def dot(a: Array, b: Array) -> Array:
    """`a @ b` at full precision, which is not the default for float32 on a GPU."""
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


class LinearMap(Struct):
    """`A(x)` is `Ax`."""

    shares_units: ClassVar[bool] = False  # its form implies one unit for all entries and rows
    linear: ClassVar[Any] = True  # else it is a `Curve`, and its adjoint depends on the point

    def __call__(self, x: Tree) -> Tree:
        raise NotImplementedError

    def adjoint(self, y: Tree, like: Tree) -> Tree:
        """`Aᴴy`, with the structure and dtypes of `like`."""
        y, like = control.alike((y, like), self)
        image, pull = jax.vjp(self, tree.zeros_like(like) if self.linear else like)
        return jax.tree.map(jnp.conj, pull(jax.tree.map(jnp.conj, tree.cast(y, image)))[0])

    def check(self, x: Tree, name: str) -> None:
        """Raise if the map, known to the user as `name`, cannot take `x`."""

    def norm(self, like: Tree, steps: int = 30) -> Array:
        """An estimate from below of the largest singular value, by power iteration."""
        # Normalising the image too keeps the square of the norm from overflowing.
        return power_iteration(lambda v: self.adjoint(tree.normalised(self(v)), like), like, steps)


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

    @property
    def is_small(self) -> bool:
        """Whether a pass or a copy is so quick that code to save one is not worth compiling."""
        return self.stored <= _SMALL

    def columns(self, indices: Array) -> Array:
        """`A[:, indices]` as a dense block. An index past the last column gives zeros."""
        raise NotImplementedError

    def column_means(self, weights: Array | None = None) -> Array:
        """`Σᵢ wᵢ·Aᵢⱼ / Σᵢ wᵢ` for each column of a real matrix; exact for a constant column."""
        weights = self._filled(1 if weights is None else weights, 0)
        fractions = weights / jnp.sum(weights)
        # The second pass adds up deviations, so its rounding is small beside the spread.
        rough = lax.stop_gradient(self._moments(1, fractions, None))
        # XLA would add the sparse terms to `rough` one by one, and so round them away.
        return rough + lax.optimization_barrier(self._moments(1, fractions, rough))

    def column_norms(self, weights: Array | None = None, center: Any = None) -> Array:
        """`√(Σᵢ wᵢ·(Aᵢⱼ − centerⱼ)²)` for each column of a real matrix."""
        return tree.safe_sqrt(self._moments(2, self._filled(weights, 0), self._filled(center, 1)))

    def _moments(self, power: int, weights: Array | None, center: Array | None) -> Array:
        """`Σᵢ wᵢ·(Aᵢⱼ − centerⱼ)^power`, subtracting before adding up."""
        raise NotImplementedError

    def _filled(self, value: Any, axis: int) -> Any:
        """`value` for each row or each column; `None` stays, to be left out of the sum."""
        if value is None:
            return None
        return jnp.broadcast_to(value, self.shape[axis]).astype(self.dtype)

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
        return self.array.at[:, indices].get(mode="fill", fill_value=0, wrap_negative_indices=False)

    def _moments(self, power: int, weights: Array | None, center: Array | None) -> Array:
        def terms(rows: slice) -> Array:
            block = self.array[rows]
            block = (block if center is None else block - center[None]) ** power
            return block if weights is None else weights[rows, None] * block

        if self.is_small:
            return dot(jnp.ones(self.shape[0], self.dtype), terms(slice(None)))
        height = self.shape[0] // _BANDS
        if height == 0 or jax.default_backend() != "cpu" or jax.device_count() > 1:
            return jnp.sum(terms(slice(None)), axis=0)
        # On CPU a sum down long rows is up to 30 times slower than a product, which would need a
        # copy of the data. So add up bands of rows first. That would not suit sharded rows.
        bands = sum(terms(slice(i * height, (i + 1) * height)) for i in range(_BANDS))
        parts: Any = bands, terms(slice(_BANDS * height, None))
        return jnp.add(*(dot(jnp.ones(len(part), part.dtype), part) for part in parts))

    def __call__(self, x: Array) -> Array:
        if x.ndim > 1:
            return dot(self.array, x)
        # With `x` first, a `vmap` gives its batch as rows, and nothing is transposed after.
        return jnp.tensordot(x, self.array, (0, 1), precision=lax.Precision.HIGHEST)

    def adjoint(self, y: Array, like: Array) -> Array:
        # On CPU, `A.T @ y` inside a loop is many times slower than `y @ A`.
        return tree.cast(dot(y.conj().T, self.array).conj().T, like)


class Sparse(Matrix):
    chunks: sparse.Chunks
    dimensions: tuple[int, int] = static()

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
        data, rows, owners = self.chunks
        terms = by_row(data, x.ndim + 1) * _at(x, owners)[:, None]
        image = jnp.zeros((self.shape[0], *x.shape[1:]), terms.dtype)
        return image.at[rows].add(terms, mode="drop", wrap_negative_indices=False)

    def adjoint(self, y: Array, like: Array) -> Array:
        terms = by_row(self.chunks.data.conj(), y.ndim + 1) * _at(y, self.chunks.rows)
        return tree.cast(sparse.column_totals(self.chunks, terms, self.shape[1]), like)

    def columns(self, indices: Array) -> Array:
        (data, rows, owners), size = self.chunks, len(indices)
        slots = jnp.full(self.shape[1] + 1, size, jnp.int32)
        slots = slots.at[indices].set(jnp.arange(size, dtype=jnp.int32), mode="clip")
        block = jnp.zeros((size, self.shape[0]), self.dtype)
        block = block.at[slots[owners, None], rows].add(data, mode="drop")
        return _at(block, _at(slots, indices)).T  # a repeated index has only one slot

    def _moments(self, power: int, weights: Array | None, center: Array | None) -> Array:
        data, rows, owners = self.chunks
        total = lambda terms: sparse.column_totals(self.chunks, terms, self.shape[1])
        if center is None:
            return total(data**power if weights is None else _at(weights, rows) * data**power)
        weights = jnp.ones(self.shape[0], self.dtype) if weights is None else weights
        w = jnp.where(rows < self.shape[0], _at(weights, rows), 0)
        # The weight of the zeros is a difference, whose rounding a large centre would magnify.
        full = total((w > 0).astype(jnp.int32)) == jnp.sum(weights > 0)
        zeros = jnp.sum(weights) - total(w)
        zeros = jnp.where(full, zeros - lax.stop_gradient(zeros), zeros)
        return (
            total(w * (data - _at(center, owners)[:, None]) ** power) + zeros * (-center) ** power
        )


class LinearFunction(LinearMap):
    fn: Callable[[Tree], Tree]

    def __call__(self, x: Tree) -> Tree:
        return self.fn(x)

    def check(self, x: Tree, name: str) -> None:
        try:
            jax.eval_shape(lambda v: jax.linear_transpose(lambda u: self.fn(u), v)(self.fn(v)), x)
        except (RuntimeError, AssertionError) as error:
            raise ValueError(
                f"`{name}` must be a linear function, and {self.fn} is not. To fit a non-linear "
                "model use losses.residuals, and to bound one, projections.constraint."
            ) from error


class Chain(LinearMap):
    outer: LinearMap
    inner: LinearMap

    linear = property(lambda self: self.outer.linear and self.inner.linear)

    def __call__(self, x: Tree) -> Tree:
        return self.outer(self.inner(x))


class Curve(LinearMap):
    """A smooth function in the place of a map. `adjoint(y, x)` is that of its Jacobian at `x`."""

    fn: Callable[[Tree], Tree]

    linear = False

    def __call__(self, x: Tree) -> Tree:
        return self.fn(x)


class Tangent(LinearMap):
    """The Jacobian of a `curve` at a `point`."""

    curve: LinearMap
    point: Tree

    def __call__(self, x: Tree) -> Tree:
        return jax.jvp(lambda v: self.curve(v), (self.point,), (tree.cast(x, self.point),))[1]

    def adjoint(self, y: Tree, like: Tree) -> Tree:
        return self.curve.adjoint(y, self.point)


def image_like(A: LinearMap, x: Tree) -> Tree:
    """Zeros in the layout of `Ax`."""
    return tree.zeros_like(x if isinstance(A, Identity) else jax.eval_shape(lambda v: A(v), x))


def as_linear(A: Any, name: str) -> LinearMap:
    """A dense array, a SciPy or JAX sparse matrix, or a linear function, as a `LinearMap`."""
    if isinstance(A, LinearMap):
        return A
    # Ask the type, as a frame has an attribute for each column.
    if hasattr(type(A), "tocoo") or hasattr(type(A), "nse"):
        return _as_sparse(A, name)
    if any(kind.__module__.startswith("scipy.sparse.linalg") for kind in type(A).__mro__):
        raise TypeError(
            f"`{name}` is a SciPy LinearOperator, which JAX cannot trace. Pass the sparse matrix "
            "itself, or a linear function of x written in jax.numpy."
        )
    if callable(A):
        return LinearFunction(as_function(A, name))
    array = inputs.as_array(A, name)
    if array.ndim != 2:
        raise ValueError(f"`{name}` must be a matrix, got shape {array.shape}.")
    return Dense(array)


def _as_sparse(A: Any, name: str) -> Sparse:
    if len(A.shape) != 2 or any(getattr(A, axes, 0) for axes in ("n_batch", "n_dense")):
        raise ValueError(f"`{name}` must be a plain sparse matrix, got shape {A.shape}.")
    shape = (int(A.shape[0]), int(A.shape[1]))
    if hasattr(A, "tocoo"):
        return Sparse(sparse.from_scipy(A, name), shape)
    data = inputs.as_array(A.data, name)
    return Sparse(sparse.from_coordinates(data, sparse.coordinates_of(A), shape), shape)


def by_row(array: Array, ndim: int) -> Array:
    """`array` with axes of length 1 at the end, to broadcast against one of `ndim` axes."""
    return jnp.expand_dims(array, range(array.ndim, ndim))


def _at(array: Array, indices: Array) -> Array:
    """`array[indices]`, with the last row for an index past it."""
    if len(array) == 0:
        return jnp.zeros(indices.shape + array.shape[1:], array.dtype)
    return jnp.asarray(array).at[indices].get(mode="clip", wrap_negative_indices=False)
