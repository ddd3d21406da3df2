"""Solvers stepped by hand, and solvers written by hand."""

from typing import NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxprox import Problem, Status, losses, minimize, projections, prox, solvers
from tests.problems import SOLUTION, B, by_cvxpy, distance, regression, squares

D = np.diff(np.eye(8), axis=0)
PENALTIES = {
    "none": (None, lambda x: [0]),
    "l1": (prox.l1(3.0), lambda x: [3 * cp.norm1(x)]),
    "ball": (projections.l2_ball(0.5), lambda x: [0, cp.norm(x) <= 0.5]),
    "fused": (
        prox.compose(prox.l1(1.0), D) + projections.box(-0.3, 0.4),
        lambda x: [cp.norm1(D @ x), x >= -0.3, x <= 0.4],
    ),
}


@pytest.mark.parametrize(
    ("solver", "penalty", "count"),
    [
        (solvers.gradient_descent(momentum=0.5), "none", 200),
        (solvers.proximal_gradient(), "l1", 200),
        (solvers.fista(), "l1", 150),
        (solvers.fista(0.01), "l1", 300),
        (solvers.subgradient(0.01, output="last"), "l1", 600),
        (solvers.lbfgs(), "l1", 40),
        (solvers.lbfgs(), "ball", 60),
        (solvers.proximal_newton(), "l1", 8),
        (solvers.working_set(), "l1", 10),
        (solvers.admm(), "fused", 300),
        (solvers.primal_dual(), "fused", 1000),
        (solvers.interior_point(), "fused", 20),
        (solvers.augmented_lagrangian(), "fused", 20),
    ],
    ids=lambda v: getattr(v, "_name", None),
)
def test_steps_solve_the_problem_that_they_are_given(solver, penalty, count):
    """The data changes halfway, and nothing tells the solver."""
    (g, reference), data = PENALTIES[penalty], [regression(seed=seed) for seed in (0, 1)]

    def run(state, data):
        problem = Problem(losses.least_squares(*data), g)
        state = jax.lax.fori_loop(0, count, lambda _, s: solver.step(problem, s), state)
        return state, state.x

    @jax.jit
    def both(matrices, targets):
        first = Problem(losses.least_squares(matrices[0], targets[0]), g)
        return jax.lax.scan(run, solver.init(first, jnp.zeros(8)), (matrices, targets))[1]

    for (A, b), found in zip(data, both(*map(np.stack, zip(*data, strict=True))), strict=True):
        fit = lambda x, A=A, b=b: cp.sum_squares(A @ x - b) / 2
        expected, _ = by_cvxpy(8, lambda x, fit=fit: [fit(x) + reference(x)[0], *reference(x)[1:]])
        assert_allclose(found, expected, atol=2e-6)


def test_minibatches_give_the_stochastic_proximal_gradient_method():
    (A, b), solver, g = regression(), solvers.proximal_gradient(0.02), prox.l1(0.5)
    state, x = solver.init(Problem(squares, g, (A[:5], b[:5])), jnp.zeros(8)), np.zeros(8)
    for rows in np.split(np.arange(20), 4):
        state = jax.jit(solver.step)(Problem(squares, g, (A[rows], b[rows])), state)
        v = x - 0.02 * A[rows].T @ (A[rows] @ x - b[rows])
        x = np.sign(v) * np.maximum(np.abs(v) - 0.01, 0)
        assert_allclose(state.x, x)


def test_a_problem_gives_its_loss_without_the_penalty():
    problem = Problem(distance, prox.l1(1.0), (B,))
    value, grad = problem.loss_and_grad(SOLUTION)
    assert problem.loss(SOLUTION) == value == 1.125 and problem.value(SOLUTION) == 4.125
    assert_allclose(grad, SOLUTION - B)


class Wrapped(NamedTuple):
    """Has all five methods, and hands each on."""

    inner: object

    def init(self, problem, x0, previous=None):
        return self.inner.init(problem, x0, previous)

    def step(self, problem, state):
        return self.inner.step(problem, state)

    def validate(self, problem, x):
        self.inner.validate(problem, x)

    def candidate(self, problem, state):
        return self.inner.candidate(problem, state)

    def restart(self, problem, state, verdict):
        return self.inner.restart(problem, state, verdict)


@pytest.mark.slow
def test_a_users_solver_has_the_interface_of_ours():
    loss, g = losses.least_squares(*regression()), PENALTIES["fused"][0]
    solve = lambda solver, **more: minimize(loss, np.zeros(8), prox=g, solver=solver, **more)
    ours, wrapped = solve(solvers.admm()), solve(Wrapped(solvers.admm()))
    assert wrapped.converged and wrapped.num_steps == ours.num_steps
    assert_allclose(np.hstack(wrapped.multipliers), np.hstack(ours.multipliers), atol=1e-9)
    assert solve(Wrapped(solvers.admm()), state=wrapped.state).num_steps <= 2
    with pytest.raises(ValueError, match="gradient_descent cannot take"):
        solve(Wrapped(solvers.gradient_descent()))


class Boast(NamedTuple):
    x: jax.Array
    residual: jax.Array
    status: jax.Array


class Boastful:
    """Claims success at every step, and has a helper that only shares its name with a method."""

    def __init__(self, size):
        self.size = size

    def restart(self, x):
        return Boast(x, jnp.zeros(()), jnp.int32(Status.CONVERGED))

    def init(self, problem, x0):
        return self.restart(x0)

    def step(self, problem, state):
        return self.restart(state.x - self.size * problem.grad(state.x))


@pytest.mark.filterwarnings("ignore::jaxprox.ConvergenceWarning")
def test_a_solver_cannot_pass_its_own_verdict():
    solve = lambda size: minimize(distance, np.zeros(3), args=(B,), solver=Boastful(size))
    assert solve(1e-30).status == Status.STALLED
    assert solve(0.1).converged
    assert_allclose(solve(0.1).x, B, rtol=1e-8)
