"""Linear maps: matrices and linear functions behind one interface."""

import math
from collections.abc import Callable
from typing import Any, ClassVar, cast

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox._jax import control
from jaxprox._jax.batching import sequential_map
from jaxprox._jax.one_way import in_every_mode
from jaxprox.base import tree
from jaxprox.base.struct import Struct
from jaxprox.base.tree import Tree
from jaxprox.linalg.power_iteration import power_iteration

_BANDS = 16
_SMALL = 2**18
_SPARSE_COST = 8  # of an entry in a product, beside a dense one


def dot(a: Array, b: Array) -> Array:
    """`a @ b` at full precision, which is not the default for float32 on a GPU."""
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


class LinearMap(Struct):
    """`A(x)` is `Ax`."""

    uniform_units: ClassVar[bool] = False  # its form implies one unit for all entries and rows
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

    def absolute(self) -> "LinearMap | None":
        """The map whose entries are the absolute values of these, if they can be seen."""
        return None

    def norm(self, like: Tree, steps: int = 30) -> Array:
        """An estimate from below of the largest singular value, by power iteration."""
        # Normalising the image too keeps the square of the norm from overflowing.
        return power_iteration(lambda v: self.adjoint(tree.normalised(self(v)), like), like, steps)


class Identity(LinearMap):
    def __call__(self, x: Tree) -> Tree:
        return x

    def adjoint(self, y: Tree, like: Tree) -> Tree:
        return tree.cast(y, like)

    def absolute(self) -> LinearMap:
        return self

    def norm(self, like: Tree, steps: int = 30) -> Array:
        return jnp.ones((), tree.real_dtype(like))


class Matrix(LinearMap):
    """A map that multiplies a vector, or each column of a matrix."""

    gram = cast(Any, None)  # a `Design` may keep one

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
        return min(_SPARSE_COST * self.stored, math.prod(self.shape)) <= _SMALL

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

    def divided(self, scale: Array) -> "Matrix":
        """With the entries of each column divided, before any other arithmetic."""
        raise NotImplementedError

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

    def absolute(self) -> LinearMap:
        return Dense(jnp.abs(self.array))

    def divided(self, scale: Array) -> "Dense":
        return Dense(self.array / scale[None])

    def _moments(self, power: int, weights: Array | None, center: Array | None) -> Array:
        def terms(rows: slice) -> Array:
            block = self.array[rows]
            block = (block if center is None else block - center[None]) ** power
            return block if weights is None else weights[rows, None] * block

        if self.is_small:
            powers = (self.array if center is None else self.array - center[None]) ** power
            return dot(self._filled(1 if weights is None else weights, 0), powers)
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

    def absolute(self) -> LinearMap | None:
        outer, inner = self.outer.absolute(), self.inner.absolute()
        return None if outer is None or inner is None else Chain(outer, inner)


class Curve(LinearMap):
    """A smooth function in the place of a map. `adjoint(y, x)` is that of its Jacobian at `x`."""

    fn: Callable[[Tree], Tree]

    linear = False

    def __call__(self, x: Tree) -> Tree:
        return in_every_mode(self.fn, x)


class Tangent(LinearMap):
    """The Jacobian of a `curve` at a `point`."""

    curve: LinearMap
    point: Tree

    def __call__(self, x: Tree) -> Tree:
        return jax.jvp(lambda v: self.curve(v), (self.point,), (tree.cast(x, self.point),))[1]

    def adjoint(self, y: Tree, like: Tree) -> Tree:
        return self.curve.adjoint(y, self.point)


def norms_by_class(A: Matrix, weights: Array) -> Array:
    """`column_norms` under each column of `weights`, flat as an `x` with those columns is."""
    norms: Any = lambda pair: pair[0].column_norms(pair[1])
    norms = norms if A.is_small else sequential_map(norms)  # a batch would copy the data for each
    each = lambda w: norms((A, w))
    return (each(weights) if weights.ndim == 1 else jax.vmap(each, 1, 1)(weights)).ravel()


def image_like(A: LinearMap, x: Tree) -> Tree:
    """Zeros in the layout of `Ax`."""
    return tree.zeros_like(x if isinstance(A, Identity) else jax.eval_shape(lambda v: A(v), x))


def by_row(array: Array, ndim: int) -> Array:
    """`array` with axes of length 1 at the end, to broadcast against one of `ndim` axes."""
    return jnp.expand_dims(array, range(array.ndim, ndim))
