"""What counts as rounding, and the default `tol`."""

from jaxprox.base import tree
from jaxprox.base.tree import Tree

ROUNDING = 8  # a sum within so many eps of its terms is as near to 0 as it can be made
FLAT = 2  # curvature within so many eps of the Hessian's diagonal cannot be told from 0
REDUCTION = 1e-3  # of a residual that is mostly rounding, so that a slope beneath that shows
NEGLIGIBLE = 0.75  # an inner loop gives no exact 0, so eps to this power of its terms counts as 0


def default_tol(x: Tree) -> float:
    return 1e-9 if tree.eps(x) < 1e-10 else 5e-6
