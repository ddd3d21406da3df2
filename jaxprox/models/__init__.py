"""Ready-made problems. Each minimises `mean loss + alpha·penalty`, and returns a `Fit`."""

from jaxprox.models.classifiers import logistic, svm
from jaxprox.models.fitted import Fit
from jaxprox.models.kernelized import kernel_ridge
from jaxprox.models.paths import path
from jaxprox.models.regressors import elastic_net, group_lasso, lasso, least_squares, nnls, ridge
from jaxprox.models.validation import cross_validate

__all__ = [
    "Fit",
    "cross_validate",
    "elastic_net",
    "group_lasso",
    "kernel_ridge",
    "lasso",
    "least_squares",
    "logistic",
    "nnls",
    "path",
    "ridge",
    "svm",
]
