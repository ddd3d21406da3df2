"""Sets, as operators whose prox is the Euclidean projection."""

from jaxprox.projections.balls import l2_ball
from jaxprox.projections.boxes import box, non_negative
from jaxprox.projections.intersections import intersection

__all__ = [
    "box",
    "intersection",
    "l2_ball",
    "non_negative",
]
