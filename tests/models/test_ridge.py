import jax
import numpy as np
import pytest
import scipy.sparse
from sklearn import linear_model

from jaxprox import models
from tests.models.cases import SPREAD, WEIGHTS, X, Y, assert_same_coef, differentiated

# Duplicates of a wide and of a narrow column, and indicators that add up to the intercept.
DEPENDENT = np.column_stack([X, X[:, 2], X[:, 8], np.eye(3)[np.arange(len(X)) % 3]])
SPREADS = np.r_[SPREAD, DEPENDENT[:, -5:].std(axis=0)]


def test_ridge_and_its_gradients_with_dependent_columns():
    fit = differentiated(models.ridge, DEPENDENT, Y, 3.0, WEIGHTS)
    peer = linear_model.Ridge(3 * WEIGHTS.sum(), solver="svd").fit(DEPENDENT, Y, WEIGHTS)
    assert_same_coef(fit.coef, peer.coef_, 1e-9, SPREADS)
    loss = np.average((peer.predict(DEPENDENT) - Y) ** 2, weights=WEIGHTS)
    np.testing.assert_allclose(fit.result.value, (loss + 3 * peer.coef_ @ peer.coef_) / 2)


def test_wide_ridge_and_its_gradients_with_equal_rows_and_two_targets():
    wide, targets = X[[*range(19), 1]], np.stack([Y[:20], Y[20:40]], axis=1)
    fit = differentiated(models.ridge, wide, targets, 0.1, WEIGHTS[:20])
    peer = linear_model.Ridge(0.1 * WEIGHTS[:20].sum(), solver="svd")
    peer.fit(wide, targets, WEIGHTS[:20])
    assert_same_coef(fit.coef, peer.coef_.T, 1e-8)
    np.testing.assert_allclose(fit.intercept, peer.intercept_)


def test_wide_least_squares_is_the_shortest_and_has_its_gradients():
    model = lambda X, y, alpha, **weights: models.least_squares(X, y, **weights)
    fit = differentiated(model, X[:12], Y[:12], 1.0, WEIGHTS[:12] + 1)
    assert_same_coef(
        fit.coef, linear_model.LinearRegression(tol=1e-12).fit(X[:12], Y[:12]).coef_, 1e-8
    )


@pytest.mark.parametrize(
    ("form", "tol"), [(np.float32, 1e-3), (scipy.sparse.csc_array, 1e-7)], ids=["float32", "sparse"]
)
def test_dependent_least_squares_is_the_shortest(form, tol):
    fit = models.least_squares(form(DEPENDENT), Y)
    assert fit.coef.dtype == form(DEPENDENT).dtype
    expected = np.linalg.lstsq(DEPENDENT - DEPENDENT.mean(0), Y - Y.mean(), rcond=1e-11)[0]
    assert_same_coef(fit.coef, expected, tol, SPREADS)
    with pytest.raises(ValueError, match="`X` must be finite"):
        models.least_squares(form(np.where(X[0, 1] == DEPENDENT, np.inf, DEPENDENT)), Y)


def test_a_large_sparse_matrix_needs_only_products():
    wide = scipy.sparse.random_array((30, 1100), density=0.05, rng=0)
    fit = models.least_squares(wide, Y[:30], fit_intercept=False)
    assert_same_coef(fit.coef, np.linalg.pinv(wide.toarray()) @ Y[:30], 1e-7, 1)
    program = jax.make_jaxpr(lambda y: models.ridge(wide, y, 0.1).coef)(Y[:30])
    assert "30,1100" not in str(program)
