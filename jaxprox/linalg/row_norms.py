"""The length of each row of a linear map, from products with it."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox._jax import control
from jaxprox.base import tree
from jaxprox.linalg.equilibration import uneven_signs

EXACT = 32  # up to so many columns, a product for each is cheap
PROBES = 8  # beyond: enough that an estimate is within a factor of 2 as a rule


def row_norms(matvec: Callable[[Array], Array], weights: Array) -> Array:
    """`√Σⱼ(Aᵢⱼ·weightsⱼ)²` for each row: the size of the terms of `A @ weights`."""
    if len(weights) <= EXACT:
        images = jnp.abs(jax.vmap(matvec)(jnp.diag(weights)))
        peak = jnp.max(images, axis=0, initial=0)  # so that no square overflows
        return peak * jnp.sqrt(jnp.sum(tree.ratio(images, peak[None]) ** 2, axis=0))

    # The mean size of the images, one at a time: a stack would be most of a large solve's memory.
    def add(seed: Array, norms: Array) -> Array:
        probe = uneven_signs(weights, seed.astype(jnp.uint32))
        return norms + jnp.abs(matvec(probe * weights)) / PROBES

    blank = tree.zeros_like(jax.eval_shape(lambda v: jnp.abs(matvec(v)), weights))
    return control.fori_loop(jnp.int32(0), jnp.int32(PROBES), add, blank)
