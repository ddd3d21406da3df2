"""Data as pandas, polars, NumPy and the sparse libraries hold it."""

import pickle

import jax.experimental.sparse as jax_sparse
import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse.linalg
from numpy.testing import assert_allclose, assert_array_equal

from jaxprox import losses, minimize, models

X = np.random.default_rng(0).normal(size=(30, 3))
Y, NAMES = X @ [0.5, -3.0, 0.0] + 1, ("age", "nse", "dose")


def as_frame(library, values=X, names=NAMES):
    return library.DataFrame(dict(zip(names, values.T, strict=True)))


@pytest.mark.parametrize("library", [pd, pl])
def test_a_fit_takes_columns_by_name(library, compilations):
    fit = pickle.loads(pickle.dumps(models.lasso(as_frame(library), Y, 0.1)))
    assert fit.feature_names == NAMES
    expected = X @ fit.coef + fit.intercept
    others = as_frame(library, np.c_[X[:, ::-1], Y], (*NAMES[::-1], "y"))
    for data in (others, X, library.DataFrame(X)):
        assert_allclose(fit.predict(data), expected)
    with pytest.raises(ValueError, match="lacks the columns.*nse"):
        fit.predict(as_frame(library, X, ("age", "sex", "dose")))
    compilations.clear()
    assert models.lasso(as_frame(library, X, "abc"), Y, 0.1).feature_names == ("a", "b", "c")
    assert not compilations


def test_a_fit_prints_its_largest_coefficients_by_name():
    search = models.cross_validate(models.lasso, as_frame(pd), Y, [0.1])
    first, *rows = str(search.fit).splitlines()
    assert "CONVERGED" in first and "2 non-zero" in first
    assert [row.split()[0] for row in rows] == ["nse", "age", "intercept"]
    assert_allclose(float(rows[0].split()[1]), search.fit.coef[1], rtol=1e-3)


def test_a_mask_is_never_ignored():
    masked = np.ma.masked_equal(np.where(X > 2, -999, X), -999)
    for call in (
        lambda: models.lasso(masked, Y, 0.1),
        lambda: models.lasso(X, masked.min(axis=1) + masked[:, 0] + masked[:, 1] + masked[:, 2], 1),
        lambda: models.logistic(X, np.ma.masked_equal(np.arange(30) % 3, 2), 0.1),
        lambda: losses.least_squares(masked, Y),
        lambda: minimize(lambda x, A: (A @ x).sum(), np.zeros(3), args=(masked,)),
    ):
        with pytest.raises(ValueError, match="mask"):
            call()
    assert_allclose(losses.least_squares(np.ma.array(X), Y)(np.zeros(3)), Y @ Y / 2)


def test_missing_labels_and_dates():
    with pytest.raises(ValueError, match="missing"):
        models.logistic(X, pd.Series(["a", "b", None] * 10).tolist(), 0.1)
    dates = np.array(["2020-01-01", "2021-06-01"], "datetime64[ns]")[(Y > 1).astype(int)]
    predicted = models.logistic(X, dates, 1e-3).predict(X)
    assert predicted.dtype == dates.dtype
    assert_array_equal(predicted, dates)
    with pytest.raises(ValueError, match="missing"):
        models.logistic(X, np.where(Y > 3, np.datetime64("NaT", "ns"), dates), 0.1)


def test_a_class_that_is_absent_from_a_training_fold_gets_a_warning():
    labels = np.arange(30) % 3
    with pytest.warns(UserWarning, match="class . are in one of the `folds`") as caught:
        models.cross_validate(models.logistic, X, labels, [0.1], folds=labels)
    assert caught[0].filename == __file__


@pytest.mark.parametrize("kind", ["CSR", "CSC", "COO", "BCSR", "BCOO"])
def test_every_sparse_format_of_jax(kind):
    dense = np.where(abs(X) > 0.5, X, 0)
    A = getattr(jax_sparse, kind).fromdense(dense, nse=np.count_nonzero(dense) + 3)
    assert_allclose(losses.least_squares(A, Y)(X[0]), np.sum((dense @ X[0] - Y) ** 2) / 2)


def test_a_linear_operator_of_scipy_gets_a_remedy():
    with pytest.raises(TypeError, match="LinearOperator.*jax.numpy"):
        losses.least_squares(scipy.sparse.linalg.aslinearoperator(X), Y)
