import cvxpy as cp
import jax
import numpy as np
import pytest

from jaxprox import losses, minimize, projections, prox
from jaxprox.prox._total_variation import Differences

N = 2000


def signals(rng):
    noise, ramp = rng.normal(size=N), np.linspace(0, 1, N)
    spike = np.append(np.sqrt(ramp[1:]), -1e3)  # one entry drops every knot
    return np.stack([noise, noise.cumsum(), noise.round(), ramp, spike, 0 * ramp, 100 + noise])


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_long_signals_meet_the_optimality_conditions(dtype, rng):
    x = signals(rng).astype(dtype)
    mixed = rng.choice([0, 0.3, 2, 1e12, np.inf], N - 1)
    for weight in (*(np.full(N - 1, w) for w in (1e-3, 1, 50, 1e12)), mixed):
        z = np.asarray(prox.total_variation(weight, axis=1)(x), float)
        dual, jumps = np.cumsum(z - x, axis=1, dtype=np.longdouble), np.diff(z)
        # The mean of a long run carries a few ulps of summation error, and `dual` adds N of them.
        ulp = np.finfo(dtype).eps * np.abs(x).max(axis=1, keepdims=True)
        slack = 4 * N * ulp
        assert np.all(np.abs(dual) <= np.append(weight, 0) + slack)
        flat = np.abs(jumps) <= 2 * ulp  # rounding decides the sign of such a jump
        bound = np.sign(jumps) * np.where(flat, 0, weight)
        assert np.all(flat | (np.abs(dual[:, :-1] - bound) <= slack))


def test_float32_rows_of_different_scales_keep_their_digits(rng):
    x = signals(rng).astype(np.float32)
    for weight in (1e-3, 1.0, 50.0):
        g = prox.total_variation(np.full(N - 1, weight), axis=1)
        error = np.abs(g(x) - g(x.astype(float))).max(axis=1)
        assert np.all(error <= 4 * np.finfo(np.float32).eps * np.abs(x).max(axis=1))


def test_a_batch_keeps_its_problems_apart(rng):
    x, weights = rng.normal(size=(3, 8)), np.array([0.2, 1.0, 0.5])
    x[1, 2] = np.nan
    z = jax.vmap(lambda w, v: prox.total_variation(w)(v))(weights, x)
    np.testing.assert_allclose(z[2], prox.total_variation(0.5)(x[2]), rtol=1e-14)
    assert np.isnan(z[1]).all() and np.isfinite(z[0]).all()


def test_differences_have_the_right_adjoint_and_norm(rng):
    D, x = Differences((0, 1)), rng.normal(size=(3, 4))
    matrix = np.concatenate([part.reshape(-1, 12) for part in jax.jit(jax.jacfwd(D))(x)])
    np.testing.assert_allclose(D.adjoint(D(x), x).ravel(), matrix.T @ matrix @ x.ravel())
    np.testing.assert_allclose(D.norm(x), np.linalg.norm(matrix, 2))


@pytest.mark.slow
def test_the_isotropic_form_against_cvxpy(rng):
    image = np.kron(rng.uniform(size=(2, 3)), np.ones((4, 3))) + 0.1 * rng.normal(size=(8, 9))
    z = cp.Variable(image.shape)
    down = cp.vstack([z[1:] - z[:-1], np.zeros((1, 9))])
    across = cp.hstack([z[:, 1:] - z[:, :-1], np.zeros((8, 1))])
    variation = cp.sum(cp.norm(cp.vstack([cp.vec(down, "C"), cp.vec(across, "C")]), axis=0))
    goal, g = (
        cp.sum_squares(z - image) / 2 + 0.1 * variation,
        prox.total_variation(0.1, isotropic=True),
    )
    tight = {"tol_gap_abs": 1e-12, "tol_gap_rel": 1e-12}

    cp.Problem(cp.Minimize(goal)).solve("CLARABEL", **tight)
    np.testing.assert_allclose(g(image), z.value, atol=1e-6)
    np.testing.assert_allclose(g.value(z.value), 0.1 * variation.value)

    cp.Problem(cp.Minimize(goal), [z >= 0.3, z <= 0.6]).solve("CLARABEL", **tight)
    loss = losses.least_squares(lambda x: x, image)
    result = minimize(loss, image, prox=g + projections.box(0.3, 0.6))
    np.testing.assert_allclose(result.x, z.value, atol=1e-6)
