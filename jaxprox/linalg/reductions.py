"""Several inner products or norms in one pass, for steering a solver.

XLA compiles and launches each reduction on its own, which costs more than the arithmetic unless
the vectors are long, and then each is a pass over memory. These sums run in sequence, so in float32
they are good to about four digits, and they have no derivative. For anything that reaches an
answer, use `tree`.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprox.base.tree import Tree

LONG = 2**15  # entries from which a pass over them takes far longer than launching it
_BLOCK = 512  # a long sum goes by blocks, which run in parallel and keep its rounding small


def sums(*vectors: Array) -> list[Array]:
    """The sum of each along its first axis, in one pass."""
    zeros, parts = [np.zeros((), v.dtype) for v in vectors], _padded(vectors)
    add = lambda a, b: list(map(lax.add, a, b))
    if parts[0].ndim == 1 and len(parts[0]) >= LONG:
        if jax.device_count() > 1:  # blocks would move a sharded vector
            return [jnp.sum(v) for v in parts]
        blocks = [jnp.pad(v, (0, -len(v) % _BLOCK)).reshape(-1, _BLOCK) for v in parts]
        parts = lax.reduce(blocks, zeros, add, (1,))
    return lax.reduce(parts, zeros, add, (0,))


def peaks(*vectors: Array) -> list[Array]:
    """The largest absolute entry of each, in one kernel."""
    zeros = [np.zeros((), v.dtype) for v in vectors]
    larger = lambda a, b: list(map(lax.max, a, b))
    return lax.reduce(list(map(lax.abs, _padded(vectors))), zeros, larger, (0,))


def geometric_mean(v: Array, chosen: Array | bool = True) -> Array:
    """Of the `chosen` entries that are not 0, or 0. One huge entry does not dominate it."""
    counts = chosen & (v != 0)
    total, count = sums(jnp.where(counts, jnp.log(jnp.abs(v)), 0), counts.astype(v.dtype))
    return jnp.where(count > 0, jnp.exp(total / count), 0)


def dots(*pairs: tuple[Tree, Tree]) -> list[Array]:
    """`Re⟨a, b⟩` for each pair. All the trees have one layout."""
    product = lambda a, b: jnp.real(jnp.conj(a) * b).ravel()
    columns = [jax.tree.leaves(jax.tree.map(product, *pair)) for pair in lax.stop_gradient(pairs)]
    by_leaf = [_leaf_sums(products) for products in zip(*columns, strict=True)]
    return [sum((totals[i] for totals in by_leaf), jnp.asarray(0.0)) for i in range(len(pairs))]


def norms(*trees: Tree) -> list[Array]:
    """`‖·‖₂` of trees of one layout, summed at three scales so that one of them is in range."""
    leaves = jax.tree.leaves(trees)
    info = min((jnp.finfo(v.dtype) for v in leaves), key=lambda i: i.bits, default=jnp.finfo(float))
    big = 2.0 ** (info.maxexp * 3 // 5)
    # The cap keeps XLA from folding the two factors of a square into one that overflows.
    times = lambda factor, t: jax.tree.map(
        lambda v: jnp.minimum(factor * jnp.abs(v), jnp.finfo(v.dtype).max), t
    )
    scaled = [times(factor, t) for t in trees for factor in (big, 1.0, 1 / big)]
    squares = dots(*zip(scaled, scaled, strict=True))

    def pick(raised: Array, plain: Array, lowered: Array) -> Array:
        small, large = plain < 1 / big, plain > big
        total = jnp.where(small, raised, jnp.where(large, lowered, plain))
        return jnp.sqrt(total) * jnp.where(small, 1 / big, jnp.where(large, big, 1))

    return [pick(*squares[i : i + 3]) for i in range(0, len(squares), 3)]


def _padded(vectors: tuple[Array, ...]) -> list[Array]:
    length = max(map(len, vectors))
    return [v if len(v) == length else jnp.pad(v, (0, length - len(v))) for v in vectors]


def _leaf_sums(vectors: tuple[Array, ...]) -> list[Array]:
    return [jnp.sum(vectors[0])] if len(vectors) == 1 else sums(*vectors)
