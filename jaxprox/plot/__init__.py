"""Pictures of solves, paths and operators. They need matplotlib, from the extra `plot`.

Each function draws on `ax`, or on a new figure, and returns the `Axes`.
"""

from jaxprox.plot._convergence import convergence
from jaxprox.plot._iterates import iterates
from jaxprox.plot._path import cross_validation, path
from jaxprox.plot._prox import prox

__all__ = ["convergence", "cross_validation", "iterates", "path", "prox"]
