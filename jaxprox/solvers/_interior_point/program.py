"""The problem in the solver's units, with `f` to second order."""

from typing import Any, NamedTuple

from jax import Array

from jaxprox.solvers._interior_point.hessian import HessianEntries
from jaxprox.solvers._interior_point.rows import Rows


class Sizes(NamedTuple):
    """The scales of the primal and the dual variables."""

    length: Array  # about the largest entry of `x`
    force: Array  # about the largest multiplier or slope of `f`
    weight: Array  # the primal weight: how far the multipliers have to go, over how far `x` has


class Program(NamedTuple):
    """With `∇f ≈ Hx + q`."""

    rows: Rows
    H: HessianEntries
    q: Array
    curvature: Array  # the size of the diagonal of `H`
    row_curvature: Array  # the curvature that a move of each row meets
    system: Any  # the Newton matrix, but for what changes from step to step
    sizes: Sizes

    def gradient(self, x: Array) -> Array:
        return self.H.times(x) + self.q
