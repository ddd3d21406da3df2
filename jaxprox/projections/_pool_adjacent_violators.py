"""The nearest non-decreasing vector, by pooling adjacent violators in fewer than `2n` steps.

Each loop here touches a few scalars a step, so that XLA compiles it to one native loop on a CPU.
A larger body would be dispatched operation by operation, which is many times slower.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox._jax import control
from jaxprox._jax.batching import sequential_vmap
from jaxprox._jax.modes import plain_modes
from jaxprox.base import tree
from jaxprox.base.indexing import get, put
from jaxprox.base.loop import iterate
from jaxprox.projections._threshold import two_sum


class _Pooling(NamedTuple):
    # A block is its sum, the rounding error of that sum, and the index at which it starts.
    sums: Array
    starts: Array
    height: Array  # of the stack of closed blocks
    below: tuple[Array, Array]  # the top of the stack
    block: tuple[Array, Array]  # the open block
    end: Array


@jax.custom_jvp
def pool_adjacent_violators(x: Array) -> Array:
    """The projection of a real vector on `z[0] ≤ z[1] ≤ …`, with derivatives of every order."""
    return _pool(x)[0] if x.size else x


@pool_adjacent_violators.defjvp
@plain_modes
def _(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (x,), (dx,) = primals, tangents
    if x.size == 0:
        return x, dx
    z, labels = _pool(lax.stop_gradient(x))
    total = lambda v: jax.ops.segment_sum(v, labels, x.size, indices_are_sorted=True)[labels]
    # 0 for a finite entry. `z` needs a derivative of its own where this rule is differentiated.
    average = lambda v: total(v) / (total(jnp.ones_like(x)) + 0 * z)
    return z + average(x - lax.stop_gradient(x)), average(dx)


# A batched loop would copy the whole stack at every step.
@sequential_vmap
def _pool(x: Array) -> tuple[Array, Array]:
    """The projection, and for each entry the number of its block."""
    n, zero = x.size, jnp.zeros((), jnp.int32)
    alone = lambda i: jnp.stack([get(x, i), jnp.zeros((), x.dtype)])
    mean = lambda sums, count: (sums[0] + sums[1]) / count.astype(x.dtype)

    def step(s: _Pooling) -> _Pooling:
        (below, first), (block, start) = s.below, s.block
        pool = (s.height > 0) & (mean(below, start - first) > mean(block, s.end - start))
        high, low = two_sum(below[0], block[0])
        pooled = jnp.stack(two_sum(high, low + below[1] + block[1]))
        sums, starts = put(s.sums, block, s.height), put(s.starts, start, s.height)
        height = s.height + lax.select(pool, zero - 1, zero + 1)
        return _Pooling(
            sums,
            starts,
            height,
            (get(sums, height - 1), get(starts, height - 1)),
            (lax.select(pool, pooled, alone(s.end)), lax.select(pool, first, s.end)),
            s.end + ~pool,
        )

    block = (alone(zero), zero)
    empty = _Pooling(
        jnp.zeros((n, 2), x.dtype), jnp.zeros(n + 1, jnp.int32), zero, block, block, zero + 1
    )
    s, _ = iterate(step, empty, lambda s: s.end <= n, 2 * n)
    starts = put(s.starts, zero + n, s.height)

    def label(i: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        labels, current = carry
        current += i >= get(starts, current + 1)
        return put(labels, current, i), current

    labels, _ = control.fori_loop(zero, zero + n, label, (jnp.zeros(n, jnp.int32), zero))
    means = mean(s.sums.T, jnp.diff(starts))
    return jnp.where(tree.all_finite(x), means[labels], jnp.nan), labels
