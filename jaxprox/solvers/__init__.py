"""Methods for `minimize(..., solver=)`. Each is a pytree with pure `init` and `step`."""

from jaxprox.solvers.accelerated import fista
from jaxprox.solvers.alternating import alternating_projections
from jaxprox.solvers.backward import proximal_point
from jaxprox.solvers.forward import subgradient
from jaxprox.solvers.gradient import gradient_descent
from jaxprox.solvers.ista import projected_gradient, proximal_gradient
from jaxprox.solvers.multipliers import admm, douglas_rachford
from jaxprox.solvers.newton import proximal_newton
from jaxprox.solvers.three_operator import primal_dual
from jaxprox.solvers.working import working_set

__all__ = [
    "admm",
    "alternating_projections",
    "douglas_rachford",
    "fista",
    "gradient_descent",
    "primal_dual",
    "projected_gradient",
    "proximal_gradient",
    "proximal_newton",
    "proximal_point",
    "subgradient",
    "working_set",
]
