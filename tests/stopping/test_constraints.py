"""The splitting methods reach the same verdict and answer in any units."""

import functools

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxprox import Status, losses, minimize, projections, prox, solvers

pytestmark = [
    pytest.mark.optimised,
    pytest.mark.filterwarnings("ignore::jaxprox.ConvergenceWarning"),
]
ACCURACY = {np.float64: 1e-7, np.float32: 1e-4}
SOLVERS = ["admm", "primal_dual", "interior_point"]
INF = np.inf
N, M, BATCH = 6, 8, 64


def solve_qp(solver, Q, b, A, lower, upper):
    g = prox.compose(projections.box(lower, upper), A)
    return minimize(losses.quadratic(Q, b), jnp.zeros_like(b), prox=g, solver=solver)


@functools.cache
def batched(name):
    return jax.jit(jax.vmap(functools.partial(solve_qp, getattr(solvers, name)())))


def pad(Q, b, A, lower, upper):
    """With entries that are 0 at the solution and free rows, so that one program serves."""
    columns, rows = N - len(b), M - len(A)
    Q = np.pad(np.array(Q, float), (0, columns)) + np.diag(np.arange(N) >= len(b))
    bounds = (np.append(v, [end] * rows) for v, end in ((lower, -INF), (upper, INF)))
    return Q, np.pad(b, (0, columns)), np.pad(A, ((0, rows), (0, columns))), *bounds


def solve_all(name, problems, dtype):
    problems = [pad(*problem) for problem in problems]
    problems += problems[:1] * (BATCH - len(problems))
    return batched(name)(*(np.array(part, dtype) for part in zip(*problems, strict=True)))


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ACCURACY)
@pytest.mark.parametrize("name", SOLVERS)
def test_a_large_entry_or_row_hides_no_other(name, dtype):
    steep, far = (1e7, 1e5) if dtype is np.float32 else (1e10, 1e9)
    eye, twice = np.eye(2), [[1, 0], [1, 0]]
    cases = [
        ((np.diag([steep, 1]), [-steep, -5], [[1, 1]], [-INF], [10]), [1, 5]),
        ((eye, [-1, 0], np.diag([1e6, 1]), [-INF, 1], [5e6, INF]), [1, 1]),
        ((eye, [0, -far], twice, [-INF, 1], [0, INF]), Status.INFEASIBLE),
        ((eye, [0, 0], np.diag([1, 1e-6]), [-1, 1], [1, INF]), [0, 1e6]),
        ((eye, [0, 0], np.diag([1e6, 1]), [1e6, 1], [INF, INF]), [1, 1]),
        ((0 * eye, [-1, 0], [*eye, [1, -1]], [0, 0, -1], [INF, INF, 1]), Status.DIVERGED),
        # A strong force on a bound, a bound at 0, a solution at 0, and a linear program.
        ((eye, [-1e4, -1e4], eye, [-INF, -INF], [1, INF]), [1, 1e4]),
        ((eye, [1, -1], eye, [0, 0], [INF, INF]), [0, 1]),
        ((eye, [1, 2], [[1, 1], [0, 1]], [0, 0], [INF, INF]), [0, 0]),
        ((0 * eye, [-2e6, -1], [[1e6, 1], [1, -1e-6]], [-INF, -INF], [3, -1e-6]), [1e-6, 2]),
    ]
    result = solve_all(name, [problem for problem, _ in cases], dtype)
    for found, status, (_, x) in zip(result.x[:, :2], result.status, cases, strict=False):
        assert status == (x if isinstance(x, Status) else Status.CONVERGED), x
        if status == Status.CONVERGED:
            assert (abs(found - np.array(x)) <= ACCURACY[dtype] * np.where(x, np.abs(x), 1)).all()


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ACCURACY)
@pytest.mark.parametrize("name", SOLVERS)
def test_a_valley_that_falls_forever_is_no_solution(name, dtype):
    problems = [
        (np.diag([0, 1]), [-1, -1], [[0, 1]], [-5], [5]),
        ([[1, -1], [-1, 1]], [-1, -2], [[1, 0]], [0], [INF]),
        ([[1, -3], [-3, 9]], [-1, -2], [[1, 0]], [0], [INF]),
    ]
    # The curvature across the valley limits an explicit step, so it may not get far enough to tell.
    verdicts = {Status.DIVERGED, Status.MAX_STEPS} if name == "primal_dual" else {Status.DIVERGED}
    assert set(solve_all(name, problems, dtype).status.tolist()) <= verdicts


def draw(rng, n, m):
    """A QP with a condition number of 10, and the solution that it was built around."""
    basis = np.linalg.qr(rng.normal(size=(n, n)))[0]
    Q, x = basis * np.geomspace(1, 10, n) @ basis.T, rng.normal(size=n)
    A, active = rng.normal(size=(m, n)), rng.integers(0, n // 2 + 1)
    y = np.where(np.arange(m) < active, rng.choice([-1, 1], m) * rng.uniform(0.2, 2, m), 0)
    lower = A @ x - np.where(y < 0, 0, rng.choice([0.5, 2, INF], m))
    upper = A @ x + np.where(y > 0, 0, rng.choice([0.5, 2, INF], m))
    return (Q, -Q @ x - A.T @ y, A, lower, upper), x


def rescale(rng, Q, b, A, lower, upper):
    """The same QP in `x / columns`, with other units for the rows and the objective too."""
    columns, rows, cost = (10 ** rng.uniform(-6, 6, size) for size in (len(b), len(A), ()))
    Q, A = cost * columns[:, None] * Q * columns, rows[:, None] * A * columns
    return (Q, cost * columns * b, A, rows * lower, rows * upper), columns


def by_clarabel(Q, b, A, lower, upper):
    x, low, high = cp.Variable(len(b)), lower > -INF, upper < INF
    rows = [A[low] @ x >= lower[low], A[high] @ x <= upper[high]]
    problem = cp.Problem(cp.Minimize(cp.quad_form(x, Q) / 2 + b @ x), rows)
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12, tol_feas=1e-12)
    return x.value


@functools.cache
def rescaled_qps():
    rng = np.random.default_rng(0)
    drawn = [draw(rng, N, M)[0] for _ in range(BATCH)]
    problems, columns = zip(*(rescale(rng, *problem) for problem in drawn), strict=True)
    return problems, np.array(columns), np.array([by_clarabel(*problem) for problem in drawn])


@pytest.mark.parametrize("dtype", ACCURACY)
@pytest.mark.parametrize("name", SOLVERS)
def test_units_change_neither_the_verdict_nor_the_answer(name, dtype):
    problems, columns, answers = rescaled_qps()
    result = solve_all(name, problems, dtype)
    assert result.converged.all()
    assert_allclose(result.x * columns, answers, atol=ACCURACY[dtype], rtol=0)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["admm", None])
def test_the_gradient_of_an_ill_conditioned_solution_in_float32(name):
    turn = np.array([[0.6, -0.8], [0.8, 0.6]])
    Q, solver = np.float32(turn * [1, 1e-4] @ turn.T), name and getattr(solvers, name)()
    A, lower, upper = np.float32([[1, 1]]), np.float32([-10]), np.float32([10])
    total = lambda b: solve_qp(solver, Q, b, A, lower, upper).x.sum()
    slope = jax.jit(jax.grad(total))(-Q @ np.float32([1, 2]))
    assert_allclose(slope, -np.linalg.solve(np.float64(Q), [1, 1]), rtol=1e4 * np.finfo("f").eps)
