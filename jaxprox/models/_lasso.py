"""The lasso, the elastic net and the group lasso."""

from typing import Any

from jaxprox.models._data import as_features
from jaxprox.models._fit import Fit
from jaxprox.models._frames import check_columns, check_rows
from jaxprox.models._group_penalty import as_groups
from jaxprox.models._penalized import Penalized
from jaxprox.models._penalties import as_penalty, by_column
from jaxprox.models._task import Task, fit_task, regression


def lasso(
    X: Any,
    y: Any,
    alpha: Any,
    *,
    fit_intercept: bool = True,
    sample_weight: Any = None,
    penalty_weights: Any = None,
    positive: bool = False,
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
        penalty_weights: for each column, a factor in `[0, inf]` on its penalty. 0 leaves the column
            free, and `inf` leaves it out. They are not rescaled.
        positive: hold `w ≥ 0`.
        **options: for `minimize`, such as `tol`, `max_steps` and `solver`.

    Examples:
        >>> fit = models.lasso([[1.0, 0.1], [-1.0, -0.1]], [4.0, 0.0], 0.5)
        >>> print(fit.coef.round(6), fit.intercept.round(6))
        [1.5 0. ] 2.0
    """
    task = lasso_task(X, y, fit_intercept, sample_weight, penalty_weights, positive, **options)
    return fit_task(task, alpha)


def elastic_net(
    X: Any,
    y: Any,
    alpha: Any,
    l1_ratio: Any = 0.5,
    *,
    fit_intercept: bool = True,
    sample_weight: Any = None,
    penalty_weights: Any = None,
    positive: bool = False,
    **options: Any,
) -> Fit:
    """Minimise `mean ½(y − Xw − b)² + alpha·(l1_ratio·‖w‖₁ + (1 − l1_ratio)/2·‖w‖²)`.

    Args:
        l1_ratio: in `[0, 1]`: 1 is the lasso and 0 is ridge. The rest are as for `lasso`.

    Examples:
        >>> print(models.elastic_net([[1.0], [-1.0]], [4.0, 0.0], 1.0).coef.round(6))
        [1.]
    """
    task = elastic_net_task(
        X, y, l1_ratio, fit_intercept, sample_weight, penalty_weights, positive, **options
    )
    return fit_task(task, alpha)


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
    task = group_lasso_task(X, y, groups, group_weights, fit_intercept, sample_weight, **options)
    return fit_task(task, alpha)


def lasso_task(X: Any, y: Any, *arguments: Any, **keywords: Any) -> Task:
    return elastic_net_task(X, y, 1, *arguments, **keywords)


def elastic_net_task(
    X: Any,
    y: Any,
    l1_ratio: Any,
    fit_intercept: bool,
    sample_weight: Any,
    penalty_weights: Any,
    positive: bool,
    **options: Any,
) -> Task:
    check_rows(X, y=y, sample_weight=sample_weight)
    check_columns(X, penalty_weights=penalty_weights)
    X = as_features(X)
    penalty = by_column(as_penalty(l1_ratio), penalty_weights, positive, X.shape[1])
    return regression(Penalized(bool(fit_intercept), penalty), X, y, sample_weight, options)


def group_lasso_task(
    X: Any,
    y: Any,
    groups: Any,
    group_weights: Any,
    fit_intercept: bool,
    sample_weight: Any,
    **options: Any,
) -> Task:
    check_rows(X, y=y, sample_weight=sample_weight)
    check_columns(X, groups=groups)
    X = as_features(X)
    penalty = as_groups(groups, group_weights, X.shape[1])
    model = Penalized(bool(fit_intercept), penalty)
    return regression(model, X, y, sample_weight, options)
