"""The length of each row of a linear map, from products with it."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.base import tree
from jaxprox.linalg.equilibration import signs

EXACT = 32  # up to so many columns, a product for each is cheap
PROBES = 8  # beyond: enough that an estimate is within a factor of 2 as a rule


def row_norms(matvec: Callable[[Array], Array], weights: Array) -> Array:
    """`√Σⱼ(Aᵢⱼ·weightsⱼ)²` for each row: the size of the terms of `A @ weights`."""
    if len(weights) <= EXACT:
        probes = jnp.eye(len(weights), dtype=weights.dtype)
    else:  # of unequal sizes, as ±1 would often cancel exactly in a difference
        unit = signs(weights, PROBES)
        probes = unit * (0.5 + tree.scatter_like(unit, 1)) / PROBES**0.5
    images = jnp.abs(jax.vmap(matvec)(probes * weights[None]))
    peak = jnp.max(images, axis=0, initial=0)  # so that no square overflows
    return peak * jnp.sqrt(jnp.sum(tree.ratio(images, peak[None]) ** 2, axis=0))
