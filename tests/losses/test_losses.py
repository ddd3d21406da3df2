"""Each loss against its formula, and its errors."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import scipy.special
from jax.experimental import sparse
from numpy.testing import assert_allclose

from jaxprox import Problem, losses, projections, prox
from tests.problems import regression

A, b = regression()
y, w, x = np.sign(b), np.linspace(0, 2, 20), np.linspace(-1, 1, 8)
z = A @ x


@pytest.mark.parametrize(
    "form", [np.asarray, scipy.sparse.csr_array, sparse.BCOO.fromdense, lambda A: lambda v: A @ v]
)
@pytest.mark.parametrize(
    ("make", "target", "values", "slopes"),
    [
        (losses.least_squares, b, (z - b) ** 2 / 2, z - b),
        (losses.huber, b, scipy.special.huber(1, z - b), np.clip(z - b, -1, 1)),
        (losses.logistic, y > 0, np.logaddexp(0, -y * z), -y * scipy.special.expit(-y * z)),
        (losses.hinge, y, np.maximum(0, 1 - y * z), -y * (y * z < 1)),
        (losses.poisson, y + 1, np.exp(z) - (y + 1) * z, np.exp(z) - y - 1),
    ],
)
def test_value_and_gradient(form, make, target, values, slopes):
    loss = make(form(A), target, weights=w)
    assert_allclose(loss(x), w @ values)
    assert_allclose(Problem(loss).grad(x), A.T @ (w * slopes))


def test_softmax_quadratic_and_envelope(rng):
    W, labels, Q = rng.normal(size=(8, 3)), np.arange(20) % 3, rng.normal(size=(8, 8))
    expected = -scipy.special.log_softmax(A @ W, axis=1)[np.arange(20), labels]
    assert_allclose(losses.softmax(A, labels, weights=w)(W), w @ expected)
    for form in (Q, scipy.sparse.csr_array(Q)):
        assert_allclose(Problem(losses.quadratic(form, x)).grad(x), (Q + Q.T) @ x / 2 + x)
    envelope = losses.moreau_envelope(prox.l1(1.0), 0.5)
    assert_allclose(envelope(x), scipy.special.huber(0.5, x).sum() / 0.5)
    assert_allclose(jax.grad(envelope)(x), np.clip(x / 0.5, -1, 1))
    assert_allclose(losses.moreau_envelope(projections.box(0.0))(x), np.sum(x[x < 0] ** 2) / 2)


def test_large_margins_are_stable():
    loss = losses.logistic([[1.0]], [1])
    for margin, value, slope in [(-1e4, 1e4, -1), (50.0, np.exp(-50), -np.exp(-50))]:
        found = jax.value_and_grad(loss)(jnp.array([margin]))
        assert_allclose((found[0], found[1][0]), (value, slope))
    assert_allclose(jax.hessian(loss)(jnp.zeros(1)), [[0.25]])
    assert losses.softmax([[1.0]], [0])(np.array([[-1e4, 1e4]])) == 2e4


def test_bad_traced_data_gives_nan():
    assert np.isnan(jax.jit(lambda y: losses.logistic(A, y)(x))(np.arange(20) % 3))
    assert np.isnan(jax.jit(lambda y: losses.logistic(A, y)(x))(np.arange(20) % 3 - 1))
    assert np.isnan(jax.jit(lambda w: losses.least_squares(A, b, weights=w)(x))(-w))
    assert np.isnan(jax.jit(lambda delta: losses.huber(A, b, delta)(x))(-1.0))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: losses.logistic(A, np.arange(20) % 3), "`y` must hold labels of two classes"),
        (lambda: losses.least_squares(A, b[:5]), "`b` must have one entry for each row"),
        (lambda: losses.least_squares(b, A), "`A` must be a matrix"),
        (lambda: losses.least_squares(A, b[:, None])(x), r"`b` has shape \(20, 1\)"),
        (lambda: losses.least_squares(jnp.sin, x)(x), "`A` must be a linear function"),
        (lambda: losses.least_squares(A, b, weights=-w), "`weights` must be non-negative"),
        (lambda: losses.poisson(A, b), "`y` must be non-negative"),
        (lambda: losses.softmax(A, np.arange(20))(np.zeros((8, 3))), "`labels` must be below 3"),
        (lambda: losses.quadratic(A), "`Q` must be square"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
