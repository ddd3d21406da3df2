"""Split a vector at offsets that the compiler does not see.

XLA fuses a slice into each kernel that reads it. With a constant offset every such kernel differs,
and is compiled on its own. With the offset as an operand, parts of one size share their kernels.
The transpose of a `dynamic_slice` is as long as the whole vector, so this is a pair of linear
primitives, each the transpose of the other. Both act on the last axis.
"""

from collections.abc import Sequence
from typing import Any

import jax.extend.core as jaxprs
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.interpreters import ad, batching, mlir

Sizes = tuple[int, ...]

_split, _join = jaxprs.Primitive("jaxprox_split"), jaxprs.Primitive("jaxprox_join")
_split.multiple_results = True


def split(vector: Array, sizes: Sequence[int]) -> list[Array]:
    """Consecutive parts of those `sizes`."""
    return list(_split.bind(vector, sizes=tuple(sizes)))


def _slices(vector: Array, *, sizes: Sizes) -> list[Array]:
    offsets = [np.uint32(offset) for offset in np.cumsum((0, *sizes[:-1]))]
    vector, hidden = lax.optimization_barrier((vector, offsets))
    return [
        lax.dynamic_slice_in_dim(vector, offset, size, axis=-1)
        for offset, size in zip(hidden, sizes, strict=True)
    ]


def _concatenate(*parts: Array, sizes: Sizes) -> Array:
    return jnp.concatenate(parts, axis=-1)


def _resized(aval: Any, size: int) -> Any:
    return aval.update(shape=(*aval.shape[:-1], size))


def _transpose_split(cotangents: list[Any], _: Any, *, sizes: Sizes) -> list[Array]:
    return [_join.bind(*map(ad.instantiate_zeros, cotangents), sizes=sizes)]


def _transpose_join(cotangent: Array, *parts: Any, sizes: Sizes) -> list[Any]:
    pairs = zip(parts, split(cotangent, sizes), strict=True)
    return [share if ad.is_undefined_primal(part) else None for part, share in pairs]


def _batch_split(operands: Any, axes: Any, *, sizes: Sizes) -> tuple[list[Array], list[int]]:
    return split(jnp.moveaxis(operands[0], axes[0], 0), sizes), [0] * len(sizes)


def _batch_join(parts: Any, axes: Any, *, sizes: Sizes) -> tuple[Array, int]:
    pairs = list(zip(parts, axes, strict=True))
    count = next(part.shape[axis] for part, axis in pairs if axis is not None)
    stacked = (batching.bdim_at_front(part, axis, count) for part, axis in pairs)
    return _join.bind(*stacked, sizes=sizes), 0


_split.def_impl(lambda vector, *, sizes: lax.split(vector, sizes, vector.ndim - 1))
_split.def_abstract_eval(lambda vector, *, sizes: [_resized(vector, size) for size in sizes])
mlir.register_lowering(_split, mlir.lower_fun(_slices))
ad.deflinear2(_split, _transpose_split)
batching.primitive_batchers[_split] = _batch_split

_join.def_impl(_concatenate)
_join.def_abstract_eval(lambda *parts, sizes: _resized(parts[0], sum(sizes)))
mlir.register_lowering(_join, mlir.lower_fun(_concatenate, multiple_results=False))
ad.deflinear2(_join, _transpose_join)
batching.primitive_batchers[_join] = _batch_join
