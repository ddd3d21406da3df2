"""Every solver and operator inside `shard_map`, with strict promotion and with `debug_nans`."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.sharding import AxisType, PartitionSpec
from numpy.testing import assert_allclose
from sklearn.linear_model import Lasso

from jaxprox import Problem, diagnostics, losses, minimize, models, optim, prox, solvers, train
from jaxprox import projections as sets
from tests.catalogue import PENALTIES, SETS
from tests.problems import regression

pytestmark = pytest.mark.contracts

A, b = regression()
MESH = jax.make_mesh((1,), ("i",), axis_types=(AxisType.Auto,))
ON_ROWS = prox.compose(prox.l1(3.0), np.eye(8))
LASSO = Lasso(3 / len(b), fit_intercept=False, tol=1e-14).fit(A, b).coef_


@contextlib.contextmanager
def checking():
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"), jax.debug_nans():
        yield


def on_each_device(fn, *args):
    """`fn(*args)`, where every argument varies along the mesh."""
    one = lambda *args: jax.tree.map(lambda v: v[None], fn(*(v[0] for v in args)))
    spec = PartitionSpec("i")
    with checking():
        mapped = jax.jit(jax.shard_map(one, mesh=MESH, in_specs=spec, out_specs=spec))
        output = mapped(*(np.asarray(v)[None] for v in args))
    return jax.tree.map(lambda v: np.asarray(v)[0], output)


@pytest.mark.parametrize("name", PENALTIES | SETS)
def test_every_operator(name, rng):
    case = (PENALTIES | SETS)[name]
    x = rng.normal(size=case.shape)

    def apply(x, *parameters):
        g = case.make(*parameters)
        z, pull = jax.vjp(lambda x: g(x, 0.5), x)
        return z, g.value(z), pull(x)[0]

    z, value, _ = on_each_device(apply, x, *case.parameters)
    with checking():
        g = case.build()
        assert_allclose(z, g(x, 0.5), atol=1e-9)
    assert np.isfinite(value)


def stated(name, b):
    """A problem that the solver takes, its options, and the solution."""
    f, g, options, x = losses.least_squares(A, b), prox.l1(3.0), {}, LASSO
    if name == "levenberg_marquardt":
        f = losses.residuals(lambda x: A @ x - b)
    elif name in ("admm", "douglas_rachford", "primal_dual", "interior_point"):
        g = ON_ROWS
    elif name == "augmented_lagrangian":
        g += sets.constraint(lambda x: x @ x, upper=100.0)
    elif name in ("gradient_descent", "projected_gradient", "subgradient"):
        g, x = None if name != "projected_gradient" else sets.l2_ball(100.0), None
    elif name == "alternating_projections":
        f, g, x = None, sets.box(0.0, 1.0) + sets.hyperplane(np.ones(8), 4 + 0 * b[0]), 0.5
    if name == "subgradient":
        options = {"tol": 0, "max_steps": 20_000}
    return f, g, options, x


@pytest.mark.parametrize("name", solvers.__all__)
def test_every_solver(name):
    solver = getattr(solvers, name)(*[1.0] * (name == "proximal_point"))

    def solve(b):
        f, g, options, _ = stated(name, b)
        return minimize(f, jnp.zeros(8), prox=g, solver=solver, history=True, **options)

    result, expected = on_each_device(solve, b), stated(name, b)[3]
    expected = np.linalg.lstsq(A, b)[0] if expected is None else expected
    assert_allclose(result.x, expected, atol=1e-2 if name == "subgradient" else 1e-6)
    assert np.isposinf(result.history.value[result.num_steps + 1 :]).all()
    with checking():
        problem = Problem(*stated(name, b)[:2])
        step = lambda x: solver.step(problem, solver.init(problem, x)).x
        assert jax.eval_shape(step, jnp.zeros(8)).shape == (8,)


def test_a_derivative_through_a_solve():
    total = lambda b: minimize(losses.least_squares(A, b), jnp.zeros(8), prox=prox.l1(3.0)).x.sum()
    plain = lambda b: minimize(lambda x: jnp.sum((A @ x - b) ** 2), jnp.zeros(8)).x.sum()
    assert_allclose(on_each_device(jax.grad(plain), b), np.linalg.pinv(A).sum(0), atol=1e-8)
    support = A[:, LASSO != 0]
    assert_allclose(on_each_device(jax.grad(total), b), np.linalg.pinv(support).sum(0), atol=1e-8)


def test_plain_calls():
    with checking():
        loss, g = losses.least_squares(A, b), prox.l1(3.0)
        result = minimize(loss, jnp.zeros(8), prox=g, history=True)
        fit = models.lasso(A, b, 3 / len(b), fit_intercept=False)
        gap = diagnostics.duality_gap(loss, result.x, prox=g)
        optimizer = optim.proximal_adam(0.0, g)
        mean = lambda w, x, y: optax.l2_loss(x @ w, y).mean()
        options = {"key": jax.random.key(0), "epochs": 9, "validation": (A, b), "patience": 2}
        stopped = train(mean, result.x, (A, b), optimizer=optimizer, **options)
        streamed = train(mean, result.x, [(A, b)], optimizer=optimizer, **options)
        assert_allclose(fit.predict(A), A @ LASSO, atol=1e-7)
    assert_allclose(result.x, LASSO, atol=1e-7)
    assert abs(gap) < 1e-6
    for run in (stopped, streamed):
        assert run.num_steps == 3 and np.isposinf(run.history.value[3:]).all()
