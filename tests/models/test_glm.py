"""Penalty weights, positive coefficients and Poisson regression, against statsmodels and CVXPY."""

import functools

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal

from jaxprox import ConvergenceWarning, Status, models
from tests.models.cases import convex, differentiated
from tests.problems import central

RNG = np.random.default_rng(0)
UNITS = np.geomspace(0.1, 10, 20)
X = RNG.normal(size=(150, 20)) * UNITS
SCORES = X[:, :6] / UNITS[:6] @ [0.6, -0.5, 0.4, -0.3, 0.3, 0.2]
OFFSET = np.log(RNG.uniform(10, 100, 150))
COUNTS = RNG.poisson(np.exp(SCORES + OFFSET - 3)).astype(float)
TARGETS, LABELS = SCORES + RNG.normal(size=150) / 2, RNG.logistic(size=150) < 2 * SCORES
WEIGHTS, ROWS = np.r_[0, 0, RNG.uniform(0.2, 2, 18)] * UNITS, RNG.integers(0, 3, 150) * 1.0
CASES = {
    "gaussian": (models.elastic_net, TARGETS, lambda z: cp.square(z - TARGETS) / 2),
    "binomial": (models.logistic, LABELS, lambda z: cp.logistic(z) - cp.multiply(LABELS, z)),
    "poisson": (
        functools.partial(models.poisson, offset=OFFSET),
        COUNTS,
        lambda z: cp.exp(z + OFFSET) - cp.multiply(COUNTS, z + OFFSET),
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("family", CASES)
def test_penalty_weights_agree_with_statsmodels(family):
    model, y, _ = CASES[family]
    alpha = 0.05 * np.std(y)
    fit = model(X, y, alpha, 0.7, penalty_weights=WEIGHTS)
    offset = OFFSET if family == "poisson" else None
    glm = sm.GLM(1.0 * y, sm.add_constant(X), getattr(sm.families, family.title())(), offset)
    ours = np.r_[fit.intercept, fit.coef]
    # Its coordinate descent stops early, so its gradient is the better judge.
    slope, weights = glm.score(ours, scale=1.0) / len(y), alpha * np.r_[0, WEIGHTS]
    slope -= 0.3 * weights * ours
    assert 4 < np.count_nonzero(ours) < 20
    assert_allclose(slope[ours != 0], (0.7 * weights * np.sign(ours))[ours != 0], atol=1e-8)
    assert (abs(slope) <= 0.7 * weights)[ours == 0].all()


@pytest.mark.slow
@pytest.mark.parametrize("family", CASES)
def test_positive_with_free_and_excluded_columns(family):
    model, y, loss = CASES[family]
    weights = np.where(np.arange(20) == 2, np.inf, WEIGHTS)
    fit = model(np.float32(X), y, 0.01, 1.0, penalty_weights=weights, positive=True)
    kept = np.arange(20) != 2
    penalty = lambda w: 0.01 * WEIGHTS[kept] @ w + cp.transforms.indicator([w >= 0])
    coef, intercept, _ = convex(loss, penalty, X[:, kept], np.ones(150))
    assert fit.coef.dtype == np.float32 and fit.coef[1] == fit.coef[2] == 0
    assert_allclose((fit.coef * UNITS)[kept], coef * UNITS[kept], atol=1e-4)
    assert_allclose(fit.intercept, intercept, atol=1e-4)


def test_a_positive_softmax_with_a_ridge():
    y = np.digitize(TARGETS, [-0.5, 0.5])
    fit = models.logistic(X[:, :4], y, 0.05, 0.0, positive=True)
    loss = lambda z: cp.log_sum_exp(z, axis=1) - cp.sum(cp.multiply(np.eye(3)[y], z), axis=1)
    penalty = lambda w: 0.025 * cp.sum_squares(w) + cp.transforms.indicator([w >= 0])
    assert_allclose(fit.coef, convex(loss, penalty, X[:, :4], np.ones(150), 3)[0], atol=1e-5)


def test_poisson_with_an_offset_agrees_with_statsmodels():
    fit = models.poisson(scipy.sparse.csr_array(X), COUNTS, 0.0, offset=OFFSET, sample_weight=ROWS)
    glm = sm.GLM(COUNTS, sm.add_constant(X), sm.families.Poisson(), OFFSET, freq_weights=ROWS)
    peer = glm.fit(tol=1e-12)
    assert_allclose(np.r_[fit.intercept, fit.coef], peer.params, rtol=1e-6)
    assert_allclose(fit.predict(X, OFFSET), peer.fittedvalues, rtol=1e-7)
    means = peer.fittedvalues
    assert_allclose(fit.result.value, np.average(means - COUNTS * np.log(means), weights=ROWS))


@pytest.mark.slow
def test_derivatives_in_the_data_the_penalty_weights_and_the_offset():
    model = functools.partial(models.poisson, l1_ratio=0.8, offset=OFFSET - 3, positive=True)
    differentiated(model, X, COUNTS + 1, 0.05, ROWS)

    def total(t):
        weights, offset = WEIGHTS + 0.1 + t * UNITS, OFFSET + t * SCORES
        return models.poisson(X, COUNTS, 0.05, offset=offset, penalty_weights=weights).coef @ UNITS

    both = jax.jit(jax.value_and_grad(total))
    assert_allclose(both(0.0)[1], central(lambda t: both(t)[0], 0.0), rtol=1e-5)


def test_a_path_starts_where_only_the_free_columns_are_in():
    model = functools.partial(models.poisson, offset=OFFSET, penalty_weights=WEIGHTS)
    fits = models.path(model, X, COUNTS, num_alphas=2, min_ratio=0.999)
    assert_array_equal(np.count_nonzero(fits.coefs, axis=1), [2, 3])


def test_cross_validation_scores_held_out_counts_with_their_offsets():
    folds = np.arange(150) % 2
    search = models.cross_validate(models.poisson, X, COUNTS, [1e3], folds, offset=OFFSET)
    rates = [COUNTS[folds != k].sum() / np.exp(OFFSET[folds != k]).sum() for k in (0, 1)]
    z = np.log(rates)[folds] + OFFSET  # at that alpha only the intercept is left
    assert_allclose(search.scores, np.mean(np.exp(z) - COUNTS * z))


@pytest.mark.slow
def test_a_free_column_that_leaves_no_minimum_is_reported():
    marked, weights = np.c_[LABELS & (np.arange(150) < 20), X], np.r_[0, UNITS]
    with pytest.warns(ConvergenceWarning, match="separable"):
        fit = models.logistic(marked, LABELS, 0.01, penalty_weights=weights)
    assert fit.result.status == Status.DIVERGED
    counts = jnp.where(marked[:, 0] > 0, 0, COUNTS)
    with pytest.warns(ConvergenceWarning, match="only where the counts are 0"):
        models.poisson(marked, counts, 0.01, penalty_weights=weights)
