"""The splitting methods reach the same verdict and answer in any units."""

import functools

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxprox import Status, losses, minimize, projections, prox, solvers

pytestmark = pytest.mark.filterwarnings("ignore::jaxprox.ConvergenceWarning")
ACCURACY = {np.float64: 1e-7, np.float32: 1e-4}
SOLVERS = ["admm", "primal_dual"]
INF = np.inf


def solve_qp(solver, Q, b, A, lower, upper):
    g = prox.compose(projections.box(lower, upper), A)
    return minimize(losses.quadratic(Q, b), jnp.zeros_like(b), prox=g, solver=solver)


@functools.cache
def batched(name):
    return jax.jit(jax.vmap(functools.partial(solve_qp, getattr(solvers, name)())))


def stack(problems, dtype):
    return [np.array(part, dtype) for part in zip(*problems, strict=True)]


@pytest.mark.parametrize("dtype", ACCURACY)
@pytest.mark.parametrize("name", SOLVERS)
def test_a_large_entry_or_row_hides_no_other(name, dtype):
    steep, far = (1e7, 1e5) if dtype is np.float32 else (1e10, 1e9)
    eye, twice = np.eye(2), [[1, 0], [1, 0]]
    cases = [
        ((np.diag([steep, 1]), [-steep, -5], [[1, 1], [0, 0]], [-INF, -INF], [10, INF]), [1, 5]),
        ((eye, [-1, 0], np.diag([1e6, 1]), [-INF, 1], [5e6, INF]), [1, 1]),
        ((eye, [0, -far], twice, [-INF, 1], [0, INF]), None),
        ((eye, [0, 0], np.diag([1, 1e-6]), [-1, 1], [1, INF]), [0, 1e6]),
        ((eye, [0, 0], np.diag([1e6, 1]), [1e6, 1], [INF, INF]), [1, 1]),
        # A strong force on a bound, a bound at 0, a solution at 0, and a linear program.
        ((eye, [-1e4, -1e4], eye, [-INF, -INF], [1, INF]), [1, 1e4]),
        ((eye, [1, -1], eye, [0, 0], [INF, INF]), [0, 1]),
        ((eye, [1, 2], [[1, 1], [0, 1]], [0, 0], [INF, INF]), [0, 0]),
        ((0 * eye, [-2e6, -1], [[1e6, 1], [1, -1e-6]], [-INF, -INF], [3, -1e-6]), [1e-6, 2]),
    ]
    result = batched(name)(*stack([problem for problem, _ in cases], dtype))
    expected = [Status.INFEASIBLE if x is None else Status.CONVERGED for _, x in cases]
    assert result.status.tolist() == expected
    for found, (_, x) in zip(result.x, cases, strict=True):
        if x is not None:
            assert (abs(found - np.array(x)) <= ACCURACY[dtype] * np.where(x, np.abs(x), 1)).all()


def draw(rng, n, m):
    """A QP with a condition number of 10, whose solution is known from its optimality conditions."""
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
def rescaled_qps(count=64):
    rng = np.random.default_rng(0)
    drawn = [draw(rng, 6, 8)[0] for _ in range(count)]
    problems, columns = zip(*(rescale(rng, *problem) for problem in drawn), strict=True)
    return problems, np.array(columns), np.array([by_clarabel(*problem) for problem in drawn])


@pytest.mark.parametrize("dtype", ACCURACY)
@pytest.mark.parametrize("name", SOLVERS)
def test_units_change_neither_the_verdict_nor_the_answer(name, dtype):
    problems, columns, answers = rescaled_qps()
    result = batched(name)(*stack(problems, dtype))
    print(result.num_steps, result.status)
    assert result.converged.all()
    assert_allclose(result.x * columns, answers, atol=ACCURACY[dtype], rtol=0)
