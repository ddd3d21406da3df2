"""Sets, as operators whose prox is the Euclidean projection."""

from jaxprox.projections.affine import affine_image, affine_set
from jaxprox.projections.balls import l1_ball, l2_ball, l2_sphere, linf_ball
from jaxprox.projections.boxes import box, non_negative
from jaxprox.projections.cones import isotonic, second_order_cone
from jaxprox.projections.hulls import convex_hull
from jaxprox.projections.intersections import intersection
from jaxprox.projections.levels import level_set
from jaxprox.projections.matrices import low_rank, nuclear_ball, psd_cone, stiefel
from jaxprox.projections.planes import halfspace, hyperplane
from jaxprox.projections.polyhedra import polyhedron
from jaxprox.projections.quadrics import quadratic_set
from jaxprox.projections.sections import box_halfspace, box_hyperplane, simplex
from jaxprox.projections.sparsity import sparse

__all__ = [
    "affine_image",
    "affine_set",
    "box",
    "box_halfspace",
    "box_hyperplane",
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
