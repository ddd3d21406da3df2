"""The size of each diagonal entry of a symmetric map, from products with it."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprox.base import tree
from jaxprox.base.loop import iterate
from jaxprox.linalg import reductions

PROBES = 6  # in a round: enough that a row's estimate is within a factor of 2 as a rule
ROUNDS = 10  # each halves the logarithm of the imbalance
_EVEN = 0.4  # the variance of the rows' logarithms that the probes' own scatter can explain
_OUTLIER = 64  # no row is off by this factor through scatter alone


def signs(like: Array, count: int, seed: Any = 0) -> Array:
    """`count` rows of fixed, irregular ±1."""
    rows = jax.ShapeDtypeStruct((count, *like.shape), like.dtype)
    return jnp.sign(tree.scatter_like(rows, seed) - 0.5)


def uneven_signs(like: Any, seed: Any) -> Array:
    """Of about ±1, but not all alike, or the terms of a difference would often cancel exactly."""
    centred = 2 * tree.scatter_like(like, seed) - 1
    return jnp.sign(centred) / 2 + centred


def diagonal_size(products: Callable[[Array], Array], like: Array) -> Array:
    """A positive `d` for which the rows of `d^-½·H·d^-½` are about as long as each other.

    This is Ruiz's iteration, with the rows' lengths estimated from random signs (Bradley and
    Murray, 2011). Rows that are even already get one number, since a noisy scale would spread
    clustered eigenvalues. `d` is 0 for a row of zeros.

    Args:
        products: `H` times each of `PROBES` rows.
        like: a vector that `H` takes.
    """

    def round_(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        d, _, count = carry
        return *rescale(d, sum(map(jnp.abs, products(probes(d, count))))), count + 1

    start = jnp.ones_like(like), jnp.array(False), jnp.int32(0)
    return iterate(round_, start, lambda carry: ~carry[1], ROUNDS)[0][0]


def probes(d: Array, count: Array) -> Array:
    """What to multiply by `H` in the round `count`."""
    rows = jax.ShapeDtypeStruct((PROBES, len(d)), d.dtype)
    return lax.rsqrt(jnp.where(d > 0, d, 1))[None] * uneven_signs(rows, count.astype(jnp.uint32))


def rescale(d: Array, total: Any) -> tuple[Array, Array]:
    """The next `d` from the `total` size of the products with its `probes`; and if it was even."""
    d = jnp.where(d > 0, d, 1)
    rows = total * lax.rsqrt(d)
    filled = (rows > 0) & (rows < jnp.inf)
    logs = jnp.log(jnp.where(filled, rows / PROBES, 1))
    number, total, squares = reductions.sums(filled.astype(d.dtype), logs, logs**2)
    mean = total / jnp.maximum(number, 1)
    worst = tree.max_abs(jnp.where(filled, logs - mean, 0))
    even = (squares <= (_EVEN + mean**2) * number) & (worst < np.log(_OUTLIER).item())
    return jnp.where(filled, jnp.exp(jnp.where(even, mean, logs)) * d, 0), even
