"""Penalties as proximal operators, and the rules that make new operators from old."""

from jaxprox.prox._affine import affine, perspective
from jaxprox.prox._along_axis import along_axis
from jaxprox.prox._barriers import cubic, log_barrier, neg_entropy
from jaxprox.prox._compose import compose
from jaxprox.prox._conjugate import conjugate
from jaxprox.prox._custom import custom
from jaxprox.prox._distance import distance, of_norm
from jaxprox.prox._elastic_net import elastic_net, squared_l2
from jaxprox.prox._group_lasso import group_lasso, l2
from jaxprox.prox._l1 import l1, soft_threshold
from jaxprox.prox._linear import linear, zero
from jaxprox.prox._nonconvex import l0, l_half, log_sum, mcp, scad
from jaxprox.prox._piecewise import hinge, huber, pinball
from jaxprox.prox._quadratic import quadratic
from jaxprox.prox._slope import linf, slope
from jaxprox.prox._spectral import neg_log_det, nuclear, spectral
from jaxprox.prox._total_variation import total_variation
from jaxprox.prox._tree import tree

__all__ = [
    "affine",
    "along_axis",
    "compose",
    "conjugate",
    "cubic",
    "custom",
    "distance",
    "elastic_net",
    "group_lasso",
    "hinge",
    "huber",
    "l0",
    "l1",
    "l2",
    "l_half",
    "linear",
    "linf",
    "log_barrier",
    "log_sum",
    "mcp",
    "neg_entropy",
    "neg_log_det",
    "nuclear",
    "of_norm",
    "perspective",
    "pinball",
    "quadratic",
    "scad",
    "slope",
    "soft_threshold",
    "spectral",
    "squared_l2",
    "total_variation",
    "tree",
    "zero",
]
