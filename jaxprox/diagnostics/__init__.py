"""Checks on problems, solutions and operators."""

from jaxprox.diagnostics.contract import check_prox
from jaxprox.diagnostics.gap import duality_gap
from jaxprox.diagnostics.lanczos import curvature
from jaxprox.diagnostics.stationarity import optimality

__all__ = ["check_prox", "curvature", "duality_gap", "optimality"]
