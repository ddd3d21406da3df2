"""From 2¹⁵ unknowns on, most steps are plain and the check runs in stages."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxprox import Status, minimize, prox, solvers

pytestmark = pytest.mark.filterwarnings("ignore::jaxprox.ConvergenceWarning")
N = 2**15
RNG = np.random.default_rng(0)
TARGET, CURVATURE = RNG.normal(size=N), RNG.uniform(0.2, 1, N)


def weighted(x, curvature=CURVATURE):
    return jnp.sum(curvature * (x - TARGET) ** 2) / 2


def shrunk(curvature=CURVATURE):
    return np.sign(TARGET) * np.maximum(np.abs(TARGET) - 0.1 / curvature, 0)


@pytest.mark.parametrize("name", ["fista", "primal_dual"])
def test_plain_steps_that_blow_up_are_undone(name):
    """The first steps do not see the one steep entry, as it starts almost at its solution."""
    curvature = np.append(1e3, CURVATURE[1:])
    x0, g = np.append(TARGET[0] + 1e-13, np.zeros(N - 1)), prox.l1(0.1 * (np.arange(N) > 0))
    result = minimize(weighted, x0, args=(curvature,), prox=g, solver=getattr(solvers, name)())
    assert result.converged
    assert_allclose(result.x, np.append(TARGET[0], shrunk()[1:]), atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["fista", "primal_dual"])
def test_plain_steps_that_leave_the_domain_are_undone(name):
    counts = np.random.default_rng(1).uniform(0.2, 3, N)
    f = lambda x: jnp.sum(x - counts * jnp.log(x))
    result = minimize(f, np.full(N, 30.0), prox=prox.l1(1.0), solver=getattr(solvers, name)())
    assert result.converged
    assert_allclose(result.x, counts / 2, rtol=1e-7)


def test_plain_steps_follow_the_textbook_and_count_in_a_schedule():
    size = lambda k: 1 / (1 + k / 10)
    x, y, t = np.zeros(N), np.zeros(N), 1.0
    for k in range(30):
        v = y - size(k) * CURVATURE * (y - TARGET)
        new, t_new = v - np.clip(v, -0.1 * size(k), 0.1 * size(k)), (1 + (1 + 4 * t * t) ** 0.5) / 2
        x, y, t = new, new + (t - 1) / t_new * (new - x), t_new
    solver = solvers.fista(size, restart=False)
    result = minimize(weighted, 0 * x, prox=prox.l1(0.1), solver=solver, tol=0, max_steps=30)
    assert result.num_steps == 30
    assert_allclose(result.x, x, atol=1e-6)


def test_an_unrolled_derivative_passes_through_plain_steps():
    solver = solvers.fista(1.0, restart=False)
    options = {"solver": solver, "tol": 0, "max_steps": 8, "diff": "unroll"}
    fit = lambda w: minimize(weighted, np.zeros(N), prox=prox.squared_l2(w), **options).x @ TARGET
    assert_allclose(jax.grad(fit)(0.5), (fit(0.5001) - fit(0.4999)) / 2e-4, rtol=1e-6)


@pytest.mark.slow
def test_each_problem_of_a_batch_has_its_own_verdict():
    solve = lambda c: minimize(
        weighted, np.zeros(N), args=(c,), prox=prox.l1(0.1), solver=solvers.fista(), max_steps=300
    )
    one_flat_entry = np.append(1e-9, CURVATURE[1:] * 1e3)
    curvatures = np.stack([CURVATURE, 3 * CURVATURE, np.nan * CURVATURE, one_flat_entry])
    result = jax.vmap(solve)(curvatures)
    assert result.status.tolist() == [0, 0, Status.NON_FINITE, 0]
    assert_allclose(result.x[::3], shrunk(curvatures[::3]), atol=1e-7)


def test_an_image_whose_columns_are_alike_is_denoised_as_one_column_is():
    column = np.repeat([0.0, 1.0], 128) + 0.1 * np.random.default_rng(2).normal(size=256)
    noisy, g = np.tile(column[:, None], 128), prox.total_variation(0.1, isotropic=True)
    f = lambda x: jnp.sum((x - noisy) ** 2) / 2
    result = minimize(f, noisy, prox=g, tol=1e-6)
    exact = np.tile(prox.total_variation(0.1)(column)[:, None], 128)
    assert result.converged
    assert result.value <= (f(exact) + g.value(exact)) * (1 + 1e-6)


@pytest.mark.parametrize("options", [{"tol": 0}, {"stop": "residual"}])
@pytest.mark.parametrize("g", [prox.l1(0.1), prox.total_variation(0.1, isotropic=True)])
def test_steps_alone_hold_at_most_30_copies_of_x(g, options):
    solve = lambda y: minimize(lambda x: jnp.sum((x - y) ** 2), y, prox=g, **options).x
    y = jnp.ones((512, 256), jnp.float32)
    assert jax.jit(solve).lower(y).compile().memory_analysis().temp_size_in_bytes <= 30 * y.nbytes


@pytest.mark.slow
@pytest.mark.parametrize("step_size", [None, 1.0])
def test_a_resumed_solve_keeps_its_momentum_on_the_same_problem_only(step_size):
    options = {"prox": prox.l1(0.1), "solver": solvers.fista(step_size), "tol": 0}
    solve = lambda c, **more: minimize(weighted, np.zeros(N), args=(c,), **options, **more).state
    first = solve(CURVATURE, max_steps=5)
    assert solve(CURVATURE, max_steps=0, state=first).iterate.t == first.iterate.t > 1
    assert solve(CURVATURE / 2, max_steps=0, state=first).iterate.t == 1


def test_a_solve_does_not_end_on_plain_steps_that_have_blown_up():
    """The first steps do not see the one steep entry."""
    curvature, x0 = np.append(100, np.linspace(0.01, 1, N - 1)), np.append(1e-18, np.ones(N - 1))
    f = lambda x: curvature @ x**2 / 2
    value = jax.jit(lambda k: minimize(f, x0, solver=solvers.fista(), tol=0, max_steps=k).value)
    assert max(value(k) for k in range(1, 40)) < f(x0)


@pytest.mark.slow
def test_steps_outside_the_domain_reach_neither_the_state_nor_an_unrolled_derivative():
    counts = np.random.default_rng(1).uniform(0.2, 3, N)

    def solve(c, **options):
        f = lambda x: jnp.sum(x - 2 * c * counts * jnp.sqrt(x))
        return minimize(f, np.full(N, 30.0), solver=solvers.fista(), **options)

    state = jax.jit(lambda k: solve(1.0, tol=0, max_steps=k).state)
    assert all(np.isfinite(state(k).x).all() for k in range(1, 60))
    slope = jax.grad(lambda c: solve(c, diff="unroll", max_steps=60, tol=0).x.sum())(1.0)
    assert 0 < slope < np.inf


def test_a_small_ridge_does_not_send_mixed_units_to_fista():
    curvature = np.logspace(0, 10, 70_000)
    result = minimize(lambda x: curvature @ (x - 1) ** 2, 0 * curvature, prox=prox.squared_l2(1e-6))
    assert result.converged
    assert_allclose(result.x, 2 * curvature / (2 * curvature + 1e-6), rtol=1e-8)
