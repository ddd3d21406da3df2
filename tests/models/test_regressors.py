import functools

import cvxpy as cp
import jax
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.sparse
from sklearn import linear_model

import jaxprox
from jaxprox import Status, models
from jaxprox.solvers._working_set.solver import WorkingSetState
from tests.models.cases import WEIGHTS, X, Y, assert_same_coef, convex, differentiated

GROUPS = np.arange(X.shape[1]) // 4
TIGHT = {"tol": 1e-13}


def squared(scores):
    return cp.square(scores - Y) / 2


def test_lasso_matches_scikit_learn():
    fit = models.lasso(X, Y, 0.002, sample_weight=WEIGHTS)
    peer = linear_model.Lasso(0.002, tol=1e-14, max_iter=10**6).fit(X, Y, WEIGHTS)
    assert_same_coef(fit.coef, peer.coef_, 1e-6)
    np.testing.assert_array_equal(fit.coef == 0, peer.coef_ == 0)
    np.testing.assert_allclose(fit.predict(X), peer.predict(X), rtol=1e-7)
    loss = np.average((peer.predict(X) - Y) ** 2 / 2, weights=WEIGHTS)
    np.testing.assert_allclose(fit.result.value, loss + 0.002 * np.abs(peer.coef_).sum())
    assert repr(fit).startswith(f"Fit(coef of shape (28,) with {(peer.coef_ != 0).sum()} non-zero")


def test_new_values_and_containers_do_not_recompile(compilations):
    first = models.lasso(X, Y[:, None], 0.002, sample_weight=WEIGHTS)
    compilations.clear()
    for data, target in [(X.tolist(), Y.tolist()), (pd.DataFrame(X), pd.DataFrame(Y))]:
        fit = models.lasso(data, target, np.float64(0.002), sample_weight=WEIGHTS.astype(int))
        np.testing.assert_array_equal(fit.coef, first.coef)
    frame = pd.DataFrame(X).assign(flag=X[:, 1] > 90, count=X[:, 2].astype(int)).iloc[:, 2:]
    mixed = models.lasso(frame, Y.astype(int), 1, sample_weight=WEIGHTS > 0)
    assert not compilations
    assert mixed.result.converged


@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_lasso_is_free_of_units(unit):
    expected = models.lasso(X, Y, 0.002, sample_weight=WEIGHTS).coef
    fit = models.lasso(X * unit, Y * unit, 0.002 * unit**2, sample_weight=WEIGHTS * unit)
    assert_same_coef(fit.coef, expected, 1e-6)


def test_a_large_alpha_or_a_constant_target_leaves_the_mean():
    for target, alpha in [(Y, 1e6), (np.full_like(Y, 0.1), 0.0)]:
        fit = models.lasso(X, target, alpha, sample_weight=WEIGHTS)
        assert not fit.coef.any()
        np.testing.assert_allclose(fit.intercept, np.average(target, weights=WEIGHTS))


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_bad_entries_raise_even_in_a_row_of_no_weight(bad):
    spoilt = X.copy()
    spoilt[np.argmin(WEIGHTS), 5] = bad
    with pytest.raises(ValueError, match=f"`X` must be finite.*got {bad}"):
        models.lasso(spoilt, Y, 0.002, sample_weight=WEIGHTS)
    with pytest.raises(ValueError, match="`X` must be finite"):
        jax.eval_shape(lambda alpha: models.lasso(spoilt, Y, alpha, sample_weight=WEIGHTS), 0.1)


def test_a_batch_flags_each_bad_problem_and_warns():
    Xs, ys, alphas, weights = (
        np.stack([v[..., :5] if v is X else v] * 6) for v in (X, Y, np.array(0.01), WEIGHTS)
    )
    Xs[1, 0, 0], ys[2, 0], alphas[3], weights[4, 0], weights[5] = np.nan, np.inf, -1, -1, 0
    fit = lambda X, y, alpha, w: models.lasso(X, y, alpha, sample_weight=w)
    with pytest.warns(jaxprox.ConvergenceWarning, match="NON_FINITE"):
        fits = jax.vmap(fit)(Xs, ys, alphas, weights)
    assert fits.result.status.tolist() == [Status.CONVERGED] + 5 * [Status.NON_FINITE]
    with pytest.raises(ValueError, match="batch of fits"):
        fits.predict(X[:, :5])


