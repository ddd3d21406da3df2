"""The Levenberg-Marquardt method: damped Newton steps with `JᵀJ` for the Hessian."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox._jax import control
from jaxprox.base import tree
from jaxprox.base.tree import Tree
from jaxprox.core.expansion import Expansion
from jaxprox.core.problem import Problem
from jaxprox.core.solver import Solver
from jaxprox.losses._residuals import Residuals
from jaxprox.solvers._proximal_newton import ProximalNewton


class LevenbergMarquardt(ProximalNewton):
    def _expand(self, problem: Problem, point: Tree) -> Expansion:
        x, unravel = tree.ravel_real(point)
        r, transposed, weights = jax.vjp(
            lambda v: problem.fun._residuals(unravel(v)), x, has_aux=True
        )
        (grad,), jacobian = jax.vjp(transposed, weights * r)

        def pull(c: Array, v: Array) -> Array:
            return transposed(weights * jacobian((control.widened(v, x),))[0])[0]

        value = (jnp.sum(weights * r * r) / 2).astype(tree.real_dtype(point))
        return Expansion(x, value, grad, pull, True)

    def validate(self, problem: Problem, x: Tree) -> None:
        if not isinstance(problem.fun, Residuals):
            self._refuse("this `fun`", "it needs losses.residuals", "proximal_newton")


def levenberg_marquardt() -> Solver:
    """`x⁺ = argmin_z ½‖r + Jd‖² + (μ/2)·dᵀDd + g(z)`, with `d = z − x`, for `losses.residuals`.

    `J` is the Jacobian of the residuals `r`, and `D` the diagonal of `JᵀJ`, so the steps do not
    depend on the units of any variable. The damping `μ` follows how well the model foresaw the
    last step. `g` may be bounds, or any other operator. `JᵀJ` is never formed beyond 256 unknowns.

    Examples:
        >>> t, y = jnp.arange(4.0), jnp.array([8.0, 4.0, 2.0, 1.0])
        >>> loss = losses.residuals(lambda p: p[0] * p[1] ** t - y)
        >>> bounds, solver = projections.box(0.0, [10.0, 0.4]), solvers.levenberg_marquardt()
        >>> print(minimize(loss, [1.0, 0.1], prox=bounds, solver=solver).x.round(3))
        [8.392 0.4  ]
    """
    return LevenbergMarquardt()
