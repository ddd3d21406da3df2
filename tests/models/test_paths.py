import functools

import jax
import numpy as np
import pytest
from sklearn import linear_model
from sklearn.datasets import load_diabetes, load_iris
from sklearn.metrics import log_loss

import jaxprox
from jaxprox import Status, models
from jaxprox.models._path import as_search

X, Y = load_diabetes(return_X_y=True, scaled=False)


def test_the_lasso_path_starts_at_alpha_max_and_compiles_once(compilations):
    fits = models.path(models.lasso, X, Y, num_alphas=20)
    centred = X - X.mean(0), Y - Y.mean()
    alphas, coefs, _ = linear_model.lasso_path(*centred, alphas=20, tol=1e-12, max_iter=10**6)
    np.testing.assert_allclose(fits.alphas, alphas)
    np.testing.assert_allclose(fits.coefs, coefs.T, atol=1e-5)
    np.testing.assert_allclose(fits.intercepts, Y.mean() - X.mean(0) @ coefs, rtol=1e-5)
    assert fits.converged.all() and not fits.coefs[0].any() and fits.coefs[1].any()
    compilations.clear()
    models.path(models.lasso, X[::-1], Y**2, num_alphas=20)
    assert not compilations


def test_given_alphas_keep_their_order_and_each_has_a_status():
    model = functools.partial(models.elastic_net, l1_ratio=0.9)
    options = {"solver": jaxprox.solvers.fista(), "max_steps": 3}
    with pytest.warns(jaxprox.ConvergenceWarning, match="MAX_STEPS"):
        fits = models.path(model, X, Y, [0.1, 1e5, 1e4], **options)
    assert fits.status.tolist() == [Status.MAX_STEPS, Status.CONVERGED, Status.CONVERGED]
    np.testing.assert_allclose(fits.values[1:], Y.var() / 2)


def test_alpha_max_of_the_other_sparse_models():
    def top(model, y, **arguments):
        task, grid = as_search(model, X, y, None, 1, None, arguments)
        return jax.jit(lambda: grid.on(task.prepared()))()[0]

    slopes = lambda y: (y - y.mean()) @ X / len(X)
    groups = np.arange(10) // 5
    expected = np.linalg.norm(slopes(Y).reshape(2, 5), axis=1).max()
    np.testing.assert_allclose(top(models.group_lasso, Y, groups=groups), expected)
    expected = abs(slopes(Y > 100.0)).max() / 0.25
    np.testing.assert_allclose(top(models.logistic, Y > 100, l1_ratio=0.25), expected)


def test_cross_validation_scores_are_held_out_losses():
    weights, alphas = np.arange(len(X)) % 3, [1e3, 1e-4, 0.1, 10.0]
    search = models.cross_validate(models.ridge, X, Y, alphas, 3, sample_weight=weights)
    folds = np.asarray(search.folds)
    assert np.ptp(np.bincount(folds[weights > 0])) <= 1
    errors = np.zeros((4, len(X)))
    for i, k in np.ndindex(4, 3):
        kept = weights * (folds != k)
        peer = linear_model.Ridge(alphas[i] * kept.sum()).fit(X, Y, kept)
        errors[i, folds == k] = (peer.predict(X) - Y)[folds == k] ** 2 / 2
    scores = np.average(errors, 1, weights)
    np.testing.assert_allclose(search.scores, scores)
    np.testing.assert_allclose(
        search.fold_scores[:, 0], np.average(errors, 1, weights * (folds == 0))
    )
    assert search.alpha == alphas[scores.argmin()]
    peer = linear_model.Ridge(float(search.alpha) * weights.sum()).fit(X, Y, weights)
    np.testing.assert_allclose(search.fit.coef, peer.coef_, rtol=1e-6)


def test_cross_validation_on_rows_sorted_by_label():
    data, kinds = load_iris(return_X_y=True)
    names = np.array(["setosa", "versicolor", "virginica"])[kinds]
    model = functools.partial(models.logistic, l1_ratio=0, solver=jaxprox.solvers.fista())
    search = models.cross_validate(model, data, names, [1.0, 0.01])
    folds = np.asarray(search.folds)
    assert (np.bincount(3 * folds + kinds) == 10).all()
    peer = linear_model.LogisticRegression(C=100 / 120, solver="newton-cholesky", tol=1e-12)
    peer.fit(data[folds != 0], names[folds != 0])
    expected = log_loss(names[folds == 0], peer.predict_proba(data[folds == 0]))
    np.testing.assert_allclose(search.fold_scores[1, 0], expected, rtol=1e-6)
    assert search.converged.all() and search.alpha == 0.01
    assert np.mean(search.fit.predict(data) == names) > 0.95


