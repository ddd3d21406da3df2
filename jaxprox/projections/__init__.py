"""Sets, as operators whose prox is the Euclidean projection."""

from jaxprox.projections._affine import affine_image, affine_set
from jaxprox.projections._balls import l1_ball, l2_ball, l2_sphere, linf_ball
from jaxprox.projections._box import box, non_negative
from jaxprox.projections._box_hyperplane import box_halfspace, box_hyperplane
from jaxprox.projections._constraint import constraint
from jaxprox.projections._convex_hull import convex_hull
from jaxprox.projections._hyperplane import halfspace, hyperplane
from jaxprox.projections._intersection import intersection
from jaxprox.projections._isotonic import isotonic
from jaxprox.projections._level_set import level_set
from jaxprox.projections._polyhedron import polyhedron
from jaxprox.projections._quadratic_set import quadratic_set
from jaxprox.projections._second_order_cone import second_order_cone
from jaxprox.projections._simplex import simplex
from jaxprox.projections._sparse import sparse
from jaxprox.projections._spectral import low_rank, nuclear_ball, psd_cone, stiefel

__all__ = [
    "affine_image",
    "affine_set",
    "box",
    "box_halfspace",
    "box_hyperplane",
    "constraint",
    "convex_hull",
    "halfspace",
    "hyperplane",
    "intersection",
    "isotonic",
    "l1_ball",
    "l2_ball",
    "l2_sphere",
    "level_set",
    "linf_ball",
    "low_rank",
    "non_negative",
    "nuclear_ball",
    "polyhedron",
    "psd_cone",
    "quadratic_set",
    "second_order_cone",
    "simplex",
    "sparse",
    "stiefel",
]
