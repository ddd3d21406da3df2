"""A primal-dual interior point method for linear constraints and piecewise linear penalties."""

from jaxprox.solvers._interior_point.scope import fills_in, suits
from jaxprox.solvers._interior_point.solver import InteriorPoint, interior_point

__all__ = ["InteriorPoint", "fills_in", "interior_point", "suits"]
