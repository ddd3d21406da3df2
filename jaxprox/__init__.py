"""Differentiable proximal optimisation in JAX."""

from jaxprox import losses, models, projections, prox, solvers, steps
from jaxprox.core.operator import Operator
from jaxprox.core.problem import Problem
from jaxprox.core.result import ConvergenceWarning, Result, Status
from jaxprox.driver.solve import minimize

__all__ = [
    "ConvergenceWarning",
    "Operator",
    "Problem",
    "Result",
    "Status",
    "losses",
    "minimize",
    "models",
    "projections",
    "prox",
    "solvers",
    "steps",
]
