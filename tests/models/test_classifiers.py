import functools

import cvxpy as cp
import jax
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from sklearn.datasets import load_wine
from sklearn.linear_model import LogisticRegression
from sklearn.svm import SVC

from jaxprox import Status, models, solvers
from tests.models.cases import LABELS, WEIGHTS, X, assert_same_coef, convex, differentiated

SIGNS = 2.0 * LABELS - 1
WINE, KINDS = load_wine(return_X_y=True)


def test_logistic_and_its_gradients():
    model = functools.partial(models.logistic, tol=1e-13)
    fit = differentiated(model, X, 3 * LABELS + 2, 0.001, WEIGHTS)
    loss = lambda scores: cp.logistic(cp.multiply(-SIGNS, scores))
    coef, intercept, value = convex(loss, lambda w: 0.001 * cp.norm1(w))
    assert_same_coef(fit.coef, coef, 1e-5)
    np.testing.assert_allclose(fit.result.value, value, rtol=1e-8)
    scores = X @ coef + intercept
    np.testing.assert_allclose(fit.predict_proba(X)[:, 1], 1 / (1 + np.exp(-scores)), atol=1e-5)
    np.testing.assert_array_equal(fit.predict(X), np.where(scores > 0, 5, 2))


@pytest.mark.slow
def test_softmax_and_its_gradients():
    model = functools.partial(models.logistic, l1_ratio=0, classes=3, tol=1e-13)
    weights = WEIGHTS[: len(WINE)]
    fit = differentiated(model, WINE, KINDS, 0.01, weights)
    peer = LogisticRegression(C=100 / weights.sum(), solver="newton-cholesky", tol=1e-13)
    peer.fit(WINE, KINDS, weights)
    assert_same_coef(fit.coef, peer.coef_.T, 1e-7, WINE.std(0))
    np.testing.assert_allclose(fit.intercept, peer.intercept_, rtol=1e-6)
    np.testing.assert_allclose(fit.predict_proba(WINE), peer.predict_proba(WINE), atol=1e-7)


@pytest.mark.slow
def test_svm_and_its_gradients():
    fit = differentiated(functools.partial(models.svm, tol=1e-13), X, LABELS, 0.001, WEIGHTS)
    loss = lambda scores: cp.pos(1 - cp.multiply(SIGNS, scores))
    coef, intercept, value = convex(loss, lambda w: 0.001 * cp.sum_squares(w) / 2)
    assert_same_coef(fit.coef, coef, 1e-6)
    np.testing.assert_allclose([fit.intercept, fit.result.value], [intercept, value], rtol=1e-6)


@pytest.mark.slow
def test_svm_in_float32_fits_each_class_against_the_rest():
    names = np.array(["c", "a", "b"])[KINDS]
    fit = models.svm(WINE.astype(np.float32), pd.Series(names, dtype="category"), 0.01)
    assert fit.classes.tolist() == ["a", "b", "c"]
    for name, column in zip("abc", fit.coef.T, strict=True):
        loss = lambda scores, name=name: cp.pos(1 - cp.multiply(2.0 * (names == name) - 1, scores))
        coef = convex(loss, lambda w: cp.sum_squares(w) / 200, WINE, np.ones(len(WINE)))[0]
        assert_same_coef(column, coef, 1e-3, WINE.std(0))
    assert np.mean(fit.predict(WINE) == names) > 0.97
    with pytest.raises(TypeError, match="use `decision_function` there"):
        jax.jit(fit.predict)(WINE)
    with pytest.raises(TypeError, match="is for models.logistic"):
        fit.predict_proba(WINE)


@pytest.mark.slow
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_wide_svm_matches_svc(form):
    rows = np.r_[np.flatnonzero(LABELS == 0)[:10], np.flatnonzero(LABELS == 1)[:10]]
    data = (X / np.maximum(X.max(0), 1e-9))[rows]
    for alpha in (1e-4, 0.1, 100.0):  # at the last no row is on the margin
        fit = models.svm(form(data), LABELS[rows], alpha)
        peer = SVC(kernel="linear", C=1 / (20 * alpha), tol=1e-10).fit(data, LABELS[rows])
        assert_same_coef(fit.coef, peer.coef_[0], 1e-4, 1)
        np.testing.assert_allclose(fit.intercept, peer.intercept_[0], rtol=1e-4)
    with pytest.raises(ValueError, match="`X` must be finite"):
        models.svm(form(np.where(data == data[0, 1], np.nan, data)), LABELS[rows], 1.0)


