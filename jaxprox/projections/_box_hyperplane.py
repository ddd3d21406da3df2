"""A box cut by a hyperplane or a halfspace."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprox._jax.closure import detached
from jaxprox.base import inputs, tree
from jaxprox.base.labels import paired
from jaxprox.base.struct import static
from jaxprox.base.tree import Tree
from jaxprox.core.algebra import sum_rule
from jaxprox.core.operator import Operator, Set, Term
from jaxprox.projections._accuracy import nan_unless, with_derivatives
from jaxprox.projections._box import Box, as_bounds, bounds_of, map_jointly
from jaxprox.projections._hyperplane import Plane, as_plane
from jaxprox.projections._knapsack import Knapsack, solve_knapsack


class Section(Set):
    box: Operator  # or several that are added
    plane: Plane
    positions: tuple[int, ...] = static(default=())  # see `core.written`

    _name = property(lambda self: f"box_{self.plane._name}")
    _bounds = property(lambda self: bounds_of(self.box))

    def _check(self, x: Tree) -> None:
        self.box._check(x)
        self.plane._check(x)

    def _project(self, x: Tree) -> Tree:
        vector, unravel = tree.ravel(x)
        lower, upper, a = (_as_vector(v, x) for v in (*self._bounds, self.plane.a))
        b = self.plane.b.astype(vector.dtype)
        problem, one_sided = Knapsack(vector, lower, upper, a), self.plane.one_sided
        z, multiplier = detached(lambda: solve_knapsack(problem, b, one_sided))

        # Once it is known which entries are free, the projection is a formula.
        free, shifted = (lower < z) & (z < upper), vector - multiplier * a
        bound = jnp.where((z < upper) | ((z == lower) & (shifted <= lower)), lower, upper)
        start = jnp.where(free, shifted, bound)
        normal = jnp.where(free, a, 0)
        weight = jnp.sum(normal**2)
        moves = (weight > 0) & ((multiplier != 0) | (not one_sided))
        excess = jnp.sum(a * start) - jnp.where(moves, b, 0)
        formula = start - normal * jnp.where(moves, excess, 0) / jnp.where(moves, weight, 1)
        return unravel(with_derivatives(z, nan_unless(~jnp.isnan(multiplier), formula)))

    def _contains(self, x: Tree, tol: Any) -> Array:
        return self.box._contains(x, tol) & self.plane._contains(x, tol)

    def _plus(self, other: Operator) -> Operator | None:
        return None if bounds_of(other) is None else _cut(self.box + other, self.plane)

    def _summands(self) -> list[Term]:
        return [*self.box._summands(), Term(self.plane)]

    def _plane_multiplier(self, x: Tree, normal: Tree) -> Array:
        """The `μ` for which `normal − μa` is normal to the box at `x`; the least such."""
        z, s, a = (tree.ravel(v)[0] for v in (x, normal, self.plane._normal(x)))
        lower, upper = (_as_vector(v, x) for v in self._bounds)
        free = jnp.where((lower < z) & (z < upper), a, 0)
        weight, ratios = tree.squared_norm(free), s / jnp.where(a == 0, 1, a)
        can_rise, can_fall = (
            jnp.where(a > 0, z < upper, z > lower),
            jnp.where(a > 0, z > lower, z < upper),
        )
        least = jnp.max(jnp.where(can_rise & (a != 0), ratios, -jnp.inf))
        most = jnp.min(jnp.where(can_fall & (a != 0), ratios, jnp.inf))
        fitted = tree.vdot(free, s) / jnp.where(weight > 0, weight, 1)
        return jnp.where(weight > 0, fitted, jnp.clip(0, least, most))


@sum_rule
def _cut(g: Operator, plane: Operator) -> Operator | None:
    """`g + plane` if they are a box and a plane."""
    if not isinstance(plane, Plane):
        return None
    return None if bounds_of(g) is None else Section(g, plane)


def _as_vector(value: Tree, x: Tree) -> Array:
    """`value` for each entry of `x`. A scalar stays one, which saves memory traffic."""
    if inputs.is_scalar(value):
        return value.astype(tree.real_dtype(x))
    return tree.ravel(tree.fill(inputs.broadcast(value, x, "a bound"), x))[0]


def _section(lower: Any, upper: Any, a: Any, b: Any, one_sided: bool) -> Section:
    a = inputs.as_parameter(a, "a")
    plane, bounds = as_plane(a, b, one_sided), as_bounds(lower, upper)
    if not inputs.is_traced((bounds, plane)):
        least, most = _range(*bounds, a)
        slack = 16 * tree.eps((bounds, plane)) * abs(float(b))
        if float(b) < least - slack or (float(b) > most + slack and not one_sided):
            raise ValueError(
                f"The set is empty: `b` is {b}, but on the box aᵀx stays in [{least}, {most}]."
            )
    return Section(Box(*bounds), plane)


def _range(lower: Tree, upper: Tree, a: Tree) -> np.ndarray:
    """Bounds on `aᵀx` over the box, for an `x` of any size that suits `a`."""

    def of_leaf(*arrays: Array) -> np.ndarray:
        low, high, weights = (np.asarray(v, float) for v in np.broadcast_arrays(*arrays))
        ends = np.where(weights == 0, 0, np.where(weights > 0, [low, high], [high, low]))
        terms = (weights * ends).reshape(2, -1)
        outward = np.array([-1, 1])
        sums = terms.sum(1) + outward * 4 * tree.eps(arrays) * abs(terms).sum(1)
        if arrays[2].ndim:
            return sums
        # A scalar stands for any number of entries.
        return np.where(outward * terms.sum(1) > 0, outward * np.inf, sums)

    try:
        with np.errstate(invalid="ignore"):
            return sum(jax.tree.leaves(map_jointly(of_leaf, lower, upper, a)), np.zeros(2))
    except ValueError as error:
        raise ValueError(f"`a` must match `lower` and `upper`: {error}") from None


@paired(x="lower upper a")
def box_hyperplane(lower: Any, upper: Any, a: Any, b: Any) -> Operator:
    """The set `lower ≤ x ≤ upper`, `aᵀx = b`, which is also what `box + hyperplane` gives.

    The projection is exact, in a bounded number of `O(n)` passes. An empty set raises an error if
    the parameters alone show it, and otherwise gives NaN.

    Args:
        lower: as in `box`.
        upper: likewise.
        a: as in `hyperplane`, with real entries of any sign.
        b: a scalar.

    Examples:
        >>> print(projections.box_hyperplane(0.0, 1.0, 1.0, 2.0)([3.0, 0.5, 0.0]))
        [1.   0.75 0.25]
    """
    return _section(lower, upper, a, b, one_sided=False)


@paired(x="lower upper a")
def box_halfspace(lower: Any, upper: Any, a: Any, b: Any) -> Operator:
    """The set `lower ≤ x ≤ upper`, `aᵀx ≤ b`, which is also what `box + halfspace` gives.

    Cost and conditions are those of `box_hyperplane`.

    Args:
        lower: as in `box`.
        upper: likewise.
        a: as in `halfspace`, with real entries of any sign.
        b: a scalar; `inf` is no constraint.

    Examples:
        >>> print(projections.box_halfspace(0.0, 1.0, 1.0, 1.0)([2.0, 0.5]))
        [1. 0.]
    """
    return _section(lower, upper, a, b, one_sided=True)
