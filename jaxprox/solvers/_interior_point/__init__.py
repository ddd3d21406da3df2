"""A primal-dual interior point method for linear constraints and piecewise linear penalties."""

from jaxprox.solvers._interior_point.solver import InteriorPoint, interior_point
from jaxprox.solvers._interior_point.statement import suits

__all__ = ["InteriorPoint", "interior_point", "suits"]
