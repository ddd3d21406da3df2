"""Methods for `minimize(..., solver=)`. Each is a pytree with pure `init` and `step`."""

from jaxprox.solvers._admm import admm, douglas_rachford
from jaxprox.solvers._alternating_projections import alternating_projections
from jaxprox.solvers._augmented_lagrangian import augmented_lagrangian
from jaxprox.solvers._fista import fista
from jaxprox.solvers._gradient_descent import gradient_descent
from jaxprox.solvers._interior_point import interior_point
from jaxprox.solvers._lbfgs import lbfgs
from jaxprox.solvers._levenberg_marquardt import levenberg_marquardt
from jaxprox.solvers._primal_dual import primal_dual
from jaxprox.solvers._proximal_gradient import projected_gradient, proximal_gradient
from jaxprox.solvers._proximal_newton import proximal_newton
from jaxprox.solvers._proximal_point import proximal_point
from jaxprox.solvers._subgradient import subgradient
from jaxprox.solvers._working_set import working_set

__all__ = [
    "admm",
    "alternating_projections",
    "augmented_lagrangian",
    "douglas_rachford",
    "fista",
    "gradient_descent",
    "interior_point",
    "lbfgs",
    "levenberg_marquardt",
    "primal_dual",
    "projected_gradient",
    "proximal_gradient",
    "proximal_newton",
    "proximal_point",
    "subgradient",
    "working_set",
]
