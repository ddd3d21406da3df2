"""Vectors with few non-zeros."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxprox.base import inputs, tree
from jaxprox.base.loop import iterate
from jaxprox.base.struct import static
from jaxprox.base.tree import Tree
from jaxprox.core.operator import Operator, Set
from jaxprox.projections._accuracy import nan_unless
from jaxprox.projections._roots import as_bits


class Sparse(Set):
    k: int = static()

    _convex = False
    _takes_complex = True

    def _project(self, x: Tree) -> Tree:
        vector, unravel = tree.ravel(x)
        kept = _largest(abs(lax.stop_gradient(vector)), min(self.k, vector.size))
        return unravel(nan_unless(~jnp.isnan(vector).any(), jnp.where(kept, vector, 0)))

    def _contains(self, x: Tree, tol: Any) -> Array:
        size = abs(tree.ravel(x)[0])
        return (jnp.sum(size > tol * tree.max_abs(x)) <= self.k) & tree.all_finite(x)


def _largest(size: Array, k: int) -> Array:
    """A mask of the `k` largest entries, the first among equals, by bisection and no sort."""
    if k in (0, size.size):
        return jnp.full(size.shape, k > 0)
    bits, rank = as_bits(size), jnp.arange(size.size - 1, -1, -1, dtype=jnp.int32)
    least, count = _bisect(lambda t: bits >= t, jnp.max(bits) + 1, jnp.int32(size.size), k)
    chosen = lambda t: (bits > least) | ((bits == least) & (rank >= t))
    return chosen(_bisect(chosen, jnp.int32(size.size), count, k)[0])


def _bisect(
    chosen: Callable[[Array], Array], end: Array, count: Array, k: int
) -> tuple[Array, Array]:
    """A `t` in `[0, end)` that chooses the fewest entries but at least `k`, and their number.

    `count` is the number that 0 chooses.
    """

    def halve(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        low, high, count = carry
        middle = low + (high - low) // 2
        found = jnp.sum(chosen(middle), dtype=jnp.int32)
        return tree.where(found >= k, (middle, high, found), (low, middle, count))

    unfinished = lambda carry: (carry[2] > k) & (carry[1] - carry[0] > 1)
    (low, _, count), _ = iterate(halve, (jnp.zeros_like(end), end, count), unfinished, 64)
    return low, count


def sparse(k: int) -> Operator:
    """The real or complex vectors with at most `k` non-zeros. Not convex.

    The projection keeps the `k` largest entries, and of equal ones the first. It takes a bounded
    number of `O(n)` passes and no sort.

    Args:
        k: a Python integer, at least 0.

    Examples:
        >>> print(projections.sparse(2)([1.0, -3.0, 0.5, 2.0]))
        [ 0. -3.  0.  2.]
    """
    return Sparse(inputs.as_count(k, "k"))
