"""Textbook problems with constraints or sums of terms, at default settings."""

import math

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose
from sklearn.covariance import graphical_lasso

from jaxprox import losses, minimize, prox
from jaxprox import projections as sets
from tests.problems import by_cvxpy


def test_quantile_regression_with_a_column_in_thousands(rng):
    X = rng.normal(size=(200, 4)) * [1, 1, 1, 3000]
    y = X @ [1, 2, -1, 1e-3] + rng.normal(size=200)
    result = minimize(None, np.zeros(4), prox=prox.compose(prox.pinball(1.0, 0.1), -X, y))
    pinball = lambda r: cp.sum(cp.maximum(0.1 * r, -0.9 * r))
    x, value = by_cvxpy(4, lambda w: (pinball(y - X @ w),))
    assert_allclose(result.x, x, rtol=1e-6)
    assert_allclose(result.value, value, rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(("n", "dtype"), [(50, np.float64), (6, np.float32)])
def test_the_graphical_lasso_has_exact_zeros(n, dtype, rng):
    eye = np.eye(n, dtype=dtype)
    S = np.cov((rng.normal(size=(200, n)) @ (eye + 0.3 * np.eye(n, k=1))).T)
    g = prox.linear(dtype(S)) + prox.neg_log_det() + prox.l1(0.1 * (1 - eye))
    x, expected = (
        minimize(None, eye, prox=g).x,
        graphical_lasso(S, 0.1, tol=1e-8, enet_tol=1e-12)[1],
    )
    assert_allclose(x, expected, atol=2e-5)
    assert ((x == 0) == (expected == 0)).all() and (expected == 0).sum() > n


@pytest.mark.slow
@pytest.mark.parametrize("name", ["affine_set", "halfspace"])
def test_raw_units_under_a_set_with_a_projection(name):
    a = np.float32([1, 1e2, 1e4])
    C = sets.affine_set(a[None], 3.0) if name == "affine_set" else sets.halfspace(-a, -3.0)
    result = minimize(losses.quadratic(np.diag(a * a)), np.zeros(3, np.float32), prox=C)
    assert_allclose(a * result.x, 1, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(("terms", "dtype"), [(7, np.float32), (8, np.float64)])
def test_the_polynomial_of_least_jerk_over_20_seconds(terms, dtype):
    powers, T = np.arange(terms), 20.0
    factors = lambda order: np.array([math.perm(k, order) for k in powers])
    rows = [factors(k) * t ** np.maximum(powers - k, 0) for t in (0.0, T) for k in range(3)]
    degrees = np.maximum(powers[:, None] + powers - 5, 1)
    Q = np.outer(factors(3), factors(3)) * T**degrees / degrees
    g = sets.affine_set(dtype(rows), dtype([0, 0, 0, 1, 0, 0]))
    x = minimize(losses.quadratic(dtype(Q)), np.zeros(terms, dtype), prox=g).x
    # Where rounding limits, half the digits of `tol` are promised.
    accuracy = 15 * np.sqrt({np.float32: 5e-6, np.float64: 1e-9}[dtype])
    assert_allclose(x * T**powers, [0, 0, 0, 10, -15, 6, 0, 0][:terms], atol=accuracy)


@pytest.mark.slow
def test_the_can_and_the_box_of_least_surface_in_metres():
    volume = sets.constraint(lambda x: np.pi * x[0] ** 2 * x[1], 3.3e-4, 3.3e-4)
    surface, ones = lambda x: 2 * np.pi * x[0] * (x[0] + x[1]), np.ones(3, np.float32)
    can = minimize(surface, ones[:2], prox=volume + sets.non_negative())
    assert_allclose(can.x, np.cbrt(3.3e-4 / 2 / np.pi) * np.array([1, 2]), rtol=1e-4)
    g = sets.constraint(lambda x: x[0] * x[1] * x[2], 8e-6, 8e-6) + sets.non_negative()
    assert_allclose(minimize(lambda x: 2 * x @ jnp.roll(x, 1), ones, prox=g).x, 0.02, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("negative", [1, 12])
def test_an_indefinite_qp_ends_at_a_local_minimum(negative, rng):
    n, count = 12, 30
    U, signs = (
        np.linalg.qr(rng.normal(size=(count, n, n)))[0],
        np.where(np.arange(n) < negative, -1, 1),
    )
    Qs = U * signs * rng.uniform(0.5, 3, (count, 1, n)) @ U.swapaxes(1, 2)
    costs, Gs = rng.normal(size=(count, n)), rng.normal(size=(count, 10, n))
    costs[:5] = 0  # so that the start is a saddle

    def solve(Q, c, G):
        g = sets.polyhedron(G, 1.0) + sets.box(-2.0, 2.0)
        return minimize(losses.quadratic(Q, c), jnp.zeros(n), prox=g)

    result = jax.jit(jax.vmap(solve))(Qs, costs, Gs)
    assert result.converged.all()
    for Q, c, G, x, y, z in zip(Qs, costs, Gs, result.x, *result.multipliers, strict=True):
        assert_allclose(Q @ x + c + y @ G + z, 0, atol=1e-9)
        assert (y >= 0).all() and (z * x >= 0).all() and (G @ x <= 1 + 1e-9).all()
        moves = scipy.linalg.null_space(np.vstack([G[y > 0], np.eye(n)[z != 0]]))
        assert np.linalg.eigvalsh(moves.T @ Q @ moves).min(initial=0) >= 0


@pytest.mark.slow
def test_a_portfolio_with_a_turnover_cost_and_a_limit_on_its_variance(rng):
    n = 100
    held = np.full(n, 1 / n, np.float32)
    rules = sets.hyperplane(1.0, 1.0) + sets.box(0.0, 0.1) + prox.affine(prox.l1(0.002), 1.0, -held)
    for _ in range(4):
        loadings = 0.1 * rng.normal(size=(n, 5))
        S = np.float32(loadings @ loadings.T + np.diag(rng.uniform(0.01, 0.05, n)))
        mean, limit = np.float32(rng.normal(0.05, 0.03, n)), 1.5 * held @ S @ held
        risk = sets.constraint(lambda x, S=S: x @ S @ x, upper=limit)
        result = minimize(lambda x, mean=mean: -mean @ x, held, prox=rules + risk)
        x = cp.Variable(n)
        kept = [cp.sum(x) == 1, x >= 0, x <= 0.1, cp.quad_form(x, np.float64(S)) <= limit]
        best = cp.Problem(cp.Minimize(-mean @ x + 0.002 * cp.norm1(x - held)), kept)
        assert_allclose(result.value, best.solve(cp.CLARABEL), rtol=2e-5)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_derivative_of_an_entropy_whose_entries_differ_by_many_orders(dtype):
    def first(v):
        g = sets.affine_set(np.ones((1, 3), dtype), 1.0) + sets.non_negative()
        return minimize(lambda x: jnp.sum(x * jnp.log(x)) - v @ x, np.ones(3, dtype) / 3, prox=g).x

    v = dtype([0, -1, -24])
    assert_allclose(jax.jacrev(first)(v), jax.jacrev(jax.nn.softmax)(v), atol=1e-5)
