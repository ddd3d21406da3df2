"""The interior point method on sparse data, and on many unknowns with few rows."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp
from jax.experimental import sparse as jsparse
from numpy.testing import assert_allclose

from jaxprox import Problem, Status, losses, minimize, prox
from jaxprox import projections as sets
from jaxprox._jax import host
from jaxprox._jax.sparsity import jacobian_pattern
from jaxprox.linalg import ldl
from jaxprox.solvers._interior_point import fills_in, suits
from jaxprox.solvers._interior_point.statement import Layout, Statement

N, M = 700, 400
INF = np.inf


def banded(rng, rows, columns):
    """Three integer entries in each row, near the diagonal."""
    i = np.repeat(np.arange(rows), 3)
    j = (i * columns // rows + np.tile([0, 1, 5], rows)) % columns
    return sp.coo_array((rng.choice([-2.0, -1, 1, 3], len(i)), (i, j)), (rows, columns))


def planted(rng, A):
    """Like a QP made from an LP: most of `Q` is 0, and many bounds hold with no force."""
    x = rng.integers(0, 4, N) * (rng.random(N) < 0.6)
    y, z = rng.choice([-1.0, 0, 0, 2], M), -rng.integers(0, 3, N) * (x == 0)
    room = rng.choice([0, 1, INF], (2, M))
    lower, upper = A @ x - np.where(y < 0, 0, room[0]), A @ x + np.where(y > 0, 0, room[1])
    curvature = 1.0 * (rng.random(N) < 0.1)
    return (curvature, -curvature * x - A.T @ y - z, lower, upper), x


def with_redundant_rows(rng):
    A = banded(rng, M - 40, N).tocsr()
    return sp.vstack([A, 2 * A[:20], A[20:40] + A[21:41]]).tocoo()


def solve_qp(A, curvature, cost, lower, upper):
    Q = jsparse.BCOO((curvature, jnp.tile(jnp.arange(N)[:, None], 2)), shape=(N, N))
    g = sets.non_negative() + prox.compose(sets.box(lower, upper), A)
    return minimize(losses.quadratic(Q, cost), jnp.zeros(N), prox=g)


@pytest.mark.slow
def test_a_batch_with_many_solutions_redundant_rows_and_each_way_to_fail(rng):
    A = with_redundant_rows(rng)
    problems, answers = map(list, zip(*(planted(rng, A) for _ in range(40)), strict=True))
    curvature, cost, lower, upper = problems[0]
    at = lambda index, value, v: np.where(np.arange(len(v)) == index, value, v)
    problems += [
        (curvature, cost, at(M - 40, 3, at(0, 1, lower)), at(M - 40, 3, at(0, 1, upper))),
        (0 * curvature, at(0, -1, 0 * cost), np.full(M, -INF), np.full(M, INF)),
        (curvature, at(3, np.nan, cost), lower, upper),
    ]
    batch = jax.jit(jax.vmap(solve_qp, (None, 0, 0, 0, 0)))
    result = batch(jsparse.BCOO.from_scipy_sparse(A), *map(np.stack, zip(*problems, strict=True)))
    failures = [Status.INFEASIBLE, Status.DIVERGED, Status.NON_FINITE]
    assert result.status.tolist() == [Status.CONVERGED] * 40 + failures
    # Left to the central path, a row that binds with no force takes 30 steps or more to settle.
    assert result.num_steps[:40].max() <= 25
    found = zip(
        problems, answers, np.array(result.x), *map(np.array, result.multipliers), strict=False
    )
    for (curvature, cost, lower, upper), best, x, z, y in found:
        assert_allclose(x @ (curvature * x / 2 + cost), best @ (curvature * best / 2 + cost), 1e-10)
        assert_allclose(A @ x, np.clip(A @ x, lower, upper), atol=1e-10)
        terms = 1 + abs(A.T) @ abs(y)
        assert (abs(curvature * x + cost + A.T @ y + z) <= 1e-9 * terms).all()
        assert (x >= 0).all() and (z[x > 0] == 0).all()


@pytest.mark.slow
def test_derivatives_through_a_sparse_regression_under_sparse_equations(rng):
    n = 3000
    A, B = banded(rng, n // 2, n), sp.vstack([banded(rng, n, n), sp.eye_array(n)]).tocoo()
    b, target, weights = rng.normal(size=n // 2), rng.normal(size=2 * n), rng.normal(size=n)

    def output(b, values):
        matrix = jsparse.BCOO((values, np.c_[B.row, B.col]), shape=B.shape)
        loss = losses.least_squares(matrix, target)
        return weights @ minimize(loss, jnp.zeros(n), prox=sets.affine_set(A, b)).x

    value, (in_b, in_values) = jax.jit(jax.value_and_grad(output, (0, 1)))(b, B.data)
    solve = sp.linalg.splu(sp.block_array([[B.T @ B, A.T], [A, None]], format="csc")).solve
    x, adjoint = solve(np.append(B.T @ target, b))[:n], solve(np.append(weights, 0 * b))
    u = adjoint[:n]
    assert_allclose(value, weights @ x, rtol=1e-9)
    assert_allclose(in_b, adjoint[n:], atol=1e-8)
    assert_allclose(
        in_values, (target - B @ x)[B.row] * u[B.col] - (B @ u)[B.row] * x[B.col], atol=1e-8
    )


def test_large_sparse_equations_still_project(rng):
    A, x = sp.eye_array(1500, 3000) + sp.eye_array(1500, 3000, k=1500), rng.normal(size=3000)
    C = sets.affine_set(A, 1.0)
    assert_allclose(C(x), x - A.T @ (A @ x - 1) / 2, atol=1e-8)
    assert C.contains(C(x)) and not C.contains(x)


@pytest.mark.slow
@pytest.mark.parametrize(("weight", "as_matrix"), [(50, True), (2000, True), (50, False)])
def test_a_trend_filter_on_5000_points(weight, as_matrix, rng):
    n = 5000
    y = np.interp(np.linspace(0, 1, n), [0, 0.3, 0.6, 1], [0, 2, 0.5, 1.5]) + 0.3 * rng.normal(
        size=n
    )
    D = sp.diags_array([1.0, -2, 1], offsets=[0, 1, 2], shape=(n - 2, n))
    g = prox.compose(prox.l1(weight), D if as_matrix else lambda x: jnp.diff(x, 2))
    result = minimize(lambda x: jnp.sum((x - y) ** 2) / 2, y, prox=g)
    v = cp.Variable(n)
    least = cp.Problem(cp.Minimize(cp.sum_squares(v - y) / 2 + weight * cp.norm1(D @ v)))
    assert_allclose(result.value, least.solve(cp.CLARABEL), rtol=1e-6)
    assert_allclose(result.x, v.value, atol=1e-3)


def transport(rng, n, dtype):
    a, b = (dtype(v / v.sum()) for v in rng.uniform(0.5, 1.5, (2, n)))
    sources, sinks = rng.random((2, n, 2))
    sums = prox.compose(sets.box(a, a), lambda P: P.sum(1))
    sums += prox.compose(sets.box(b, b), lambda P: P.sum(0))
    return a, b, dtype(np.sum((sources[:, None] - sinks) ** 2, axis=2)), sums


@pytest.mark.slow
@pytest.mark.parametrize(
    ("n", "dtype", "layout"),
    [(50, np.float64, Layout.DIAGONAL_HESSIAN), (100, np.float32, Layout.SPARSE)],
)
def test_entropic_transport_gives_sinkhorns_plan(n, dtype, layout, rng):
    a, b, C, sums = transport(rng, n, dtype)
    for blur in (1, 0.1, 0.01):
        g = prox.linear(C) + prox.neg_entropy(blur) + sums
        result = minimize(None, 0 * C, prox=g)
        K, v = np.exp(-np.float64(C) / blur), np.ones(n)
        for _ in range(5000):
            u = a / (K @ v)
            v = b / (u @ K)
        plan = u[:, None] * K * v
        assert_allclose(
            result.x, plan, atol={np.float64: 1e-9, np.float32: 1e-4}[dtype] * plan.max()
        )
    assert Statement(Problem(None, g), jnp.asarray(C)).layout is layout


def test_transport_without_entropy_gives_the_plan_of_the_linear_program(rng):
    a, b, C, sums = transport(rng, 100, np.float64)
    result = minimize(None, 0 * C, prox=prox.linear(C) + sets.non_negative() + sums)
    rows = sp.vstack([sp.kron(sp.eye(100), np.ones(100)), sp.kron(np.ones(100), sp.eye(100))])
    best = scipy.optimize.linprog(C.ravel(), A_eq=rows, b_eq=np.append(a, b))
    assert_allclose(result.x.ravel(), best.x, atol=1e-10)
    assert np.count_nonzero(result.x) == 199


@pytest.mark.slow
def test_an_indefinite_sparse_hessian_ends_at_a_local_minimum(rng):
    root = banded(rng, N, N)
    Q, cost, A = (root + root.T) / 2, rng.normal(size=N), banded(rng, 50, N).tocsr()
    g = sets.box(-1.0, 1.0) + prox.compose(sets.box(upper=1.0), A)
    result = minimize(losses.quadratic(Q, cost), np.zeros(N), prox=g)
    x, (z, y) = np.asarray(result.x), result.multipliers
    assert_allclose(Q @ x + cost + z + A.T @ y, 0, atol=1e-9)
    assert (y >= 0).all() and (z * x >= 0).all()
    moves = scipy.linalg.null_space(np.vstack([A.toarray()[y > 0], np.eye(N)[z != 0]]))
    assert np.linalg.eigvalsh(moves.T @ (Q @ moves)).min(initial=0) >= -1e-9


@pytest.mark.slow
def test_the_default_leaves_out_images_and_matrices_whose_factor_fills_in(rng):
    image, n = jnp.zeros((64, 64)), 20_000
    denoise = Problem(lambda x: jnp.sum(x**2), prox.total_variation(1.0) + sets.non_negative())
    assert not suits(denoise, image)
    under = lambda A: Problem(losses.quadratic(sp.eye_array(n)), prox.compose(sets.box(0.0), A))
    places = np.repeat(np.arange(n), 8), rng.integers(0, n, 8 * n)
    assert fills_in(under(sp.coo_array((np.ones(8 * n), places), (n, n))), jnp.zeros(n))
    grid = sum(sp.eye_array(n, k=k) for k in (-141, -1, 0, 1, 141))
    assert not fills_in(under(grid), jnp.zeros(n))


@pytest.mark.parametrize("in_place", [True, False])
def test_a_matrix_with_no_factor_gives_nan(in_place, monkeypatch):
    if not in_place:
        monkeypatch.setattr(host, "buffer_callback", None)
    places, b = (np.int32([1 + in_place]), np.int32([0])), np.ones(3)

    def solve(diagonal):
        return host.on_host(ldl.solve, b, *places, np.ones(1), diagonal, diagonal, b, b)

    assert np.isnan(solve(np.zeros(3))).all()
    matrix = sp.coo_array((np.ones(1), places), (3, 3)).toarray()
    diagonal = np.array([2.0, -1, -4])
    assert_allclose(solve(diagonal), np.linalg.solve(matrix + matrix.T + np.diag(diagonal), b))


@pytest.mark.parametrize(
    "fn",
    [
        lambda x: jnp.diff(x, 2),
        lambda x: x.reshape(3, 4).sum(0),
        lambda x: jnp.pad(jnp.exp(x[::2]) * x[1::2], 1)[::-1],
        lambda x: jnp.stack([x[:6], jnp.roll(x, 2)[6:]]).T.ravel(),
        jax.grad(lambda x: jnp.sum(jnp.cosh(x[1:] - x[:-1]))),
    ],
)
def test_the_pattern_of_a_jacobian(fn, rng):
    x = rng.normal(size=12)
    assert (jacobian_pattern(fn, x, 1000).toarray() == (jax.jacfwd(fn)(x) != 0)).all()
    assert jacobian_pattern(lambda x: fn(x - x.mean()), x, 100) is None
    assert jacobian_pattern(lambda x: fn(jnp.sort(x)), x, 1000) is None
