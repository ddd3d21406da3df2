"""Call NumPy code from inside a compiled program."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

try:  # it passes the arrays in place, and so takes a twentieth of the time of `pure_callback`
    from jax.experimental.buffer_callback import buffer_callback
except ImportError:
    buffer_callback = None  # type: ignore[assignment]


def on_host(fn: Callable[..., Any], like: Any, *arrays: Any) -> Array:
    """`fn(*arrays)` for a pure `fn`, as an array such as `like`. It has no derivative.

    `fn` gets NumPy arrays that last only for the call. It must not call JAX, which can deadlock.
    """
    result = jax.ShapeDtypeStruct(like.shape, like.dtype)
    if buffer_callback is None or jax.default_backend() != "cpu" or jax.device_count() > 1:
        copying = functools.partial(_copying, fn, like.dtype)
        return jax.pure_callback(copying, result, *arrays, vmap_method="sequential")
    return buffer_callback(_in_place(fn), result, vmap_method="sequential")(*arrays)


def _copying(fn: Callable[..., Any], dtype: Any, *arrays: Any) -> np.ndarray:
    with np.errstate(all="ignore"):
        return np.asarray(fn(*map(np.asarray, arrays)), dtype)


@functools.cache
def _in_place(fn: Callable[..., Any]) -> Callable[..., None]:
    def call(_: Any, output: Any, *buffers: Any) -> None:
        with np.errstate(all="ignore"):
            np.asarray(output)[...] = fn(*map(np.asarray, buffers))

    return call
