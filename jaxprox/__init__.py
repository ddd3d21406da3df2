"""Differentiable proximal optimisation in JAX."""

from jaxprox import projections, prox
from jaxprox.core.operator import Operator
from jaxprox.core.result import Result, Status

__all__ = ["Operator", "Result", "Status", "projections", "prox"]
