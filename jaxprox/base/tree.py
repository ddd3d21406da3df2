"""Arithmetic on a pytree seen as one long real vector. Every result keeps its leaves' dtypes."""

import functools
import operator
from collections.abc import Callable, Iterable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxprox._jax import control

Tree: TypeAlias = Any
Scalar: TypeAlias = Any

add = optax.tree.add
sub = optax.tree.sub
where = optax.tree.where
zeros_like = optax.tree.zeros_like
size = optax.tree.size

_CONSTANT = 4096  # entries that cost less as a constant of the program than as a kernel


def real_dtype(x: Tree) -> np.dtype:
    """The dtype of scalars that describe `x`, such as its norm."""
    return jnp.finfo(jnp.result_type(*jax.tree.leaves(x), float)).dtype


def eps(x: Tree) -> float:
    """Machine epsilon of the coarsest leaf."""
    return max(float(jnp.finfo(leaf.dtype).eps) for leaf in jax.tree.leaves(x))


def is_complex(x: Tree) -> bool:
    return any(jnp.iscomplexobj(leaf) for leaf in jax.tree.leaves(x))


def cast_leaf(value: Any, like: Array) -> Array:
    """`value` at the precision of `like`; a real value stays real."""
    real = jnp.finfo(like.dtype).dtype
    return jnp.asarray(value, jnp.result_type(real, 1j) if jnp.iscomplexobj(value) else real)


def cast(x: Tree, like: Tree) -> Tree:
    """`x` in the dtypes of `like`. For a real leaf that drops the imaginary part."""
    return jax.tree.map(
        lambda a, b: jnp.asarray(a if jnp.iscomplexobj(b) else jnp.real(a), b.dtype), x, like
    )


def fill(values: Tree, like: Tree) -> Tree:
    """Each leaf of `values`, broadcast to the shape of its leaf of `like`."""
    return jax.tree.map(lambda v, leaf: jnp.broadcast_to(v, leaf.shape), values, like)


def scale(a: Scalar, x: Tree) -> Tree:
    """`a·x`"""
    return jax.tree.map(lambda leaf: cast_leaf(a, leaf) * leaf, x)


def divide(x: Tree, a: Scalar) -> Tree:
    """`x / a`, where `1 / a` might overflow."""
    return jax.tree.map(lambda leaf: leaf / cast_leaf(a, leaf), x)


def add_scaled(x: Tree, a: Scalar, y: Tree) -> Tree:
    """`x + a·y`"""
    return jax.tree.map(lambda u, v: u + cast_leaf(a, u) * v, x, y)


def total(x: Tree) -> Array:
    """The sum of all entries."""
    return _fold(operator.add, (jnp.sum(leaf) for leaf in jax.tree.leaves(x)), 0.0)


def every(x: Tree) -> Array:
    """Whether all entries are true."""
    return _fold(operator.and_, (jnp.all(leaf) for leaf in jax.tree.leaves(x)), True)


def all_finite(x: Tree) -> Array:
    # One sum compiles to fewer kernels than `all` does.
    return total(jax.tree.map(lambda v: jnp.real(jnp.asarray(v) * 0), x)) == 0


def vdot(x: Tree, y: Tree) -> Array:
    """The real inner product `Re⟨x, y⟩`."""
    return total(jax.tree.map(lambda u, v: jnp.real(jnp.conj(u) * v), x, y))


def squared_norm(x: Tree) -> Array:
    return vdot(x, x)


def max_abs(x: Tree) -> Array:
    peaks = (jnp.max(jnp.abs(leaf), initial=0) for leaf in jax.tree.leaves(x))
    return _fold(jnp.maximum, peaks, 0.0)


def norm(x: Tree) -> Array:
    """`‖x‖₂`, free of overflow and underflow, with derivative 0 at 0."""
    unit = or_one(jax.lax.stop_gradient(max_abs(x)))
    return unit * safe_sqrt(squared_norm(divide(x, unit)))


def normalised(x: Tree) -> Tree:
    """`x / ‖x‖`, or 0 at 0."""
    length = norm(x)
    return scale(1 / jnp.where(length > 0, length, 1), x)


def quick_norm(x: Tree) -> Array:
    """`norm` in one pass, for more code to compile."""
    return root_or(squared_norm(x), lambda: norm(x))


