"""Check a user's random key."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.base import inputs


def as_key(key: Any, name: str) -> Array:
    """One typed key, from `jax.random.key` or `jax.random.PRNGKey`."""
    if getattr(key, "dtype", None) == jnp.uint32 and key.ndim > 0:
        key = jax.random.wrap_key_data(key)
    if not (isinstance(key, Array) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key)):
        raise TypeError(
            f"`{name}` must be a key such as jax.random.key(0), got {inputs.describe(key)}."
        )
    if key.shape != ():
        raise ValueError(f"`{name}` must be one key, got shape {key.shape}: use jax.vmap for many.")
    return key
