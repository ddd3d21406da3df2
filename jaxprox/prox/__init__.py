"""Penalties as proximal operators, and the rules that make new operators from old."""

from jaxprox.prox.blocks import tree
from jaxprox.prox.composition import compose
from jaxprox.prox.conjugates import conjugate
from jaxprox.prox.elementwise import elastic_net, l1, linear, soft_threshold, squared_l2, zero
from jaxprox.prox.groups import group_lasso, l2
from jaxprox.prox.matrices import neg_log_det, nuclear, spectral
from jaxprox.prox.nonconvex import l0, l_half, log_sum, mcp, scad
from jaxprox.prox.ordered import linf, slope
from jaxprox.prox.own import custom
from jaxprox.prox.piecewise import hinge, huber, pinball
from jaxprox.prox.positive import cubic, log_barrier, neg_entropy
from jaxprox.prox.quadratics import quadratic
from jaxprox.prox.radial import distance, of_norm
from jaxprox.prox.rescaling import affine, perspective
from jaxprox.prox.slices import along_axis
from jaxprox.prox.variation import total_variation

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
