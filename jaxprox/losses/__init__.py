"""Functions `loss(x)` that show their structure, so that solvers can skip work. All are sums."""

from jaxprox.losses.classification import hinge, logistic, softmax
from jaxprox.losses.regression import huber, least_squares, poisson
from jaxprox.losses.smooth import moreau_envelope, quadratic

__all__ = [
    "hinge",
    "huber",
    "least_squares",
    "logistic",
    "moreau_envelope",
    "poisson",
    "quadratic",
    "softmax",
]
