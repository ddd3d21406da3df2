"""Bounds at which `f` is infinitely steep, as `x log x` is at 0. None of them is ever active.

The solution can be a hundred orders of magnitude nearer to such a bound than the interior point.
So Newton's step is taken in the logarithm of the distance, which is exact for `x log x`.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox.solvers._interior_point.active_set import entry_bounds
from jaxprox.solvers._interior_point.rows import Rows


class Smooth(NamedTuple):
    """An `f` that is not quadratic, in the solver's units."""

    gradient: Callable[[Array], Array]  # NaN outside its domain
    slopes: Callable[[Array], Array]  # the same entry by entry, for the edge of the domain
    centre: Array  # where the model was made


class SteepBounds(NamedTuple):
    """For each entry of `x`."""

    is_steep: Array  # whether its nearest bound is steep
    bound: Array
    centre: Array

    def of_rows(self, rows: Rows) -> Array:
        """Whether each row is such an entry."""
        return rows.join(jnp.zeros(rows.A.shape[0], bool), self.is_steep)

    def move(self, x: Array, dx: Array) -> Array:
        distance = jnp.abs(x - self.bound) * jnp.exp(dx / (self.centre - self.bound))
        moved = self.bound + self._inward * jnp.maximum(distance, self._least)
        return jnp.where(self.is_steep, moved, x + dx)

    def stretch(self, x: Array) -> Array:
        """The derivative of `move` in `dx`."""
        return jnp.where(self.is_steep, (x - self.bound) / (self.centre - self.bound), 1)

    def blocked(self, x: Array, slope: Array) -> Array:
        """The `slope` of the entries that it pushes outward, and that can get no nearer."""
        is_nearest = self.is_steep & (jnp.abs(x - self.bound) <= self._least)
        return jnp.where(is_nearest & (slope * self._inward > 0), slope, 0)

    @property
    def _inward(self) -> Array:
        return jnp.sign(self.centre - self.bound)

    @property
    def _least(self) -> float:
        """The least distance, at which the curvature does not yet overflow."""
        return float(jnp.finfo(self.bound.dtype).tiny) ** 0.5


def steep_bounds(rows: Rows, x: Array, f: Smooth) -> SteepBounds:
    lower, upper = entry_bounds(rows, x)
    nearest = jnp.where(x - lower <= upper - x, lower, upper)
    bound = jnp.where(jnp.isfinite(nearest), nearest, x)
    is_steep = (bound != x) & ~jnp.isfinite(f.slopes(bound))
    return SteepBounds(is_steep=is_steep, bound=bound, centre=f.centre)
