import itertools

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxprox import projections as P
from tests.projections.checks import by_cvxpy, check_derivatives, projector


def quadratic_as_level_set(Q, b, c):
    return P.level_set(lambda z: z @ Q @ z / 2 + b @ z, c)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("factory", [P.quadratic_set, quadratic_as_level_set])
def test_quadratics_built_from_their_answer(rng, factory, dtype):
    project = projector(factory)
    at = lambda *values: project(*(np.asarray(v, dtype) for v in values))
    spectra = [[1, 1, 1, 1], [3, 2, 1, 1e-3], [1, 2, 0, 0], [0, 0, 0, 0]]
    for spectrum, far, s in itertools.product(spectra, (1e-2, 1, 30), (1e-12, 1, 1e12)):
        V = np.linalg.qr(rng.normal(size=(4, 4)))[0]
        Q, b, expected = (
            (V * spectrum) @ V.T,
            rng.normal(size=4),
            rng.normal(size=4) * rng.integers(2),
        )
        c = expected @ Q @ expected / 2 + b @ expected
        x = expected + far * (Q @ expected + b)
        z, inside = at(s * x, Q / s, b, s * c)
        assert inside
        np.testing.assert_allclose(z / s, expected, atol=300 * np.finfo(dtype).eps * (1 + far))

    ball, x = (np.eye(4), np.zeros(4)), np.array([0.6, 0.8, 0, 0])
    np.testing.assert_allclose(at(1e12 * x, *ball, 0.5)[0], x, atol=20 * np.finfo(dtype).eps)
    np.testing.assert_array_equal(at(x / 2, *ball, 0.5)[0], (x / 2).astype(dtype))
    assert np.isnan(at(x, *ball, -1e-3)[0]).all()
    assert np.isnan(at(np.nan * x, *ball, 0.5)[0]).all()


def test_quadratic_set_derivatives_at_repeated_eigenvalues(rng):
    check_derivatives(
        P.quadratic_set, [3.0, -2.0, 1.0], np.eye(3), rng.normal(size=3), 0.5, second=True
    )


def test_quadratic_set_that_is_a_line():
    C = P.quadratic_set(np.diag([2.0, 0.0]), [-2.0, 0.0], -1.0)
    np.testing.assert_allclose(C([5.0, 3.0]), [1, 3])
    np.testing.assert_allclose(jax.jit(jax.jacrev(C))(jnp.array([5.0, 3.0])), np.diag([0, 1]))
    assert not C.contains([1.001, 3.0])


def test_quadratic_set_keeps_a_tiny_eigenvalue():
    C = P.quadratic_set(np.diag([1e12, 1e-12]), None, 0.5)
    np.testing.assert_allclose(C([0.0, 1e7]), [0, 1e6])


@pytest.mark.parametrize(
    ("fun", "constraint"),
    [
        (jax.nn.logsumexp, cp.log_sum_exp),
        (lambda z: jnp.sum(jnp.cosh(z)) / 4, lambda z: cp.sum(cp.exp(z) + cp.exp(-z)) / 8),
        (jnp.linalg.norm, cp.norm2),
    ],
)
def test_level_set_against_cvxpy(fun, constraint):
    C = P.level_set(fun, 1.0)
    for x in (np.array([2.0, -1.0, 0.5]), np.array([40.0, 35.0, -3.0])):
        z = C(x)
        np.testing.assert_allclose(z, by_cvxpy(x, lambda z: [constraint(z) <= 1]), atol=1e-4)
        normal = jax.grad(fun)(z)
        np.testing.assert_allclose(fun(z), 1, rtol=1e-13)
        np.testing.assert_allclose(np.cross(x - z, normal), 0, atol=1e-12)


def test_level_set_derivatives_reach_closed_over_values():
    factory = lambda w, level: P.level_set(lambda z: jnp.sum(w * z**4), level)
    check_derivatives(factory, [2.0, -1.0], [1.0, 3.0], 1.0)


def test_level_set_is_the_identity_inside_even_at_a_kink():
    C = P.level_set(jnp.linalg.norm, 1.0)
    jacobians = jax.jit(jax.vmap(jax.jacrev(C)))(jnp.array([[0.0, 0.0], [2.0, 0.0]]))
    np.testing.assert_allclose(jacobians, [np.eye(2), np.diag([0, 0.5])], atol=1e-12)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: P.quadratic_set(np.diag([1.0, -1.0]), 0.0, 1.0), "semidefinite"),
        (lambda: P.quadratic_set(np.eye(2), 1.0, -1.5), "empty"),
        (lambda: P.quadratic_set(np.eye(2, 3), 0.0, 1.0), "square"),
        (lambda: P.level_set(jnp.exp, 1.0)([1.0, 2.0]), "real scalar"),
    ],
)
def test_bad_parameters(build, message):
    with pytest.raises(ValueError, match=message):
        build()
