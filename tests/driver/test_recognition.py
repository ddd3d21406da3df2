import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxprox import Problem, minimize, projections, prox
from jaxprox.driver.recognition import recognise
from jaxprox.solvers._working_set.solver import WorkingSetState
from tests.problems import regression

A, b = map(jnp.asarray, regression(256, 256))


@pytest.mark.parametrize(
    ("f", "quadratic"),
    [
        (lambda x: jnp.sum((A @ x - b) ** 2) / 2, True),
        (lambda x: jnp.mean(jnp.square(jnp.dot(x, 2 * A) - b)) + 1, True),
        (lambda x: (r := A @ x - b) @ r, True),
        (jax.jit(lambda x: jnp.sum((A @ x - b) ** 2)), True),
        (lambda x: jax.jit(lambda A, x: jax.jit(jnp.square)(A @ x).sum())(A, x), True),
        (jax.jit(lambda x: jnp.sum((A @ x - b) ** 2) + x @ x), None),
        (lambda x: jax.nn.softplus(-b * (A @ x)).sum(), False),
        (lambda x: jnp.sum((A @ x) ** 4), False),
        (lambda x: jnp.linalg.norm(A @ x - b), None),
        (lambda x: jnp.sum(A @ x) ** 2, None),
        (lambda x: jnp.sum((A @ x - jnp.mean(A @ x)) ** 2), None),
        (lambda x: jnp.sum((A @ x - b) ** 2) + x @ x, None),
        (lambda x: jnp.sum((A @ x - x) ** 2), None),
        (lambda x: jnp.sum((A @ jnp.tanh(x)) ** 2), None),
    ],
)
def test_only_sums_over_rows_are_recognised(f, quadratic):
    loss = recognise(Problem(f), b)
    assert (loss and loss._quadratic) == quadratic
    if loss:
        assert_allclose(loss._evaluate(b).grad, jax.grad(f)(b), rtol=1e-9)


def test_a_row_of_infinite_curvature_is_no_obstacle(rng):
    X, y = rng.normal(size=(400, 200)), np.r_[0, rng.normal(size=399)]
    f = lambda x: jnp.sum(jnp.abs(X @ x - y) ** 1.5)
    result = minimize(f, np.zeros(200), prox=prox.l1(5.0))
    assert result.converged and isinstance(result.state, WorkingSetState)
    x = np.asarray(result.x)
    grad = 1.5 * X.T @ (np.sign(X @ x - y) * np.abs(X @ x - y) ** 0.5)
    assert np.where(x, np.abs(grad + 5 * np.sign(x)), np.abs(grad) - 5).max() < 1e-6


def test_a_concave_function_ends_at_a_vertex_that_is_a_local_minimum(rng):
    X = rng.normal(size=(400, 200))
    f = lambda x: -jnp.sum((X @ x) ** 2)
    result = minimize(f, np.full(200, 0.1), prox=projections.box(-1, 1))
    assert result.converged and isinstance(result.state, WorkingSetState)
    x = np.asarray(result.x)
    assert (np.abs(x) == 1).all() and (x * (X.T @ (X @ x)) > 0).all()


@pytest.mark.slow
def test_a_loss_that_is_concave_in_some_rows_still_converges_like_newtons_method(rng):
    X, y = rng.normal(size=(400, 200)), 3 * rng.normal(size=400)
    f = lambda x: jnp.sum(jnp.log1p((X @ x - y) ** 2))
    result = minimize(f, np.zeros(200), prox=prox.l1(5.0))
    # With the concave rows' curvature turned over, the rate is linear and this takes hundreds.
    assert result.converged and isinstance(result.state, WorkingSetState) and result.num_steps < 128
    x = np.asarray(result.x)
    grad = X.T @ (2 * (X @ x - y) / (1 + (X @ x - y) ** 2))
    assert np.where(x, np.abs(grad + 5 * np.sign(x)), np.abs(grad) - 5).max() < 1e-6
