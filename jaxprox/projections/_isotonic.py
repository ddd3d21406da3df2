"""Non-decreasing vectors."""

from typing import Any

from jax import Array, lax

from jaxprox.base import inputs, tree
from jaxprox.base.tree import Tree
from jaxprox.core.algebra import ClosedSum
from jaxprox.core.operator import Operator, Set
from jaxprox.projections._accuracy import within
from jaxprox.projections._box import bounds_of
from jaxprox.projections._pool_adjacent_violators import pool_adjacent_violators


class Isotonic(Set):
    def _project(self, x: Tree) -> Tree:
        vector, unravel = tree.ravel(x)
        return unravel(pool_adjacent_violators(vector))

    def _contains(self, x: Tree, tol: Any) -> Array:
        # Not by neighbours: many small falls add up to a large one.
        vector, _ = tree.ravel(x)
        return within(lax.cummax(vector) - vector, tol * tree.max_abs(x))

    def _plus(self, other: Operator) -> Operator | None:
        bounds = bounds_of(other)
        uniform = bounds is not None and all(map(inputs.is_scalar, bounds))
        return ClosedSum((self, other)) if uniform else None


def isotonic() -> Operator:
    """The set `x[0] ≤ x[1] ≤ …`. The projection is exact: it pools adjacent violators, in `O(n)`.

    Adding a box with scalar bounds gives an exact projection too. The method is sequential, so it
    suits a CPU better than a GPU.

    Examples:
        >>> print(projections.isotonic()([1.0, 3.0, 2.0, 4.0]))
        [1.  2.5 2.5 4. ]
    """
    return Isotonic()