@pytest.mark.parametrize("search", [models.path, models.cross_validate])
def test_a_search_holds_one_copy_of_the_solve(search):
    wide = np.c_[X, X**2]
    lowered = lambda fn: jax.jit(fn).lower(Y).as_text()
    one, many = (
        lowered(lambda y: models.lasso(wide, y, 1.0)),
        lowered(lambda y: search(models.lasso, wide, y)),
    )
    assert many.count("stablehlo.") < 1.25 * one.count("stablehlo.")


@pytest.mark.slow
def test_cross_validation_is_the_same_under_grad_and_has_the_derivatives_of_its_fits():
    alphas, folds = np.array([3.0, 0.3, 30.0]), np.arange(len(X)) % 2

    def both(alphas):
        search = models.cross_validate(models.lasso, X, Y, alphas, folds)
        return search.scores[0] + search.fit.coef.sum(), search

    slopes, search = jax.jit(jax.grad(both, has_aux=True))(alphas)
    plain = both(alphas)[1]
    np.testing.assert_allclose(search.scores, plain.scores)
    np.testing.assert_allclose(search.fit.coef, plain.fit.coef, atol=1e-8)

    def fitted(rows, alpha):
        """The fit, and its derivative in alpha by the closed form on the support."""
        fit = linear_model.Lasso(alpha, tol=1e-14, max_iter=10**6).fit(X[rows], Y[rows])
        used, slope = fit.coef_ != 0, np.zeros(10)
        slope[used] = -np.linalg.solve(np.cov(X[rows][:, used].T, ddof=0), np.sign(fit.coef_[used]))
        return fit, slope

    expected = np.zeros(3)
    for fold in 0, 1:
        (fit, slope), held = fitted(folds != fold, 3.0), folds == fold
        moves = (X[held] - X[~held].mean(0)) @ slope
        expected[0] += (fit.predict(X[held]) - Y[held]) @ moves / len(X)
    fit, slope = fitted(folds >= 0, float(search.alpha))
    expected[search.scores.argmin()] += slope.sum()
    np.testing.assert_allclose(search.fit.coef, fit.coef_, atol=1e-6)
    np.testing.assert_allclose(slopes, expected, rtol=1e-5)


def tall(rng, dtype=np.float64):
    """Large enough that a path keeps the Gram matrix. Raw units, and a column that repeats."""
    X = rng.normal(size=(2100, 130)) + rng.normal(size=(2100, 1))
    y = X[:, :20] @ rng.normal(size=20) + rng.normal(size=len(X))
    X = (X + 3) * 10 ** rng.uniform(-1, 1, 130)
    X[:, -1] = X[:, 0]
    return dtype(X), dtype(y)


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "rtol"), [(np.float64, 1e-10), (np.float32, 1e-5)])
def test_a_tall_path_reaches_the_least_value_at_each_alpha(rng, dtype, rtol):
    X, y = tall(rng, dtype)
    fits = models.path(models.lasso, X, y, num_alphas=8, min_ratio=1e-4)
    X, y, alphas = np.float64(X), np.float64(y), np.float64(fits.alphas)
    X, y = X - X.mean(0), y - y.mean()
    best = linear_model.lasso_path(X, y, alphas=alphas, tol=1e-12, max_iter=10**6)[1].T
    value = lambda w: np.mean((w @ X.T - y) ** 2, 1) / 2 + alphas * np.abs(w).sum(1)
    assert fits.converged.all()
    np.testing.assert_allclose(value(np.float64(fits.coefs)), value(best), rtol=rtol)


def test_each_fold_of_tall_data_has_its_own_gram_matrix_and_gradient(rng):
    X, y = tall(rng)
    folds = np.arange(len(y)) % 2
    y = y * (1 + 9 * folds)
    # Between these the first fit ends at 0, where the next fold starts.
    tops = [abs((X[k] - X[k].mean(0)).T @ y[k]).max() / k.sum() for k in (folds == 0, folds == 1)]
    for alpha in (np.sqrt(np.prod(tops)), 0.1):
        for names in (folds, 1 - folds):
            search = models.cross_validate(models.lasso, X, y, [alpha], names)
            errors = np.zeros(len(y))
            for held in (folds == 0, folds == 1):
                peer = linear_model.Lasso(alpha, tol=1e-12, max_iter=10**6, precompute=True)
                errors[held] = peer.fit(X[~held], y[~held]).predict(X[held]) - y[held]
            np.testing.assert_allclose(search.scores, np.mean(errors**2) / 2, rtol=1e-7)
