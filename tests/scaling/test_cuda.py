"""Everything lowers for CUDA, with no call to the host and no product at reduced precision."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxprox import losses, minimize, models, optim, prox, solvers, train
from jaxprox import projections as sets
from tests.catalogue import CATALOGUE
from tests.problems import regression

pytestmark = pytest.mark.contracts

A, B = regression(20, 6)
START = np.zeros(6)
ON_HOST = r"custom_call @\w*(?:callback|lapack)\w*"


@pytest.fixture(autouse=True)
def _single_precision():
    with jax.enable_x64(False):
        yield


def assert_suits_a_gpu(fn, *args):
    """Check `fn`, a scalar, with its gradient in every argument."""
    both = jax.jit(jax.value_and_grad(fn, range(len(args))))
    text = jax.export.export(both, platforms=["cuda"])(*args).mlir_module()
    assert not re.findall(ON_HOST, text)
    products = re.findall(r"stablehlo\.(?:dot_general|dot|convolution)\b.*f32>.*", text)
    assert not [line for line in products if line.count("HIGHEST") != 2]
    return products


def regress(g):
    return lambda A, w: (losses.least_squares(A, B), g(w))


# For each solver, `f` and `g` from a matrix and a weight.
PROBLEMS = {
    "admm": regress(prox.l1),
    "alternating_projections": lambda A, w: (None, sets.l2_ball(w) + sets.halfspace(A[0], -0.1)),
    "augmented_lagrangian": lambda A, w: (
        jnp.sum,
        sets.constraint(lambda x: (A @ x) ** 2, upper=w),
    ),
    "douglas_rachford": lambda A, w: (None, prox.l2(w) + sets.hyperplane(A[0], 1.0)),
    "fista": lambda A, w: (lambda x: jnp.sum(jnp.cosh(A @ x - B)), prox.l1(w)),
    "gradient_descent": lambda A, w: (losses.huber(A, B, w), None),
    "lbfgs": regress(prox.l1),
    "levenberg_marquardt": lambda A, w: (losses.residuals(lambda x: A @ x - B), sets.box(-w, w)),
    "interior_point": lambda A, w: (losses.huber(A, B, w), prox.l1(w) + sets.polyhedron(A, 1.0)),
    "primal_dual": lambda A, w: (losses.hinge(A, B > 0), prox.squared_l2(w)),
    "projected_gradient": regress(sets.l2_ball),
    "proximal_gradient": regress(prox.l1),
    "proximal_newton": lambda A, w: (losses.logistic(A, B > 0), prox.l1(w)),
    "proximal_point": lambda A, w: (None, prox.l1(w) + prox.linear(A[0])),
    "subgradient": lambda A, w: (losses.hinge(A, B > 0), prox.l1(w)),
    "working_set": regress(prox.l1),
}


@pytest.mark.parametrize("name", solvers.__all__)
def test_solver(name):
    unrolled = name in ("subgradient", "alternating_projections")
    options = {"solver": getattr(solvers, name)(), "diff": "unroll" if unrolled else "implicit"}

    def solve(A, weight):
        f, g = PROBLEMS[name](A, weight)
        return jnp.sum(minimize(f, START, prox=g, **options).x)

    assert_suits_a_gpu(solve, A, 0.5)


@pytest.mark.parametrize("name", CATALOGUE)
def test_operator(name):
    case = CATALOGUE[name]

    def apply(x, step, *parameters):
        g = case.make(*parameters)
        # The value of a custom operator is the user's code, at the user's precision.
        return jnp.sum(g(x, step)) + (0 if name == "custom" else g.value(x))

    assert_suits_a_gpu(apply, np.ones(case.shape), 0.5, *case.parameters)


@pytest.mark.parametrize("model", [models.logistic, models.ridge])
def test_model(model):
    assert assert_suits_a_gpu(lambda X, alpha: jnp.sum(model(X, B > 0, alpha).coef), A, 0.1)


@pytest.mark.parametrize("kernel", [jnp.dot, lambda A, B: A @ B.T])
def test_a_users_kernel(kernel):
    fit = lambda X: jnp.sum(models.kernel_ridge(X, B, 0.1, kernel).predict(X))
    assert assert_suits_a_gpu(fit, A)


def test_train():
    def fit(A, weight):
        loss = lambda w, a, b: losses.least_squares(a, b)(w)
        optimizer = optim.proximal_adam(0.1, prox.l1(weight))
        options = {"key": jax.random.key(0), "batch_size": 10, "epochs": 2}
        return train(loss, START, (A, B), optimizer=optimizer, **options).value

    assert assert_suits_a_gpu(fit, A, 0.1)


def test_a_product_at_default_precision_would_be_found():
    with pytest.raises(AssertionError, match="dot_general"):
        assert_suits_a_gpu(lambda A: jnp.sum(A @ A.T), A)


@pytest.mark.parametrize("option", [{"progress": True}, {"callback": print}])
def test_watching_calls_the_host(option):
    solve = lambda A: minimize(losses.least_squares(A, B), START, **option).x
    # JAX lowers a callback only for a platform that is present.
    assert re.search(ON_HOST, jax.jit(solve).lower(A).as_text())
