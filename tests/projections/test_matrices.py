import cvxpy as cp
import jax
import numpy as np
import pytest
import scipy.linalg

from jaxprox import projections as P
from tests.projections.checks import by_cvxpy, check_derivatives, projector


def test_convex_sets_against_cvxpy(rng):
    X = rng.normal(size=(3, 3))
    expected = by_cvxpy(X, lambda Z: [Z == Z.T, Z >> 0])
    np.testing.assert_allclose(P.psd_cone()(X), expected, atol=1e-6)
    X = rng.normal(size=(2, 4))
    expected = by_cvxpy(X, lambda Z: [cp.normNuc(Z) <= 1.5])
    np.testing.assert_allclose(P.nuclear_ball(1.5)(X), expected, atol=1e-5)


def test_other_sets_against_scipy(rng):
    X = rng.normal(size=(2, 4)) + 1j * rng.normal(size=(2, 4))
    np.testing.assert_allclose(P.stiefel()(X), scipy.linalg.polar(X)[0], atol=1e-14)
    u = scipy.linalg.eigh(X @ X.conj().T)[1][:, -1:]
    np.testing.assert_allclose(P.low_rank(1)(X), u @ u.conj().T @ X, atol=1e-14)


@pytest.mark.parametrize("factory", [P.psd_cone, P.nuclear_ball, P.stiefel, lambda: P.low_rank(1)])
def test_membership_of_stacks_at_every_scale(rng, factory):
    project, X = projector(factory), rng.normal(size=(2, 3, 3)).astype(np.float32)
    for stack in (X, 1e-12 * X, 1e12 * X, 0 * X, -X @ X.mT):
        Z, inside = project(stack)
        assert inside and Z.dtype == np.float32
    assert not factory().contains(X)
    X[0, 0, 0] = np.nan
    assert np.isnan(project(X)[0][0]).all() and np.isfinite(project(X)[0][1]).all()


def test_derivatives_at_repeated_values():
    check_derivatives(P.psd_cone, np.diag([2.0, 2.0, -1.0]))
    check_derivatives(P.nuclear_ball, 2 * np.eye(3, 2), 1.0)
    check_derivatives(P.stiefel, np.eye(2, 3))
    check_derivatives(lambda: P.low_rank(2), np.diag([2.0, 2.0, 0.0, 0.0]))


def test_jacobian_is_symmetric_at_a_kink():
    J = jax.jit(jax.jacfwd(P.psd_cone()))(np.ones((3, 3))).reshape(9, 9)
    np.testing.assert_allclose(J, J.T, atol=1e-14, equal_nan=False)


def test_wrong_shapes():
    with pytest.raises(ValueError, match="must hold matrices"):
        P.stiefel()([1.0, 2.0])
    with pytest.raises(ValueError, match="must be square"):
        P.psd_cone()(np.ones((2, 3)))
