"""The working set: Newton's method on a few columns at a time, for sparse regression."""

from jaxprox.solvers._working_set.scope import suits
from jaxprox.solvers._working_set.solver import WorkingSet, working_set

__all__ = ["WorkingSet", "suits", "working_set"]
