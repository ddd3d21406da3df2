"""Methods for `minimize(..., solver=)`. Each is a pytree with pure `init` and `step`."""

from jaxprox.solvers.accelerated import fista
from jaxprox.solvers.gradient import gradient_descent
from jaxprox.solvers.ista import projected_gradient, proximal_gradient

__all__ = ["fista", "gradient_descent", "projected_gradient", "proximal_gradient"]
