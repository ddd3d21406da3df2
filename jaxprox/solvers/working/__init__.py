"""Newton's method on a few columns at a time, for a structured loss with a sparse solution."""

from jaxprox.solvers.working.scope import suits
from jaxprox.solvers.working.solver import working_set

__all__ = ["suits", "working_set"]
