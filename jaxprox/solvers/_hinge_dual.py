"""A rough solution of the hinge loss with a ridge `Λ`, by L-BFGS on its dual.

That is `min ½‖Aᵀ(y·b)‖²/Λ − Σb` over `0 ≤ b ≤ w`. On wide data it is strongly convex as a rule,
and the rows on the margin are found for the products that one Newton step would take.
"""

import jax.numpy as jnp
from jax import Array

from jaxprox.base import tree
from jaxprox.core.loss import Loss, Point
from jaxprox.core.problem import Problem
from jaxprox.core.solver import solve_roughly
from jaxprox.linalg.linear_maps import LinearMap
from jaxprox.projections._box import Box
from jaxprox.solvers._lbfgs import lbfgs

_ACCURACY = 1e-5  # of a step beside the point; Newton's method gains the other digits sooner
_MAX_STEPS = 500


class _HingeDual(Loss):
    """In `u = lengths·b`, where its Hessian has a diagonal of about 1."""

    A: LinearMap
    y: Array
    lengths: Array
    inverse: Array  # of the ridge

    def primal(self, u: Array) -> Array:
        return self.inverse * self.A.adjoint(self.y * u / self.lengths, self.inverse)

    def _evaluate(self, u: Array) -> Point:
        grad = (self.y * self.A(self.primal(u)) - 1) / self.lengths
        return Point(u, tree.vdot(u, grad - 1 / self.lengths) / 2, grad)


def solve_dual(
    A: LinearMap, y: Array, w: Array, ridge: Array, squares: Array, typical: Array
) -> tuple[Array, Array]:
    """`x`, and the multipliers `b/w` in `[0, 1]`.

    `squares` has `‖Aᵢ‖²/Λ` for each row, over the entries that have a ridge. The intercept gets one
    that adds their `typical` size to each, in place of the equation that it puts on the dual.
    """
    lengths = jnp.sqrt(squares + typical)
    dual = _HingeDual(A, y, lengths, jnp.where(ridge > 0, 1 / ridge, typical))
    problem = Problem(dual, Box(0 * w, w * lengths))
    u = solve_roughly(lbfgs(), problem, 0 * y, lambda s: s.residual <= _ACCURACY, _MAX_STEPS).x
    return dual.primal(u), jnp.nan_to_num(u / (w * lengths))
