"""The subgradient method, and its classic traps."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxprox import ConvergenceWarning, Status, losses, minimize, projections, prox, solvers, steps
from tests.problems import SOLUTION, B, by_cvxpy, distance, regression

A, b = regression()
deviations = lambda x: jnp.abs(A @ x - b).sum()


@pytest.mark.parametrize(
    "solver",
    [
        solvers.subgradient(),
        solvers.subgradient(1e-3, output="average"),
        solvers.subgradient(steps.geometric(0.1, 0.999), normalize=True, output="last"),
    ],
)
def test_it_uses_up_its_steps_without_a_warning(solver):
    result = minimize(deviations, np.zeros(8), prox=projections.l2_ball(0.5), solver=solver)
    best = by_cvxpy(8, lambda x: [cp.norm1(A @ x - b), cp.norm2(x) <= 0.5])[1]
    assert result.status == Status.MAX_STEPS and result.num_steps == 10_000
    assert best - 1e-9 <= result.value <= best * 1.001


def test_outputs_follow_their_definitions():
    def solve(output):
        solver = solvers.subgradient(steps.diminishing(0.3), output=output)
        return minimize(deviations, np.zeros(8), solver=solver, max_steps=20, history=lambda x: x)

    last, sizes = solve("last").history, 0.3 / np.sqrt(np.arange(1, 21))
    assert_allclose(last.step_size[1:], sizes)
    assert_allclose(solve("best").history.value, np.minimum.accumulate(last.value))
    assert_allclose(solve("average").x, sizes @ last.extra[:-1] / sizes.sum())


def test_it_converges_only_on_evidence():
    target = A @ np.ones(8)
    solver = solvers.subgradient(steps.polyak(0.0))
    result = minimize(lambda x: jnp.abs(A @ x - target).sum(), np.zeros(8), solver=solver)
    assert result.converged
    assert_allclose(result.x, 1, rtol=1e-7)
    separable = losses.hinge([[1.0], [-2.0]], [1, -1])
    result = minimize(separable, [0.0], solver=solvers.subgradient(output="average"))
    assert result.converged and result.value == 0
    assert not minimize(
        deviations, np.ones(8), solver=solvers.subgradient(1e-30), max_steps=9
    ).converged


def test_a_quartic_diverges_unless_normalised():
    solve = lambda normalize: minimize(
        lambda w: w**4, 1.0, solver=solvers.subgradient(steps.diminishing(1.0, 1.0), normalize)
    )
    with pytest.warns(ConvergenceWarning):
        assert solve(False).status == Status.DIVERGED
    assert solve(True).x == 0


def test_only_the_shortest_subgradient_is_sure_to_descend():
    def first_value(f, g, **options):
        solver = solvers.subgradient(0.1, output="last", **options)
        return minimize(f, [0.0, 1.0], prox=g, solver=solver, max_steps=1).value

    kinked = lambda w: jnp.where(w[0] >= 0, w[0], -w[0]) + w[1] ** 2 / 2  # takes (1, 1) at (0, 1)
    assert first_value(kinked, None) > 0.5
    assert first_value(lambda w: w[1] ** 2 / 2, prox.l1([1.0, 0.0]), min_norm=True) < 0.5


def test_steepest_descent_on_a_lasso_lands_on_the_kinks():
    solver = solvers.subgradient(steps.exact(), min_norm=True)
    result = minimize(
        distance, [1.0, 1.0, 1.0], args=(B,), prox=prox.l1(1.0), solver=solver, max_steps=20
    )
    assert result.converged
    assert_allclose(result.x, SOLUTION, atol=0)


def test_it_is_the_default_for_a_hinge_with_a_non_convex_penalty():
    """`Σ max(0, 1 − x) + 0.5·[x₀ ≠ 0] + 9·[x₁ ≠ 0]` is least at `x₀ ≥ 1`, `x₁ = 0`."""
    loss, g = losses.hinge(np.eye(2), np.ones(2)), prox.l0(np.array([0.5, 9.0]))
    result = minimize(loss, np.array([0.9, 0.1]), prox=g, tol=0, max_steps=200)
    assert result.x[0] >= 1 and result.x[1] == 0 and result.value == 1.5


def test_a_hinge_with_a_non_convex_penalty_can_be_unrolled():
    def one_step(a):  # from 2, far beyond the threshold of `l0`, along the slope `a`
        loss, solver = losses.hinge(a * jnp.ones((1, 1)), np.ones(1)), solvers.subgradient(0.5)
        options = {"solver": solver, "tol": 0, "max_steps": 1, "diff": "unroll"}
        return minimize(loss, np.full(1, 2.0), prox=prox.l0(0.01), **options).x[0]

    assert_allclose(jax.jit(jax.value_and_grad(one_step))(0.25), [2 + 0.5 * 0.25, 0.5])
