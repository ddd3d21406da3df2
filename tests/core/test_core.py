"""The parts of the core that no solver's test pins down alone."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxprox import Problem, prox
from jaxprox.core import gauge, tree
from jaxprox.core.krylov import cg, minres
from jaxprox.driver.recognise import recognise
from tests.problems import regression


def test_operators_with_like_fields_are_different_trees():
    assert jax.tree.structure(prox.l1(1.0)) != jax.tree.structure(prox.log_barrier(1.0))


@pytest.mark.parametrize(("dtype", "span"), [(np.float32, 30), (np.float64, 300)])
def test_norms_neither_overflow_nor_underflow(dtype, span):
    for size in 10.0 ** np.linspace(-span, span, 41):
        x = {"a": jnp.array([3 * size], dtype), "b": jnp.array(4 * size, dtype)}
        assert_allclose([tree.norm(x), *gauge.norms(x)], 5 * size, rtol=1e-6)


def test_krylov_solvers(rng):
    Q = np.linalg.qr(rng.normal(size=(6, 6)))[0]
    singular, definite = (Q * [3, -2, 1, 0.5, 0, 0]) @ Q.T, (Q * np.arange(1, 7)) @ Q.T
    b = jnp.array(singular @ rng.normal(size=6))
    assert_allclose(minres(lambda v: singular @ v, b, 1e-13, 20)[0], np.linalg.pinv(singular) @ b)
    assert_allclose(cg(lambda v: definite @ v, b, 1e-13, 20), np.linalg.solve(definite, b))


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
