"""Several scalars as one vector. XLA makes a kernel for each value that it has to store."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_DIGIT = 16  # bits; float32 holds an int32 as two such digits
_DTYPES = frozenset(map(np.dtype, (np.float32, np.float64, np.int32, np.bool_)))


def fits(value: Any) -> bool:
    kind = jax.typeof(value)
    return kind.shape == () and not kind.weak_type and kind.dtype in _DTYPES


@functools.partial(jax.jit, static_argnums=1)
def pack(values: list[Any], dtypes: tuple[Any, ...]) -> Array:
    """A vector that holds `values` exactly, as the given `dtypes`."""
    wide, halved = _layout(dtypes)
    values = list(map(lax.convert_element_type, values, dtypes))
    for i in halved:
        values.append(values[i] >> _DIGIT)
        values[i] &= 2**_DIGIT - 1
    # XLA fuses a chain of selects at any length, but not a long `stack`.
    rows = [lax.broadcast(lax.convert_element_type(v, wide), (len(values),)) for v in values]
    vector = rows[0]
    for i, row in enumerate(rows[1:], 1):
        vector = lax.select(np.arange(len(rows)) == i, row, vector)
    return vector


@functools.partial(jax.jit, static_argnums=1)
def unpack(vector: Array, dtypes: tuple[Any, ...]) -> list[Array]:
    entries = jnp.unstack(vector)
    values = list(map(lax.convert_element_type, entries, dtypes))
    for i, high in zip(_layout(dtypes)[1], entries[len(dtypes) :], strict=True):
        values[i] += lax.convert_element_type(high, np.int32) << _DIGIT
    return values


def _layout(dtypes: tuple[Any, ...]) -> tuple[Any, list[int]]:
    """The dtype of the vector, and the values that take two entries of it."""
    if np.float64 in dtypes:
        return np.float64, []
    return np.float32, [i for i, dtype in enumerate(dtypes) if dtype == np.int32]
