"""Small inputs on which a model could claim a wrong answer. Cases of one shape share a program."""

import warnings

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from numpy.testing import assert_allclose

from jaxprox import ConvergenceWarning, Status, models

both_precisions = pytest.mark.parametrize("dtype", [np.float32, np.float64])


def accuracy(dtype):
    return 1e-4 if dtype == np.float32 else 1e-8


@both_precisions
@pytest.mark.parametrize(("size", "alpha"), [(1e5, 1.0), (1.0, 1e-10)])
def test_a_tiny_penalty_still_chooses_among_dependent_columns(size, alpha, dtype):
    X = np.array([[-1, -2], [0, 0], [1, 2]], dtype)
    fit = models.lasso(X, size * X[:, 0], alpha)
    # The longer column fits at half the penalty, and its mean square is 8/3.
    assert fit.result.converged and fit.coef[0] == 0
    assert_allclose(fit.coef[1], size / 2 - 3 * alpha / 8, rtol=accuracy(dtype) / 100)


TENTHS, CELSIUS = np.array([0.1, 0.2, 0.3, 0.4]), np.array([20.1, 21.3, 22.2, 23.7])


@both_precisions
@pytest.mark.parametrize(
    "columns",
    [(TENTHS, TENTHS + 100), (np.arange(4), [0.3, 0.1 + 0.2] * 2), (CELSIUS, CELSIUS + 273.15)],
    ids=["shifted", "constant", "kelvin"],
)
def test_rounding_in_the_data_does_not_count_towards_the_rank(columns, dtype):
    X, y = np.array(columns, dtype).T, [1, 3, 2, 5]
    fit = models.least_squares(X, y)
    slope, intercept = np.polyfit(columns[0], y, 1)
    assert fit.result.converged
    assert_allclose(fit.predict(X), slope * columns[0] + intercept, rtol=2 * accuracy(dtype))
    shortest = [slope / 2] * 2 if np.ptp(columns[1]) > 0.1 else [slope, 0]
    assert_allclose(fit.coef, shortest, rtol=accuracy(dtype))


@pytest.mark.slow
@both_precisions
@pytest.mark.parametrize(
    ("column", "labels"), [([-2, -1, 1, 2], [0, 0, 1, 1]), ([0, 0, 1, 1], [0, 1, 1, 1])]
)
def test_separable_classes_have_no_fit_without_a_penalty(column, labels, dtype):
    X = np.array(column, dtype)[:, None]
    with pytest.warns(ConvergenceWarning, match="the classes are separable"):
        assert models.logistic(X, labels, 0.0).result.status == Status.DIVERGED
    for alpha in 0.003, 0.01, 0.1:  # by symmetry the first has an intercept of 0
        assert models.logistic(X, labels, alpha).result.converged


@pytest.mark.parametrize("count", [2, 3])
def test_separation_is_found_where_a_linear_program_finds_it(count, rng):
    found = set()
    for trial in range(12):
        X = rng.normal(size=(24, 3))
        y = np.argmax(X[:, :count] + trial % 4 / 3 * rng.normal(size=(24, count)), axis=1)
        if trial % 3 == 0:  # a level that only one class has
            X[:, 2] = (y == 1) & (X[:, 2] > 0)
        leads = np.eye(count)[y][:, None] - np.eye(count)
        margins = np.einsum("ij,irk->irjk", np.c_[X, np.ones(24)], leads).reshape(24 * count, -1)
        best = scipy.optimize.linprog(
            -margins.sum(0), -margins, np.zeros(24 * count), bounds=(-1, 1)
        )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)
            status = int(models.logistic(X, y, 0.0).result.status)
        assert status == (Status.DIVERGED if best.fun < -1e-6 else Status.CONVERGED), trial
        found.add(status)
    assert len(found) == 2


@pytest.mark.slow
def test_nnls_finds_two_decay_rates_among_thirty_or_admits_that_it_cannot():
    A = np.exp(-np.linspace(0, 5, 80)[:, None] * np.geomspace(0.1, 10, 30))
    expected = np.isin(np.arange(30), [10, 15])
    fit = models.nnls(A, A @ expected)
    assert fit.result.converged
    assert_allclose(fit.coef, expected, atol=1e-6)
    # In float32 rounding limits it, so half the digits of `tol` are promised, or a warning.
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ConvergenceWarning)
        fit = models.nnls(A.astype(np.float32), A @ expected)
    if fit.result.converged:
        size = expected + A.T @ A @ expected / np.sum(A**2, axis=0)  # as the manual defines it
        assert (np.abs(fit.coef - expected) <= 5e-6**0.5 * size).all()
    else:
        assert "float64" in str(caught[-1].message)


@both_precisions
@pytest.mark.parametrize(
    ("X", "y", "expected"),
    [
        ([[1, 0], [0, 1e-21], [1, 1e-21]], [1, 2, 3], [1, 2e21]),
        ([[1, 0], [0, 1e21], [1, 1e21]], [1, 2, 3], [1, 2e-21]),
        ([[1, 0.997], [1, 1], [1, 1.003]], [1, 1, 1], [1, 0]),
    ],
    ids=["tiny", "huge", "alike"],
)
def test_nnls_on_awkward_columns(X, y, expected, dtype):
    fit, sizes = models.nnls(np.array(X, dtype), y), np.max(X, axis=0)
    assert fit.result.converged
    assert_allclose(fit.coef * sizes, expected * sizes, rtol=0, atol=accuracy(dtype))


def test_columns_whose_squares_underflow_in_sparse_data_and_least_squares():
    X, y = np.array([[1, 0], [0, 1e-21], [1, 1e-21]], np.float32), [1, 2, 3]
    sparse = models.elastic_net(scipy.sparse.csr_array(X), y, 0.0, fit_intercept=False)
    for fit in sparse, models.least_squares(X, y, fit_intercept=False):
        assert_allclose(fit.coef, [1, 2e21], rtol=1e-4)


@both_precisions
def test_two_rows_of_huge_weight(dtype, rng):
    X, weights = rng.normal(size=(60, 20)), np.r_[1e10, 1e10, np.ones(58)]
    y = X[:, :3] @ [1, 2, 3] + rng.normal(size=60)
    # They alone count, to 1e-8, so the column that differs most between them fits them.
    gaps, rise = X[0] - X[1], y[0] - y[1]
    j = np.argmax(abs(gaps))
    for alpha in 0.1, 1e-3:
        fit = models.lasso(X.astype(dtype), y, alpha, sample_weight=weights)
        slope = (rise - np.sign(rise) * 4 * alpha / abs(gaps[j])) / gaps[j]
        assert fit.result.converged
        assert_allclose(fit.coef, slope * (np.arange(20) == j), rtol=10 * accuracy(dtype))
