"""Data as pandas, polars, NumPy and the sparse libraries hold it."""

import pickle

import jax
import jax.experimental.sparse as jax_sparse
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import polars as pl
import pytest
import scipy.sparse.linalg
from numpy.testing import assert_allclose, assert_array_equal

from jaxprox import losses, minimize, models, train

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


FRAME, TARGET = as_frame(pd), pd.Series(Y)
SORTED = (TARGET > 1).astype(int).iloc[np.argsort(Y)]
BACKWARDS = pd.Series([1.0, 2.0, 3.0], NAMES[::-1])
TRAINING = {"key": jax.random.key(0), "optimizer": optax.sgd(0.1), "epochs": 1}


@pytest.mark.parametrize(
    ("call", "name"),
    [
        *(
            (lambda model=model: model(FRAME, SORTED, 0.1), "`y`")
            for model in (
                models.lasso,
                models.ridge,
                models.kernel_ridge,
                models.logistic,
                models.poisson,
                models.svm,
            )
        ),
        *(
            (lambda fn=fn: fn(FRAME, SORTED), "`(y|b|labels)`")
            for fn in (
                models.nnls,
                models.least_squares,
                losses.least_squares,
                losses.huber,
                losses.poisson,
                losses.logistic,
                losses.hinge,
                losses.softmax,
            )
        ),
        (lambda: models.group_lasso(FRAME, SORTED, 0.1, [0, 0, 1]), "`y`"),
        (lambda: models.path(models.lasso, FRAME, SORTED), "`y`"),
        (lambda: models.lasso(X, TARGET, 0.1, sample_weight=SORTED), "`sample_weight`"),
        (lambda: models.poisson(FRAME, abs(Y), 0.1, offset=SORTED), "`offset`"),
        (lambda: models.cross_validate(models.lasso, FRAME, Y, folds=SORTED), "`folds`"),
        (lambda: models.lasso(FRAME, Y, 0.1, penalty_weights=BACKWARDS), "`penalty_weights`"),
        (
            lambda: models.logistic(as_frame(pl), Y > 1, 0.1, penalty_weights=BACKWARDS),
            "`penalty_weights`",
        ),
        (lambda: models.group_lasso(FRAME, Y, 0.1, BACKWARDS), "`groups`"),
        (lambda: models.group_lasso(X, Y, 0.1, NAMES, group_weights=BACKWARDS), "`group_weights`"),
        (lambda: losses.least_squares(FRAME, Y, weights=SORTED), "`weights`"),
        (lambda: losses.quadratic(FRAME.cov(), BACKWARDS), "`b`"),
        (lambda: losses.quadratic(FRAME.cov().iloc[::-1]), "its rows"),
        (lambda: minimize(lambda x, A, b: x, 0.0, args=(FRAME, SORTED)), r"`args\[1\]`"),
        (lambda: train(lambda w, A, b: w, 0.0, (FRAME, SORTED), **TRAINING), r"`data\[1\]`"),
    ],
)
def test_labels_in_another_order_are_refused(call, name):
    with pytest.raises(ValueError, match=f"labels of {name} are those of .* in another order"):
        call()


def test_labels_that_agree_or_are_unrelated_are_paired_by_position():
    A, b = FRAME.iloc[:9:-1], TARGET.iloc[:9:-1]
    for target in (b, b.reset_index(drop=True), b.to_numpy()):
        assert_allclose(losses.least_squares(A, target)(np.array([0.5, -3, 0])), 20 / 2)


@pytest.mark.parametrize(
    "frame",
    [
        FRAME.assign(dose=["1", "2", "3"] * 10),
        FRAME.assign(dose=pd.Series(["1", 2, 3] * 10, dtype=object)),
        FRAME.assign(dose=["low", "high"] * 15),
        FRAME.assign(dose=pd.Categorical([1, 2, 3] * 10)),
        FRAME.assign(dose=pd.array([True, None] * 15, "boolean")),
        FRAME.assign(dose=pd.date_range("2020", periods=30)),
        as_frame(pl).with_columns(dose=pl.Series(["1", "2", "3"] * 10)),
        as_frame(pl).with_columns(dose=pl.Series(["1", "2", "3"] * 10, dtype=pl.Categorical)),
        as_frame(pl).with_columns(dose=pl.Series(range(30)).cast(pl.Date)),
    ],
)
def test_a_column_that_holds_no_quantity_is_named(frame):
    fit = models.lasso(FRAME, Y, 0.1)
    for call in (
        lambda: models.lasso(frame, Y, 0.1),
        lambda: models.lasso(X, frame["dose"], 0.1),
        lambda: losses.least_squares(frame, Y),
        lambda: fit.predict(frame[list(NAMES[::-1])]),
    ):
        with pytest.raises(TypeError, match="column 'dose'"):
            call()


def test_a_missing_entry_of_pandas_is_named():
    with pytest.raises(TypeError, match="column 'dose'.*missing"):
        models.lasso(FRAME.assign(dose=pd.array([1, None] * 15, "Int64")), Y, 0.1)


def test_labels_may_be_categorical_and_columns_nullable():
    labels, frame = pd.Series(np.arange(30) % 2, dtype="category"), FRAME.convert_dtypes()
    assert_allclose(losses.logistic(frame, labels)(np.zeros(3)), 30 * np.log(2))
    assert_allclose(losses.softmax(frame, labels)(np.zeros((3, 2))), 30 * np.log(2))


def test_predict_searches_its_rows_only_for_a_bad_entry(monkeypatch):
    fit = models.lasso(X, Y, 0.1)
    with pytest.raises(ValueError, match="`X` must be finite"):
        fit.predict(jnp.asarray(X).at[3, 2].set(jnp.inf))
    monkeypatch.setattr("jaxprox.base.inputs.on_host", lambda _: pytest.fail("it was read"))
    assert_allclose(fit.predict(jnp.asarray(X)), X @ fit.coef + fit.intercept)


def test_a_buffer_may_be_refilled_at_once():
    memory, work = np.zeros(2**12 + 8), jnp.arange(1e5)[::-1]
    buffer = memory[-memory.ctypes.data % 64 // 8 :][: 2**12]  # JAX copies an unaligned one
    made = []
    for i in range(8):
        buffer.fill(i)
        jnp.sort(work)  # what follows has to wait
        made.append(losses.quadratic(lambda x: 0 * x, buffer))
    assert_array_equal([loss(np.ones(2**12)) for loss in made], 2**12 * np.arange(8))
