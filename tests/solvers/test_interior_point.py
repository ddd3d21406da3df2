"""The interior point method on degenerate programs, whose answers are known by construction."""

import functools

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

from jaxprox import Problem, Status, losses, minimize, prox, solvers
from jaxprox import projections as sets
from jaxprox.solvers._interior_point import suits
from tests.problems import by_cvxpy, central, regression
from tests.stopping.test_constraints import BATCH, INF, M, N, rescale, solve_all


def degenerate(rng, rank):
    """Sparse integer rows, some repeated, some equations, and some that hold with no force."""
    A = np.round(1.5 * rng.normal(size=(M, N))) * (rng.random((M, N)) < 0.6)
    A[1], A[3] = 2 * A[0], A[0] + A[2]
    root, x = np.round(rng.normal(size=(N, rank))), np.round(2 * rng.normal(size=N))
    y, room = rng.choice([-1, 0, 0, 2], M), rng.choice([0, 1, INF], (2, M))
    bounds = A @ x - np.where(y < 0, 0, room[0]), A @ x + np.where(y > 0, 0, room[1])
    return (root @ root.T, -root @ (root.T @ x) - A.T @ y, A, *bounds), x


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "accuracy"), [(np.float64, 1e-8), (np.float32, 1e-4)])
@pytest.mark.parametrize("rank", [0, 2, N])
def test_redundant_rows_and_a_singular_hessian(rank, dtype, accuracy, rng):
    problems, answers = zip(*(degenerate(rng, rank) for _ in range(BATCH)), strict=True)
    result = solve_all("interior_point", problems, dtype)
    assert result.converged.all() and result.num_steps.max() <= 30
    for (Q, b, A, lower, upper), x, z in zip(problems, answers, np.float64(result.x), strict=True):
        size = 1 + abs(b) @ abs(z) + abs(z) @ abs(Q) @ abs(z)
        assert abs(z @ (Q @ z / 2 + b) - x @ (Q @ x / 2 + b)) <= accuracy * size
        assert (abs(A @ z - np.clip(A @ z, lower, upper)) <= accuracy * (1 + abs(A) @ abs(z))).all()


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_conflicts_and_rays_in_any_units(dtype, rng):
    def conflict():
        A, x, weights = rng.normal(size=(M, N)), rng.normal(size=N), rng.integers(1, 4, 3)
        A[3], upper = -weights @ A[:3], A @ x + 1
        upper[3] = -weights @ upper[:3] - 0.1
        return np.eye(N), x, A, np.full(M, -INF), upper

    def ray():
        A, b, d = rng.normal(size=(M, N)), rng.normal(size=N), rng.normal(size=N)
        A *= -np.sign(A @ d)[:, None]
        return np.zeros((N, N)), -np.sign(b @ d) * b, A, np.full(M, -INF), rng.normal(size=M)

    problems = [rescale(rng, *kind())[0] for kind in (conflict, ray) for _ in range(BATCH // 2)]
    result = solve_all("interior_point", problems, dtype)
    assert (result.status == np.repeat([Status.INFEASIBLE, Status.DIVERGED], BATCH // 2)).all()
    assert (result.value[: BATCH // 2] == INF).all()


def test_a_concave_objective_ends_at_a_vertex_and_never_on_the_hilltop():
    hill = lambda slope: (-np.eye(2), slope, np.eye(2), [-1, -1], [1, 1])
    result = solve_all("interior_point", [hill([-0.1, 0.2]), hill([0, 0])], np.float64)
    assert result.converged.all()
    assert_allclose(abs(result.x[:, :2]), 1)  # each vertex is a local minimum


def test_bad_data_stays_with_its_problem():
    good = [np.eye(2), [-1.0, -1.0], [[1.0, 1.0]], [-INF], [1.0]]
    spoilt = [[*good[:i], np.nan * np.array(good[i]), *good[i + 1 :]] for i in range(5)]
    result = solve_all("interior_point", [good, *spoilt, [*good[:3], [2.0], [1.0]]], np.float64)
    assert result.status[:7].tolist() == [0, *[Status.NON_FINITE] * 5, Status.INFEASIBLE]
    assert_allclose(result.x[0, :2], 0.5)


@pytest.mark.slow
def test_kinks_on_a_pytree_with_exact_zeros_and_a_warm_start():
    A, b = regression()
    D = scipy.sparse.csr_array(np.diff(np.eye(8), axis=0))
    weights = np.array([0, INF, 3, 3, 3, 3, 3, 3])
    on_w = prox.l1(weights) + prox.compose(prox.pinball(2.0, 0.3), D) + sets.box(-0.3, 0.25)
    g = prox.tree({"w": on_w, "c": prox.squared_l2(2.0)})

    @jax.jit
    def solve(b, state=None):
        loss = losses.least_squares(lambda p: A @ p["w"] + p["c"], b)
        return minimize(loss, {"w": jnp.zeros(8), "c": 0.0}, prox=g, state=state)

    def reference(x):
        w, c = x[:8], x[8]
        kinks = 3 * cp.norm1(w[2:]) + 2 * cp.sum(cp.maximum(0.3 * (D @ w), -0.7 * (D @ w)))
        return cp.sum_squares(A @ w + c - b) / 2 + kinks + c**2, w[1] == 0, w >= -0.3, w <= 0.25

    result, (x, value) = solve(b), by_cvxpy(9, reference)
    assert_allclose(np.append(result.x["w"], result.x["c"]), x, atol=1e-7)
    assert_allclose(result.value, value, rtol=1e-8)
    for corner in (0, 0.25):
        assert ((result.x["w"] == corner) == (abs(x[:8] - corner) < 1e-6)).all()
    again = solve(1.001 * b, result.state)
    assert again.converged and again.num_steps == 1


@pytest.mark.slow
def test_an_objective_that_is_defined_only_inside_its_bounds():
    def solve(mean):  # the die of greatest entropy that has this mean
        faces = np.arange(1.0, 7.0)
        g = sets.simplex() + sets.hyperplane(faces, mean)
        result = minimize(lambda p: jnp.sum(p * jnp.log(p)), jnp.zeros(6), prox=g)
        return result.x, result.multipliers[1], result.converged

    p, price, converged = jax.jit(jax.vmap(solve))(jnp.array([4.5, 5.9]))
    assert converged.all()
    assert_allclose(p @ np.arange(1, 7), [4.5, 5.9], rtol=1e-9)
    assert_allclose(p, jax.nn.softmax(-price[:, None] * np.arange(6)), rtol=1e-7)


def test_derivatives_in_all_the_data_in_both_modes(rng):
    shapes = (4, 4), (4,), (1, 4), (1,), (5, 4), (5,), (4,)
    base, change = ([rng.normal(size=shape) for shape in shapes] for _ in range(2))

    def outputs(t):
        root, b, A, c, G, h, floor = (u + t * v for u, v in zip(base, change, strict=True))
        g = sets.affine_set(A, c / 9) + sets.polyhedron(G, h**2) + sets.box(-(floor**2))
        result = minimize(losses.quadratic(root @ root.T, 9 * b), jnp.zeros(4), prox=g)
        return jnp.hstack([result.x, result.value, *result.multipliers])

    @jax.jit
    @jax.vmap
    def all_three(t):
        value, forward = jax.linearize(outputs, t)
        pull = jax.linear_transpose(forward, t)
        return value, forward(1.0), jax.vmap(pull)(jnp.eye(len(value)))[0]

    at = np.array([0.0, 0.2])
    values, forward, backward = all_three(at)
    assert np.count_nonzero(values[:, 6:]) >= 4  # inequalities bind
    assert_allclose(forward, central(lambda t: all_three(at + t)[0], 0.0), rtol=1e-5, atol=1e-6)
    assert_allclose(backward, forward, rtol=1e-8, atol=1e-10)


def test_what_it_is_chosen_for_and_what_it_refuses():
    loss, rows = losses.quadratic(lambda x: x), lambda n: prox.compose(sets.box(0.0), jnp.diff)
    chosen = lambda g, n=4: suits(Problem(loss, g), jnp.zeros(n))
    assert chosen(rows(4)) and chosen(sets.polyhedron(np.eye(4), 1.0))
    running_sums = prox.compose(sets.box(0.0), jnp.cumsum)
    assert chosen(rows(3000), 3000) and not chosen(running_sums, 3000)
    assert not chosen(sets.simplex())
    assert not chosen(rows(4) + sets.l2_ball(1.0))
    solve = functools.partial(minimize, loss, solver=solvers.interior_point())
    with pytest.raises(ValueError, match="interior_point cannot take l2_ball.*admm"):
        solve(np.zeros(4), prox=sets.l2_ball(1.0))
    with pytest.raises(ValueError, match="GiB.*primal_dual"):
        solve(np.zeros(50_000), prox=running_sums)


def test_a_gentle_ray_in_float32_is_not_taken_for_level(rng):
    def ray():
        d, root = np.append(rng.integers(-2, 3, N - 1), 1), rng.integers(-3, 4, (N - 2, N))
        root[:, -1] -= root @ d
        A, b = rng.normal(size=(M, N)), rng.normal(size=N)
        b -= d * (b @ d + 3e-3 * abs(b) @ abs(d)) / (d @ d)
        return root.T @ root, b, -np.sign(A @ d)[:, None] * A, np.full(M, -INF), rng.normal(size=M)

    batches = ([ray() for _ in range(BATCH)] for _ in range(40))
    status = np.array([solve_all("interior_point", ps, np.float32).status for ps in batches])
    assert Status.CONVERGED not in status and np.mean(status == Status.DIVERGED) > 0.99
