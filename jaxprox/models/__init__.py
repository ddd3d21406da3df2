"""Ready-made problems. Each minimises `mean loss + alpha·penalty`, and returns a `Fit`."""

from jaxprox.models._cross_validate import cross_validate
from jaxprox.models._fit import Fit
from jaxprox.models._kernel_ridge import kernel_ridge
from jaxprox.models._lasso import elastic_net, group_lasso, lasso
from jaxprox.models._logistic import logistic
from jaxprox.models._nnls import nnls
from jaxprox.models._path import path
from jaxprox.models._poisson import poisson
from jaxprox.models._ridge import least_squares, ridge
from jaxprox.models._svm import svm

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
    "poisson",
    "ridge",
    "svm",
]
