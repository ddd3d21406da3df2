"""Limited-memory BFGS: on the faces of a piecewise quadratic `g`, and as PANOC for any other."""

from jaxprox.solvers._lbfgs.solver import lbfgs

__all__ = ["lbfgs"]
