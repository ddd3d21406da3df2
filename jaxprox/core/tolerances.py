"""What counts as rounding, and the default `tol`."""

from jaxprox.base import tree
from jaxprox.base.tree import Tree

# Multiples of eps.
ROUNDING = 8  # a sum within so many eps of its terms is as near to 0 as it can be made
FLAT = 2  # curvature within so many eps of the Hessian's diagonal cannot be told from 0

# An exponent: an inner loop gives no exact 0, so `eps**NEGLIGIBLE` of its terms counts as 0.
NEGLIGIBLE = 0.75

# Krylov solves cut even a residual that is rounding by this factor, to show a slope beneath it.
KRYLOV_REDUCTION = 1e-3


def default_tol(x: Tree) -> float:
    """Float32 has no digits to spare, so it gets 40 eps. Float64 leaves six to the conditioning."""
    return 1e-9 if tree.eps(x) < 1e-10 else 5e-6
