"""Wide data in float32, with columns whose units differ by 1e5: the classes are then separable,
and each force in the gradient is far below rounding beside 1."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxprox import models

RNG = np.random.default_rng(1)
STANDARD = RNG.normal(size=(80, 160)) + RNG.normal(size=(80, 1))
UNITS = 10 ** RNG.uniform(-2, 3, 160)
X = np.float32(STANDARD * UNITS + 30 * RNG.normal(size=160))
SCORES = STANDARD[:, :4] @ RNG.normal(size=4) + RNG.normal(size=80)
LABELS = {k: np.argsort(np.argsort(SCORES)) * k // 80 for k in (2, 3)}
CENTRED = (X - X.mean(0, float)) / UNITS


@pytest.mark.slow
@pytest.mark.parametrize(("count", "l1_ratio"), [(2, 0), (3, 0), (3, 1)])
def test_logistic_regression_is_stationary(count, l1_ratio):
    fit = models.logistic(X, LABELS[count], 0.01, l1_ratio)
    assert fit.result.converged
    coef = np.float64(fit.coef).reshape(160, -1)
    scores = np.float64(X) @ coef + np.float64(fit.intercept)
    odds = np.exp(np.pad(scores, [(0, 0), (count - coef.shape[1], 0)]))
    errors = odds / odds.sum(1, keepdims=True) - np.eye(count)[LABELS[count]]
    errors = errors[:, -coef.shape[1] :]
    pull = -CENTRED.T @ errors * UNITS[:, None] / 80
    subgradient = np.where(coef == 0, np.clip(pull, -0.01, 0.01), 0.01 * np.sign(coef))
    terms = np.abs(CENTRED.T) @ np.abs(errors) * UNITS[:, None] / 80
    assert np.max(np.abs(pull - (subgradient if l1_ratio else 0.01 * coef)) / terms) < 1e-3


def test_the_svm_has_the_widest_margin():
    fit, signs = models.svm(X, LABELS[2], 0.01), 2 * LABELS[2] - 1
    u, b = cp.Variable(160), cp.Variable()
    margins = cp.multiply(signs, CENTRED @ u + b) >= 1
    cp.Problem(cp.Minimize(cp.norm(1e3 * u / UNITS)), [margins]).solve("CLARABEL")
    assert fit.result.converged
    assert_allclose(fit.coef * UNITS, u.value, atol=1e-4)
