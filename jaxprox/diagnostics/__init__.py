"""Checks on problems, solutions and operators."""

from jaxprox.diagnostics._check_prox import check_prox
from jaxprox.diagnostics._covariance import covariance
from jaxprox.diagnostics._curvature import curvature
from jaxprox.diagnostics._duality_gap import duality_gap
from jaxprox.diagnostics._optimality import optimality

__all__ = ["check_prox", "covariance", "curvature", "duality_gap", "optimality"]