def test_traced_labels_must_be_of_two_classes():
    labels = np.stack([KINDS > 0, KINDS, 0 * KINDS, np.where(KINDS > 0, 1, np.nan)])
    fits = jax.jit(jax.vmap(lambda y: models.logistic(WINE[:, :3], y, 0.01)))(labels)
    assert fits.result.status.tolist() == [Status.CONVERGED] + 3 * [Status.NON_FINITE]


def test_a_class_with_no_rows_gets_no_probability():
    fit = models.logistic(
        WINE[:, :3], KINDS, 0.01, 0, classes=[-1, 0, 1, 2], solver=solvers.fista()
    )
    peer = LogisticRegression(C=100 / len(WINE), solver="newton-cholesky", tol=1e-13)
    expected = peer.fit(WINE[:, :3], KINDS).predict_proba(WINE[:, :3])
    np.testing.assert_allclose(
        fit.predict_proba(WINE[:, :3]), np.c_[0 * KINDS, expected], atol=1e-6
    )


@pytest.mark.slow
def test_a_wide_sparse_svm_in_raw_units_is_that_of_the_dense_matrix(rng):
    X = scipy.sparse.random(60, 240, 0.08, "csr", rng=0)
    y = X @ rng.normal(size=240) + rng.normal(size=60) > 0
    X = X @ scipy.sparse.diags(10 ** rng.uniform(-3, 3, 240))
    for alpha in (0.1, 1e-5):
        fit, dense = models.svm(X, y, alpha), models.svm(X.toarray(), y, alpha)
        assert fit.result.converged and dense.result.converged
        np.testing.assert_allclose(fit.result.value, dense.result.value, rtol=1e-6)


def test_the_working_set_takes_a_softmax_with_weights_and_an_absent_class():
    weights, solver = WEIGHTS[: len(WINE)], solvers.working_set()
    fit = models.logistic(WINE, KINDS, 0.02, 0.7, sample_weight=weights, classes=4, solver=solver)
    w, b = cp.Variable((WINE.shape[1], 3)), cp.Variable((1, 3))
    z = (WINE - WINE.mean(0)) @ w + np.ones((len(WINE), 1)) @ b
    loss = cp.log_sum_exp(z, axis=1) - cp.sum(cp.multiply(np.eye(3)[KINDS], z), axis=1)
    penalty = 0.7 * cp.sum(cp.abs(w)) + 0.15 * cp.sum_squares(w)
    value = cp.Problem(cp.Minimize(weights @ loss / weights.sum() + 0.02 * penalty)).solve()
    assert fit.result.converged and fit.result.num_steps < 20
    np.testing.assert_allclose(fit.result.value, value, rtol=1e-6)
    np.testing.assert_allclose(fit.coef, np.pad(w.value, ((0, 0), (0, 1))), atol=1e-3)


@pytest.mark.slow
def test_a_large_sparse_softmax_in_float32_takes_the_working_set_and_is_optimal(rng):
    X = scipy.sparse.random(700, 2000, 0.2, "csr", np.float32, rng=0)
    y = np.argmax(X[:, :10] @ rng.normal(size=(10, 4)) + rng.gumbel(size=(700, 4)) / 4, axis=1)
    fit = models.logistic(X, y, 0.01)
    assert fit.result.converged and fit.result.num_steps < 20
    errors = np.float64(fit.predict_proba(X)) - np.eye(4)[y]
    slopes, coef = X.T @ errors / len(y), np.asarray(fit.coef)
    assert np.count_nonzero(coef) > 10 and np.abs(slopes).max() <= 0.01 * (1 + 1e-3)
    np.testing.assert_allclose(slopes[coef != 0], -0.01 * np.sign(coef[coef != 0]), rtol=1e-3)
    np.testing.assert_allclose(errors.mean(0), 0, atol=1e-5)


@pytest.mark.slow
def test_a_wide_sparse_svm_starts_from_its_dual_and_meets_a_loose_tolerance_in_few_steps(rng):
    counts = rng.poisson(rng.lognormal(-3.5, 1.2, 700), (400, 700)) + np.eye(400, 700)
    X = counts / np.linalg.norm(counts, axis=1, keepdims=True)
    y = X @ rng.normal(size=700) + rng.normal(size=400) / 4 > 0.3
    expected = SVC(kernel="linear", tol=1e-10).fit(X, y)
    for tol in 10.0 ** -np.arange(2, 10):
        fit = models.svm(scipy.sparse.csr_array(X), y, 1 / 400, tol=tol)
        assert fit.result.converged and fit.result.num_steps <= 20
    np.testing.assert_allclose(fit.coef, expected.coef_[0], atol=1e-6)
