"""Kernels, as functions from two matrices of rows to the matrix of their values."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprox._jax import control
from jaxprox.base import inputs, limits, tree
from jaxprox.base.function import as_function
from jaxprox.base.struct import Struct, static
from jaxprox.linalg.linear_maps import Dense, Matrix, dot

_FEW_COLUMNS = 32  # up to here, exact differences cost little more than a matrix product


class Kernel(Struct):
    def __call__(self, X: Matrix, Z: Matrix) -> Array:
        raise NotImplementedError


class Polynomial(Kernel):
    gamma: Array
    coef0: Array
    degree: int = static()

    def __call__(self, X: Matrix, Z: Matrix) -> Array:
        products = _products(X, Z)
        gamma, coef0 = (tree.cast_leaf(v, products) for v in (self.gamma, self.coef0))
        return (gamma * products + coef0) ** self.degree


class Rbf(Kernel):
    gamma: Array

    def __call__(self, X: Matrix, Z: Matrix) -> Array:
        distances = _squared_distances(X, Z)
        return jnp.exp(-tree.cast_leaf(self.gamma, distances) * distances)


class Own(Kernel):
    fn: Callable[[Array, Array], Array]

    def __call__(self, X: Matrix, Z: Matrix) -> Array:
        if not (isinstance(X, Dense) and isinstance(Z, Dense)):
            raise TypeError(
                "`X` must be dense for a `kernel` function; the named ones take sparse."
            )
        with jax.default_matmul_precision("highest"):  # a GPU's default keeps three digits
            return self._values(X.array, Z.array)

    def _values(self, X: Array, Z: Array) -> Array:
        p, dtype = X.shape[1], jnp.result_type(X.dtype, Z.dtype)
        whole = lambda A, B: jnp.asarray(self.fn(A, B), dtype)
        # Sizes that differ from each other and from `p` tell most functions of rows apart.
        sizes = (p + 1, p + 2), (2, 3), (1, 1)
        fits = lambda n, m: _output_shape(self.fn, dtype, (n, p), (m, p)) == (n, m)
        shape = _output_shape(self.fn, dtype, (p,), (p,))
        if shape != ():
            if fits(*sizes[0]):
                return whole(X, Z)
            raise TypeError(
                "`kernel` must be a JAX function from two rows to a number, or from matrices "
                f"of n and m rows to an (n, m) matrix. On two rows it gave: {shape}"
            )
        if not all(fits(n, m) for n, m in sizes):
            return _by_pairs(whole)(X, Z)
        return control.cond(_keeps_rows_apart(whole, p, dtype), whole, _by_pairs(whole), X, Z)


class Expansion(Struct):
    """`K(X, rows) @ coef`, in blocks where that matrix would be over the memory limit."""

    kernel: Kernel
    rows: Matrix
    coef: Array

    def __call__(self, X: Matrix) -> Array:
        whole = lambda X: dot(self.kernel(X, self.rows), self.coef)
        size = X.shape[0] * self.rows.shape[0] * self.coef.dtype.itemsize
        if isinstance(X, Dense) and not limits.fits(size):
            block = max(1, 2**22 // self.rows.shape[0])
            return lax.map(lambda row: whole(Dense(row[None]))[0], X.array, batch_size=block)
        limits.reserve(size, "The kernel matrix", "Predict fewer rows at a time")
        return whole(X)


def as_kernel(kernel: Any, gamma: Any, degree: Any, coef0: Any, features: int) -> Kernel | None:
    """`None` stands for the linear kernel."""
    if callable(kernel):
        return Own(as_function(kernel, "kernel"))
    if not isinstance(kernel, str) or kernel not in ("linear", "polynomial", "poly", "rbf"):
        raise ValueError(
            '`kernel` must be "linear", "polynomial", "rbf" or a function, got '
            f"{inputs.describe(kernel)}."
        )
    if kernel == "linear":
        return None
    gamma = inputs.positive(1 / max(features, 1) if gamma is None else gamma, "gamma", scalar=True)
    if kernel == "rbf":
        return Rbf(gamma)
    coef0 = inputs.in_interval(coef0, "coef0", "[0, inf)")
    return Polynomial(gamma, coef0, inputs.as_count(degree, "degree", 1))


def _by_pairs(fn: Callable[[Array, Array], Array]) -> Callable[[Array, Array], Array]:
    return jax.vmap(jax.vmap(fn, (None, 0)), (0, None))


def _keeps_rows_apart(fn: Callable[[Array, Array], Array], p: int, dtype: Any) -> Array:
    """Whether each entry of `fn` on matrices depends on its own two rows alone, as a kernel's must.

    A function of rows may accept matrices too, but then its norms and lengths span all the rows.
    """
    B = jnp.asarray(np.random.default_rng(0).uniform(size=(3, p)), dtype)
    alone = _by_pairs(fn)(B[:2, None], B[:, None])[:, :, 0, 0]
    together, alone = lax.stop_gradient((fn(B[:2], B), alone))
    return tree.max_abs(together - alone) <= tree.eps(B) ** 0.5 * tree.max_abs(alone)


def _output_shape(fn: Callable[..., Any], dtype: Any, *shapes: tuple[int, ...]) -> Any:
    try:
        arguments = (jax.ShapeDtypeStruct(shape, dtype) for shape in shapes)
        return jax.eval_shape(lambda *rows: jnp.asarray(fn(*rows)), *arguments).shape
    except (TypeError, ValueError, IndexError) as error:
        return str(error).partition("\n")[0]


def _products(X: Matrix, Z: Matrix) -> Array:
    if isinstance(Z, Dense):
        return X(Z.array.T)
    return _by_rows(X, Z).T


def _by_rows(fn: Callable[[Array], Array], X: Matrix) -> Array:
    """`fn` of each row of a sparse matrix, with one row dense at a time."""
    numbers, like = jnp.arange(X.shape[0]), jnp.zeros(X.shape[1], X.dtype)
    row = lambda i: X.adjoint((numbers == i).astype(X.dtype), like)
    return lax.map(jax.checkpoint(lambda i: fn(row(i))), numbers)


def _squared_distances(X: Matrix, Z: Matrix) -> Array:
    if isinstance(X, Dense) and isinstance(Z, Dense):
        if X.shape[1] <= _FEW_COLUMNS:
            term = jax.checkpoint(lambda x, z: (x[:, None] - z[None]) ** 2)
            start = jnp.zeros((X.shape[0], Z.shape[0]), jnp.result_type(X.dtype, Z.dtype))
            add = lambda total, pair: (total + term(*pair), None)
            return control.scan(add, start, (X.array.T, Z.array.T))[0]
        center = lax.stop_gradient(jnp.mean(Z.array, axis=0, keepdims=True))
        X, Z = Dense(X.array - center), Dense(Z.array - center)
    sizes = _squared_norms(X)[:, None] + _squared_norms(Z)[None]
    distances = sizes - 2 * _products(X, Z)
    # What is left of the distance between equal rows is rounding.
    noise = jnp.where(distances < 8 * tree.eps(sizes) * sizes, distances, 0)
    return distances - lax.stop_gradient(noise)


def _squared_norms(X: Matrix) -> Array:
    if isinstance(X, Dense):
        return jnp.sum(X.array**2, axis=1)
    return _by_rows(tree.squared_norm, X)
