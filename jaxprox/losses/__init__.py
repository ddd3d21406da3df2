"""Functions `loss(x)` that show their structure, so that solvers can skip work. All are sums."""

from jaxprox.losses._classification import hinge, logistic, softmax
from jaxprox.losses._moreau_envelope import moreau_envelope
from jaxprox.losses._quadratic import quadratic
from jaxprox.losses._regression import huber, least_squares, poisson
from jaxprox.losses._residuals import residuals

__all__ = [
    "hinge",
    "huber",
    "least_squares",
    "logistic",
    "moreau_envelope",
    "poisson",
    "quadratic",
    "residuals",
    "softmax",
]
