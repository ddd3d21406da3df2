"""Look across the problems of a `vmap` from inside it."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array


def across_batch(reduce: Callable[..., Array], value: Array) -> Array:
    """`reduce(value, axis=0)` over every enclosing `vmap`; `value` itself if there is none.

    The answer is not batched, so a `lax.cond` on it still runs one branch. It has no derivative.
    """

    @jax.custom_batching.custom_vmap
    def gather(v: Array) -> Array:
        return v

    @gather.def_vmap
    def _(size: int, batched: Any, v: Array) -> tuple[Array, bool]:
        return gather(reduce(v, axis=0) if batched[0] else v), False

    return gather(jax.lax.stop_gradient(jnp.asarray(value)))
