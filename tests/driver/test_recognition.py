import jax
import jax.numpy as jnp
import pytest
from numpy.testing import assert_allclose

from jaxprox import Problem
from jaxprox.driver.recognition import recognise
from tests.problems import regression

A, b = map(jnp.asarray, regression(256, 256))


@pytest.mark.parametrize(
    ("f", "quadratic"),
    [
        (lambda x: jnp.sum((A @ x - b) ** 2) / 2, True),
        (lambda x: jnp.mean(jnp.square(jnp.dot(x, 2 * A) - b)) + 1, True),
        (lambda x: (r := A @ x - b) @ r, True),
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
