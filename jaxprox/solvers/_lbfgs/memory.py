"""The last few pairs `(s, y)` of steps and changes of gradient, as an inverse Hessian."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxprox.linalg.linear_maps import dot


class Pairs(NamedTuple):
    """A ring of pairs with `sᵀy = 1`. An empty slot holds zeros."""

    s: Array
    y: Array
    inverse: Array  # of the triangle `sᵢᵀyⱼ` with `i` no newer than `j`
    slot: Array  # of the next pair


def empty(size: int, like: Array) -> Pairs:
    rows = jnp.zeros((size, len(like)), like.dtype)
    return Pairs(s=rows, y=rows, inverse=jnp.zeros((size, size), like.dtype), slot=jnp.int32(0))


def apply(memory: Pairs, v: Array, first: Array) -> Array:
    """The inverse Hessian times `v`, starting from the diagonal `first`.

    This is the two-loop recursion, with each loop as a product with `inverse` (Byrd, Nocedal and
    Schnabel, 1994), so it takes four passes over the pairs and no loop.
    """
    alpha = dot(memory.inverse, dot(memory.s, v))
    r = first * (v - dot(alpha, memory.y))
    return r + dot(dot(alpha - dot(memory.y, r), memory.inverse), memory.s)


def remember(memory: Pairs, s: Array, y: Array, sy: Array, curved: Array) -> Pairs:
    """With the pair in place of the oldest, or with a gap if it shows no positive curvature."""
    s, y = (jnp.where(curved, v * lax.rsqrt(sy), 0) for v in (s, y))
    new = jnp.arange(len(memory.s)) == memory.slot
    rows_s = lax.dynamic_update_index_in_dim(memory.s, s, memory.slot, 0)
    rows_y = lax.dynamic_update_index_in_dim(memory.y, y, memory.slot, 0)
    kept = jnp.where(new[:, None] | new[None], 0, memory.inverse)
    column = jnp.where(new, curved, -dot(kept, dot(rows_s, y)))
    return Pairs(
        s=rows_s,
        y=rows_y,
        inverse=jnp.where(new[None], column[:, None], kept),
        slot=(memory.slot + 1) % len(new),
    )
