"""Linear models for real targets."""

from typing import Any

from jaxprox.models.data import as_features
from jaxprox.models.fitted import Fit
from jaxprox.models.groups import as_groups
from jaxprox.models.penalized import Penalized
from jaxprox.models.penalties import L1, NonNegative, as_penalty
from jaxprox.models.task import regress
from jaxprox.models.whitened import ridge_model


def lasso(
    X: Any,
    y: Any,
    alpha: Any,
    *,
    fit_intercept: bool = True,
    sample_weight: Any = None,
    **options: Any,
) -> Fit:
    """Minimise `mean ½(y − Xw − b)² + alpha·‖w‖₁`.

    Args:
        X: a row for each sample: an array, a list, a data frame or a sparse matrix. The fit is in
            its precision.
        y: the targets. Each column of a matrix is fitted on its own.
        alpha: the weight of the penalty, at least 0.
        fit_intercept: fit a free `b`; otherwise it is 0.
        sample_weight: a non-negative weight for each row. The mean divides by their sum.
        **options: for `minimize`, such as `tol`, `max_steps` and `solver`.

    Examples:
        >>> fit = models.lasso([[1.0, 0.1], [-1.0, -0.1]], [4.0, 0.0], 0.5)
        >>> print(fit.coef.round(6), fit.intercept.round(6))
        [1.5 0. ] 2.0
    """
    return regress(Penalized(bool(fit_intercept), L1()), X, y, alpha, sample_weight, options)


def elastic_net(
    X: Any,
    y: Any,
    alpha: Any,
    l1_ratio: Any = 0.5,
    *,
    fit_intercept: bool = True,
    sample_weight: Any = None,
    **options: Any,
) -> Fit:
    """Minimise `mean ½(y − Xw − b)² + alpha·(l1_ratio·‖w‖₁ + (1 − l1_ratio)/2·‖w‖²)`.

    Args:
        l1_ratio: in `[0, 1]`: 1 is the lasso and 0 is ridge. The rest are as for `lasso`.

    Examples:
        >>> print(models.elastic_net([[1.0], [-1.0]], [4.0, 0.0], 1.0).coef.round(6))
        [1.]
    """
    model = Penalized(bool(fit_intercept), as_penalty(l1_ratio))
    return regress(model, X, y, alpha, sample_weight, options)


def group_lasso(
    X: Any,
    y: Any,
    alpha: Any,
    groups: Any,
    *,
    group_weights: Any = None,
    fit_intercept: bool = True,
    sample_weight: Any = None,
    **options: Any,
) -> Fit:
    """Minimise `mean ½(y − Xw − b)² + alpha·Σ_G group_weights_G·‖w_G‖₂`.

    Args:
        groups: a label for each column. Columns with the same label enter or leave together.
        group_weights: a positive weight for each group, in the order of the sorted labels; 1 by
            default. The rest are as for `lasso`.

    Examples:
        >>> X, y = jnp.eye(3), [3.0, 4.0, 2.0]
        >>> print(models.group_lasso(X, y, 2.5 / 3, [0, 0, 1], fit_intercept=False).coef.round(6))
        [1.5 2.  0. ]
    """
    X = as_features(X)
    model = Penalized(bool(fit_intercept), as_groups(groups, group_weights, X.shape[1]))
    return regress(model, X, y, alpha, sample_weight, options)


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
    return regress(model, X, y, 0.0, sample_weight, options)


def ridge(
    X: Any,
    y: Any,
    alpha: Any,
    *,
    fit_intercept: bool = True,
    sample_weight: Any = None,
    **options: Any,
) -> Fit:
    """Minimise `mean ½(y − Xw − b)² + alpha/2·‖w‖²`.

    Args:
        alpha: scikit-learn's `alpha` over the number of rows. The rest are as for `lasso`.

    Examples:
        >>> print(models.ridge([[1.0], [-1.0]], [4.0, 0.0], 3.0).coef.round(6))
        [0.5]
    """
    X = as_features(X)
    return regress(ridge_model(X, bool(fit_intercept), True), X, y, alpha, sample_weight, options)


def least_squares(
    X: Any, y: Any, *, fit_intercept: bool = True, sample_weight: Any = None, **options: Any
) -> Fit:
    """Minimise `mean ½(y − Xw − b)²`. Of several solutions, this gives the shortest `w`.

    Args:
        X: as for `lasso`, like the rest. Its columns may depend on one another.

    Examples:
        >>> fit = models.least_squares([[0.0, 0.0], [1.0, 1.0]], [1.0, 3.0])
        >>> print(fit.coef.round(6), fit.intercept.round(6))
        [1. 1.] 1.0
    """
    X = as_features(X)
    return regress(ridge_model(X, bool(fit_intercept), False), X, y, 0.0, sample_weight, options)
