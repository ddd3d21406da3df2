"""Non-negative least squares."""

from typing import Any

from jaxprox.models._fit import Fit
from jaxprox.models._penalized import Penalized
from jaxprox.models._penalties import NonNegative
from jaxprox.models._task import fit_task, regression


def nnls(
    X: Any, y: Any, fit_intercept: bool = False, *, sample_weight: Any = None, **options: Any
) -> Fit:
    """Minimise `mean ½(y − Xw − b)²` over `w ≥ 0`.

    Args:
        fit_intercept: fit a free `b`, of either sign. The rest are as for `lasso`.

    Examples:
        >>> print(models.nnls([[1.0, 1.0], [0.0, 1.0]], [1.0, -1.0]).coef.round(6))
        [1. 0.]
    """
    model = Penalized(bool(fit_intercept), NonNegative())
    return fit_task(regression(model, X, y, sample_weight, options), 0.0)
