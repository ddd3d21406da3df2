"""Differentiable proximal optimisation in JAX."""

from jaxprox import (
    _pickling,
    bounds,
    diagnostics,
    losses,
    mlp,
    models,
    optim,
    plot,
    projections,
    prox,
    solvers,
    steps,
)
from jaxprox.core.operator import Operator
from jaxprox.core.problem import Problem
from jaxprox.core.result import ConvergenceWarning, Result, Status
from jaxprox.driver.fixed_point import fixed_point
from jaxprox.driver.minimize import minimize
from jaxprox.training.train import train

__all__ = [
    "ConvergenceWarning",
    "Operator",
    "Problem",
    "Result",
    "Status",
    "bounds",
    "diagnostics",
    "fixed_point",
    "losses",
    "minimize",
    "mlp",
    "models",
    "optim",
    "plot",
    "projections",
    "prox",
    "solvers",
    "steps",
    "train",
]

_pickling.install()  # last, as it walks the modules that are loaded