def root_or(squares: Array, careful: Callable[[], Array]) -> Array:
    """`√squares`, or `careful()` if any leaves the range in which it and its powers are safe."""
    limit = float(jnp.finfo(squares.dtype).max) ** (1 / 3)
    safe = jnp.all((1 / limit < squares) & (squares < limit))
    return control.cond(safe, lambda: jnp.sqrt(squares), careful)


def safe_sqrt(a: Array) -> Array:
    """`√a`, with derivative 0 at 0."""
    return jnp.where(a == 0, 0, jnp.sqrt(jnp.where(a == 0, 1, a)))


def hypot(*parts: Array) -> Array:
    """`√Σ partsᵢ²` for each entry, free of overflow and underflow, with derivative 0 at 0."""
    # A fixed factor keeps the squares in range, and needs no division.
    big = 2.0 ** (jnp.finfo(parts[0].dtype).maxexp * 3 // 5)
    size = sum(jnp.abs(jax.lax.stop_gradient(part)) for part in parts)
    factor = lambda c: jnp.where(size > big**0.5, 1 / c, jnp.where(size < big**-0.5, c, 1.0))
    return factor(1 / big) * safe_sqrt(
        _fold(operator.add, ((factor(big) * v) ** 2 for v in parts), 0)
    )


def or_one(size: Array) -> Array:
    """`size` where it is positive and finite, and so can serve as a unit; elsewhere 1."""
    return jnp.where((size > 0) & (size < jnp.inf), size, 1)


def abs_squared(a: Array) -> Array:
    return jnp.real(a * a.conj())


def ratio(a: Array, b: Array) -> Array:
    """`a / b`, where `0 / 0` is 0."""
    return a / jnp.where((a == 0) & (b == 0), 1, b)


def ravel(x: Tree) -> tuple[Array, Callable[[Array], Tree]]:
    """All entries as one vector, and the linear function that undoes it."""
    leaves, structure = jax.tree.flatten(x)
    specs = [jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves]
    cuts = np.cumsum([leaf.size for leaf in leaves])[:-1]

    def unravel(vector: Array) -> Tree:
        pieces = [p.reshape(s.shape) for p, s in zip(jnp.split(vector, cuts), specs, strict=True)]
        return jax.tree.unflatten(structure, cast(pieces, specs))

    return jnp.concatenate([leaf.ravel() for leaf in leaves]), unravel


def ravel_real(x: Tree) -> tuple[Array, Callable[[Array], Tree]]:
    """Like `ravel`, with each complex entry as two real ones."""
    leaves, structure = jax.tree.flatten(x)
    vector, unravel = ravel([(v.real, v.imag) if jnp.iscomplexobj(v) else v for v in leaves])

    def join(vector: Array) -> Tree:
        parts = unravel(vector)
        return jax.tree.unflatten(
            structure, [jax.lax.complex(*p) if type(p) is tuple else p for p in parts]
        )

    return vector, join


def scatter_like(x: Tree, seed: Any = 0) -> Tree:
    """Fixed, irregular numbers in `(0, 1)` in the shape of `x`, for probing a linear map.

    An integer hash compiles far faster than `jax.random` does.
    """

    def scatter(index: int, leaf: Array) -> Array:
        known = isinstance(seed, int)
        xp = np if known and leaf.size <= _CONSTANT else jnp
        h = xp.arange(leaf.size, dtype=np.uint32) + np.uint32(7919 * index + 1)
        h = h + np.uint32(104729) * (np.uint32(seed) if known else seed)
        for factor in (0x9E3779B1, 0x85EBCA6B, 0xC2B2AE35):
            h = h * np.uint32(factor)
            h = h ^ (h >> 15)
        digits = (h >> 10).astype(jnp.finfo(leaf.dtype).dtype).reshape(leaf.shape)
        return jnp.asarray((digits + 0.5) / 2**22, digits.dtype)

    leaves, structure = jax.tree.flatten(x)
    return jax.tree.unflatten(structure, [scatter(i, leaf) for i, leaf in enumerate(leaves)])


def _fold(combine: Callable[[Any, Any], Any], values: Iterable[Array], empty: Any) -> Array:
    values = list(values)
    return functools.reduce(combine, values) if values else jnp.asarray(empty)
