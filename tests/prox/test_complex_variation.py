"""Total variation of complex signals and images, against a conic solver."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxprox import minimize, prox

IMAGE = np.random.default_rng(0).normal(size=(3, 4, 2)) @ [1, 1j]


def anisotropic(z):
    return cp.sum(cp.abs(z[1:] - z[:-1])) + cp.sum(cp.abs(z[:, 1:] - z[:, :-1]))


def isotropic(z):
    def at(i, j):
        down, right = z[min(i + 1, 2), j] - z[i, j], z[i, min(j + 1, 3)] - z[i, j]
        return cp.norm(cp.hstack([cp.abs(down), cp.abs(right)]))

    return sum(at(i, j) for i, j in np.ndindex(3, 4))


def fused(z):
    return cp.sum(cp.abs(z[:, 1:] - z[:, :-1])) + cp.sum(cp.abs(z))


CASES = {
    "anisotropic": (prox.total_variation(0.4), anisotropic),
    "isotropic": (prox.total_variation(0.4, isotropic=True), isotropic),
    "fused": (prox.total_variation(0.4, axis=1) + prox.l1(0.4), fused),
}


def reference(penalty):
    z = cp.Variable(IMAGE.shape, complex=True)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(z - IMAGE) / 2 + 0.4 * penalty(z)))
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
    return z.value, problem.value


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_the_prox_and_the_value(name):
    g, penalty = CASES[name]
    (expected, least), z = reference(penalty), g(IMAGE)
    assert_allclose(z, expected, atol=1e-4)
    assert_allclose(g.value(z) + np.sum(np.abs(z - IMAGE) ** 2) / 2, least, rtol=1e-8)


@pytest.mark.slow
def test_a_solve_from_fourier_data():
    g, penalty = CASES["isotropic"]
    data = np.fft.fft2(IMAGE, norm="ortho")

    def misfit(x):
        r = jnp.fft.fft2(x, norm="ortho") - data
        return jnp.vdot(r, r).real / 2

    result = minimize(misfit, 0 * IMAGE, prox=g)
    assert result.converged
    assert_allclose(result.x, reference(penalty)[0], atol=1e-4)


def test_two_entries_approach_each_other_along_their_difference():
    first = lambda weight: prox.total_variation(weight)(jnp.array([0, 3 + 4j]))[0]
    assert_allclose(jax.jvp(first, (1.0,), (1.0,)), [0.6 + 0.8j] * 2)