def test_options_reach_the_solver_for_each_of_several_targets():
    targets = np.stack([Y, -2 * Y], axis=1)
    options = {"solver": jaxprox.solvers.fista(), "max_steps": 3, "history": lambda coef: coef}
    with pytest.warns(jaxprox.ConvergenceWarning, match="MAX_STEPS after 3 steps") as caught:
        fit = models.lasso(X, targets, 0.0, **options)
    assert caught[0].filename == __file__
    np.testing.assert_allclose(fit.result.history.extra[:, 3], fit.coef.T)
    np.testing.assert_allclose(fit.predict(X)[:, 1], -2 * fit.predict(X)[:, 0])


def test_elastic_net_and_its_gradients():
    model = functools.partial(
        models.elastic_net, l1_ratio=0.3, solver=jaxprox.solvers.fista(), **TIGHT
    )
    fit = differentiated(model, X, Y, 0.005, WEIGHTS)
    peer = linear_model.ElasticNet(0.005, l1_ratio=0.3, tol=1e-14, max_iter=10**6)
    assert_same_coef(fit.coef, peer.fit(X, Y, WEIGHTS).coef_, 1e-7)


@pytest.mark.slow
def test_group_lasso_and_its_gradients():
    sizes = 1 + np.arange(7) / 7
    model = functools.partial(models.group_lasso, groups=GROUPS, group_weights=sizes, **TIGHT)
    fit = differentiated(model, X, Y, 0.01, WEIGHTS)
    penalty = lambda w: 0.01 * sum(sizes[g] * cp.norm(w[g == GROUPS]) for g in range(7))
    coef, _, value = convex(squared, penalty)
    assert_same_coef(fit.coef, coef, 1e-5)
    np.testing.assert_allclose(fit.result.value, value, rtol=1e-8)
    assert 0 < sum(not fit.coef[g == GROUPS].any() for g in range(7)) < 7


def test_nnls_and_its_gradients():
    varied = X[:, 5:]  # a constant column would have no unique coefficient
    model = lambda X, y, alpha, **weights: models.nnls(X, y, True, **weights, **TIGHT)
    fit = differentiated(model, varied, Y, 1.0, WEIGHTS)
    root = np.sqrt(WEIGHTS)
    centred = root[:, None] * (varied - np.average(varied, 0, WEIGHTS))
    assert_same_coef(fit.coef, scipy.optimize.nnls(centred, root * Y)[0], 1e-8, varied.std(0))


def test_float32_on_raw_columns():
    with jax.enable_x64(False):
        fit = models.lasso(X, Y + 1000, 0.002, sample_weight=WEIGHTS)
    assert fit.coef.dtype == np.float32
    assert_same_coef(fit.coef, convex(squared, lambda w: 0.002 * cp.norm1(w))[0], 2e-3)


def test_sparse_columns_with_an_intercept():
    thin = np.where(np.random.default_rng(0).random(X.shape) < 0.2, X, 0)[:, :10]
    fit = models.lasso(scipy.sparse.csr_array(thin), Y, 0.01)
    peer = linear_model.Lasso(0.01, tol=1e-14).fit(thin, Y)
    assert_same_coef(fit.coef, peer.coef_, 1e-6, thin.std(0))
    np.testing.assert_allclose(fit.predict(scipy.sparse.coo_array(thin)), peer.predict(thin))


@pytest.mark.parametrize("seed", range(4))
def test_a_group_of_columns_in_very_different_units_in_float32(seed):
    rng, groups = np.random.default_rng(seed), np.arange(20) // 4
    standard, units = rng.normal(size=(120, 20)), 10 ** rng.uniform(-2, 3, 20)
    raw = np.float32(standard * units + 30 * rng.normal(size=20))
    y = np.float32(standard[:, :4] @ rng.normal(size=4) + rng.normal(size=120))
    fit = models.group_lasso(raw, y, 0.1, groups)
    assert fit.result.converged and isinstance(fit.result.state, WorkingSetState)
    u, centred = cp.Variable(20), (raw - raw.mean(0, float)) / units
    penalty = sum(cp.norm(u[groups == g] / units[groups == g]) for g in range(5))
    cost = cp.sum_squares(centred @ u - (y - y.mean(dtype=float))) / 240 + 0.1 * penalty
    cp.Problem(cp.Minimize(cost)).solve("CLARABEL", tol_gap_abs=1e-9, tol_gap_rel=1e-9)
    np.testing.assert_allclose(fit.coef * units, u.value, atol=2e-5)
