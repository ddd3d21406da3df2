"""Penalties as proximal operators, and the rules that make new operators from old."""

from jaxprox.prox.blocks import tree
from jaxprox.prox.composition import compose
from jaxprox.prox.elementwise import elastic_net, l1, linear, soft_threshold, squared_l2, zero
from jaxprox.prox.groups import group_lasso, l2
from jaxprox.prox.nonconvex import l0, l_half, log_sum, mcp, scad
from jaxprox.prox.own import custom

__all__ = [
    "compose",
    "custom",
    "elastic_net",
    "group_lasso",
    "l0",
    "l1",
    "l2",
    "l_half",
    "linear",
    "log_sum",
    "mcp",
    "scad",
    "soft_threshold",
    "squared_l2",
    "tree",
    "zero",
]
