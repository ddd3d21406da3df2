"""The working set: Newton's method on a few columns at a time, for sparse regression."""

from jaxprox.solvers._working_set.scope import suits
from jaxprox.solvers._working_set.solver import working_set

__all__ = ["suits", "working_set"]
