"""Penalties as proximal operators, and the rules that make new operators from old."""

from jaxprox.prox.blocks import tree
from jaxprox.prox.composition import compose
from jaxprox.prox.elementwise import elastic_net, l1, linear, soft_threshold, squared_l2, zero
from jaxprox.prox.own import custom

__all__ = [
    "compose",
    "custom",
    "elastic_net",
    "l1",
    "linear",
    "soft_threshold",
    "squared_l2",
    "tree",
    "zero",
]
