"""Rules for the `step_size` of a solver, beside a plain number or an optax schedule."""

from jaxprox.steps._backtracking import backtracking
from jaxprox.steps._barzilai_borwein import barzilai_borwein
from jaxprox.steps._exact import exact
from jaxprox.steps._polyak import polyak
from jaxprox.steps._schedules import diminishing, geometric

__all__ = ["backtracking", "barzilai_borwein", "diminishing", "exact", "geometric", "polyak"]
