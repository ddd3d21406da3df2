import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxprox.linalg import spectral
from jaxprox.projections._threshold import above_threshold, project_l1


def with_values(rng, values, shape, dtype=float, hermitian=False):
    def basis(n):
        entries = rng.normal(size=(n, n)) + (
            1j * rng.normal(size=(n, n)) if dtype is complex else 0
        )
        return np.linalg.qr(entries)[0][:, : len(values)]

    U = basis(shape[0])
    return (U * values) @ (U if hermitian else basis(shape[1])).conj().T


def check_first_derivatives(fn, rng, points):
    @jax.jit
    def both_modes(X, t, dX, C):
        Y, pull = jax.vjp(fn, X, t)
        dY = jax.jvp(fn, (X, t), (dX, 0.7))[1]
        back = pull(C)
        return Y, dY, jnp.sum(C * dY).real, jnp.sum(back[0] * dX).real + 0.7 * back[1]

    for X in points:
        dX, C = (with_values(rng, [1, 0.5, 0.2], X.shape, type(X.item(0))) for _ in range(2))
        _, dY, forward, backward = both_modes(X, 1.0, dX, C)
        above, below = (both_modes(X + h * dX, 1.0 + 0.7 * h, dX, C)[0] for h in (1e-6, -1e-6))
        np.testing.assert_allclose(dY, (above - below) / 2e-6, atol=1e-7)
        np.testing.assert_allclose(forward, backward, atol=1e-12)


@pytest.mark.parametrize(("shape", "dtype"), [((3, 3), float), ((3, 4), complex), ((5, 3), float)])
def test_singular_value_map_at_ties_and_zeros(rng, shape, dtype):
    def fn(X, t):
        return spectral.map_singular_values(lambda s: project_l1(s, 4 * t)[0] / (t + s @ s), X)

    spectra = [
        [3, 2, 1],
        [2, 2, 2],
        [3, 3, 0],
        [5, 0, 0],
        [1, 0, 0],
        [0, 0, 0],
        [3, 3 - 1e-11, 1e-9],
    ]
    check_first_derivatives(fn, rng, [with_values(rng, s, shape, dtype) for s in spectra])


@pytest.mark.parametrize("dtype", [float, complex])
def test_eigenvalue_map_at_ties_and_zeros(rng, dtype):
    def fn(X, t):
        return spectral.map_eigenvalues(lambda v: above_threshold(v, t)[0] + jnp.sin(t * v), X)

    spectra = [[0.3, 0.2, -1], [2, 2, 2], [1, 1, -1], [0, 0, 0], [3, 3 - 1e-11, 0]]
    check_first_derivatives(fn, rng, [with_values(rng, s, (3, 3), dtype, True) for s in spectra])


def test_kink_between_close_values():
    positive_part = lambda X: spectral.map_eigenvalues(lambda v: jnp.maximum(v, 0), X)
    X, dX = jnp.diag(jnp.array([1e-9, -3e-9, 1.0])), jnp.ones((3, 3))
    np.testing.assert_allclose(
        jax.jit(lambda X: jax.jvp(positive_part, (X,), (dX,)))(X)[1][0, 1], 0.25
    )


@pytest.mark.parametrize("hermitian", [True, False])
def test_second_derivatives_are_right_or_nan(rng, hermitian):
    apply = spectral.map_eigenvalues if hermitian else spectral.map_singular_values
    values = spectral.eigenvalues if hermitian else spectral.singular_values
    C = rng.normal(size=(3, 3))
    ours = jax.jit(
        jax.hessian(lambda X: jnp.sum(C * apply(lambda v: v**3, X)) + sum(values(X) ** 4))
    )

    @jax.jit
    @jax.hessian
    def exact(X):
        X = (X + X.T) / 2 if hermitian else X
        return jnp.sum(C * (X @ X.T @ X)) + jnp.sum((X @ X.T) ** 2)

    X = with_values(rng, [3, 2, 1], (3, 3), hermitian=hermitian)
    np.testing.assert_allclose(ours(X), exact(X), atol=1e-10)
    assert np.isnan(ours(with_values(rng, [2, 2, 1], (3, 3), hermitian=hermitian))).all()


def test_second_derivative_in_a_parameter_at_a_tie():
    trace = lambda t: jnp.trace(spectral.map_singular_values(lambda s: s / t, 2 * jnp.eye(2)))
    np.testing.assert_allclose(jax.jit(jax.hessian(trace))(2.0), 1.0)


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_entries_that_are_not_finite_give_nan(bad):
    X = jnp.eye(3).at[0, 1].set(bad)
    assert np.isnan(spectral.map_singular_values(jnp.ones_like, X)).all()
    assert np.isnan(spectral.eigenvalues(X)).all()
