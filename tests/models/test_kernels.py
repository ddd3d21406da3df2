import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from sklearn.datasets import load_diabetes, load_digits
from sklearn.kernel_ridge import KernelRidge
from sklearn.metrics.pairwise import (
    cosine_similarity,
    laplacian_kernel,
    polynomial_kernel,
    rbf_kernel,
)

import jaxprox
from jaxprox import models
from jaxprox.linalg.linear_maps import Dense
from jaxprox.models._data import as_features
from jaxprox.models._kernels import Expansion, as_kernel
from tests.models.cases import WEIGHTS, X, Y, differentiated

DIGITS = load_digits().data[:30] / 16
norm, unit_rows = jnp.linalg.norm, jax.vmap(lambda row: row / jnp.linalg.norm(row))


def test_rbf_and_its_gradients():
    data, target = (v[:60] for v in load_diabetes(return_X_y=True))
    data, target, weights = 20 * data, target / 50, WEIGHTS[:60]
    fit = differentiated(models.kernel_ridge, data, target, 0.01, weights)
    peer = KernelRidge(0.01 * weights.sum(), kernel="rbf").fit(data, target, weights)
    np.testing.assert_allclose(fit.coef, peer.dual_coef_, atol=1e-10)
    scores = peer.predict(data)
    loss = np.average((scores - target) ** 2, weights=weights)
    np.testing.assert_allclose(fit.result.value, (loss + 0.01 * peer.dual_coef_ @ scores) / 2)


def test_linear_kernel_in_float32_on_raw_columns():
    fit = models.kernel_ridge(X.astype(np.float32), Y, 1.0, "linear")
    peer = KernelRidge(len(X)).fit(X, Y)
    np.testing.assert_allclose(fit.predict(X), peer.predict(X), rtol=1e-5)
    np.testing.assert_allclose(fit.coef, peer.dual_coef_, atol=1e-4 * abs(peer.dual_coef_).max())


def test_an_alpha_lost_to_rounding_is_not_called_converged():
    with pytest.warns(jaxprox.ConvergenceWarning, match="STALLED"):
        models.kernel_ridge(X[:60].astype(np.float32), Y[:60], 1e-3, lambda A, B: A @ B.T)


@pytest.mark.parametrize(
    ("kernel", "form", "expected"),
    [
        ("rbf", np.asarray, lambda A, B: rbf_kernel(A, B, gamma=0.1)),
        ("rbf", scipy.sparse.csr_array, lambda A, B: rbf_kernel(A, B, gamma=0.1)),
        ("polynomial", np.asarray, lambda A, B: polynomial_kernel(A, B, 2, 0.1, 0.5)),
        (lambda a, b: jnp.exp(-jnp.abs(a - b).sum() / 64), np.asarray, laplacian_kernel),
        # These accept both rows and matrices, and mean only one.
        (lambda u, v: jnp.inner(u, v) / (norm(u) * norm(v)), np.asarray, cosine_similarity),
        (lambda u, v: jnp.inner(u, v) / len(u), np.asarray, lambda A, B: A @ B.T / 64),
        (lambda A, B: unit_rows(A) @ unit_rows(B).T, np.asarray, cosine_similarity),
    ],
)
def test_kernel_values(kernel, form, expected):
    kernel, A, B = as_kernel(kernel, 0.1, 2, 0.5, 64), DIGITS[:7], DIGITS
    values = jax.jit(lambda A, B: kernel(A, B))(as_features(form(A)), as_features(form(B)))
    np.testing.assert_allclose(values, expected(A, B))


def test_a_fit_with_the_cosine_kernel():
    cosine = lambda u, v: jnp.inner(u, v) / (norm(u) * norm(v))
    fit, peer = models.kernel_ridge(DIGITS, Y[:30], 0.1, cosine), KernelRidge(3, kernel="cosine")
    np.testing.assert_allclose(
        fit.predict(DIGITS[:1]), peer.fit(DIGITS, Y[:30]).predict(DIGITS[:1])
    )


def test_the_memory_limit_refuses_a_fit_and_splits_a_prediction(monkeypatch):
    monkeypatch.setenv("JAXPROX_MAX_GIB", "1e-6")
    with pytest.raises(ValueError, match="kernel matrix of 30 rows.*JAXPROX_MAX_GIB"):
        models.kernel_ridge(DIGITS, Y[:30], 1.0)
    rows = Dense(jnp.asarray(DIGITS))
    expansion = Expansion(as_kernel("rbf", None, 3, 1, 64), rows, jnp.asarray(Y[:30]))
    np.testing.assert_allclose(
        jax.jit(Expansion.__call__)(expansion, rows), rbf_kernel(DIGITS) @ Y[:30]
    )
