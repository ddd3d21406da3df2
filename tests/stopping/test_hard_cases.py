"""Small problems on which a stopping test is easily fooled, or a solver easily stalls."""

import functools
import re
import warnings

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

from jaxprox import (
    ConvergenceWarning,
    Problem,
    Status,
    losses,
    minimize,
    projections,
    prox,
    solvers,
)
from tests.stopping import planted

pytestmark = [
    pytest.mark.optimised,
    pytest.mark.filterwarnings("ignore::jaxprox.ConvergenceWarning"),
]
ACCURACY = {np.float64: 1e-7, np.float32: 1e-3}
TIGHT = {"ftol": 1e-14, "xtol": 1e-14, "gtol": 1e-14}


def assert_right(result, expected):
    assert result.converged
    assert_right_if_converged(result, expected)


def assert_right_if_converged(result, expected):
    if result.converged:
        accuracy = ACCURACY[result.x.dtype.type]
        assert_allclose(result.x, expected, rtol=accuracy, atol=accuracy)


# False verdicts


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "power"), [(np.float32, 1), (np.float64, 2)])
def test_entries_of_a_row_that_are_almost_0(dtype, power):
    f = losses.quadratic(np.eye(3, dtype=dtype), dtype([1, -3, -1]))
    dust = np.cos(np.pi / 2) ** power
    rows = dtype([[-2, 0, dust], [-1, -2, dust], [-1, 0, 0]])
    g = projections.box(-1.0, 1.0) + projections.polyhedron(rows, dtype([0.5, 1, 1]))
    # The nearest point of the box is `[−1, 1, 1]`, and only the first row cuts it off.
    assert_right(minimize(f, np.zeros(3, dtype), prox=g), [-0.25, 1, 1])


@pytest.mark.slow
def test_an_unused_slack_with_a_heavy_cost():
    """A state `p = 1.5 + u`, whose limit of 1 is softened by `e`."""
    f = losses.quadratic(np.diag(np.float32([1, 1, 0])), np.float32([0, 0, 1e6]))
    g = (
        projections.affine_set(np.float32([[1, -1, 0]]), np.float32([1.5]))
        + projections.polyhedron(np.float32([[1, 0, -1], [-1, 0, -1]]), np.float32([1, 1]))
        + projections.box(np.float32([-np.inf, -1, 0]), np.float32([np.inf, 1, np.inf]))
    )
    assert_right(minimize(f, np.zeros(3, np.float32), prox=g), [0.75, -0.75, 0])


def test_a_row_that_does_not_bind_joins_a_huge_entry_to_small_ones():
    rows, limits = np.float32([[1, 0, 0], [0, 1, 1], [1, 1, 1]]), np.float32([1e7, 4, 1e8])
    f = losses.quadratic(np.zeros((3, 3), np.float32), np.float32([-2, -3, -1]))
    g = projections.polyhedron(rows, limits) + projections.non_negative()
    assert_right(minimize(f, np.zeros(3, np.float32), prox=g), [1e7, 4, 0])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("dtype", "size", "weight", "offset", "tol"),
    [(np.float32, 500, 20.0, 300, None), (np.float64, 5000, 2000.0, 1e4, 1e-6)],
)
def test_a_trend_filter_far_from_0(dtype, size, weight, offset, tol):
    line = np.interp(np.linspace(0, 1, size), [0, 0.3, 0.6, 1], [0, 2, 0.5, 1.5])
    y = dtype(offset + line + 0.3 * np.random.default_rng(0).normal(size=size))
    g = prox.compose(prox.l1(weight), lambda x: jnp.diff(x, 2))
    result = minimize(lambda x: jnp.sum((x - y) ** 2) / 2, y, prox=g, tol=tol)

    centred, v = np.float64(y) - offset, cp.Variable(size)
    objective = cp.sum_squares(v - centred) / 2 + weight * cp.norm1(cp.diff(v, 2))
    least = cp.Problem(cp.Minimize(objective)).solve(cp.CLARABEL)
    x = np.float64(result.x) - offset
    found = np.sum((x - centred) ** 2) / 2 + weight * np.abs(np.diff(x, 2)).sum()
    # An error of one spacing in each entry bends the line by up to four.
    rounding = 4 * weight * size * np.spacing(dtype(offset))
    assert not result.converged or found <= 1.01 * least + rounding, (found, least)


def tilted_squares(x, A, b, c):
    return jnp.sum((A @ x - b) ** 2) / 2 + c @ x


def test_a_valley_that_falls_faster_than_the_penalty_rises_diverges():
    """Along `(−1, 1)` the loss falls by 2 and the penalty rises by 1."""
    args = np.float32([[3, 3]]), np.float32([3]), np.float32([1, -1])
    result = minimize(tilted_squares, np.zeros(2, np.float32), args=args, prox=prox.l1(0.5))
    assert result.status == Status.DIVERGED


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ACCURACY)
def test_equal_columns_with_unequal_costs_never_converge(dtype):
    rng = np.random.default_rng(0)
    A, b = rng.normal(size=(20, 12, 5)), rng.normal(size=(20, 12))
    A[..., 1] = A[..., 0]
    c, x0, g = dtype([1, -1, 0, 0, 0]), np.zeros(5, dtype), prox.l1(0.5)
    solve = lambda A, b: minimize(tilted_squares, x0, args=(A, b, c), prox=g, max_steps=100)
    assert jax.jit(jax.vmap(solve))(dtype(A), dtype(b)).converged.sum() == 0


@pytest.mark.parametrize("dtype", ACCURACY)
def test_a_stretched_exponential_whose_gradient_is_nan_at_time_0(dtype):
    t = np.linspace(0, 8, 17, dtype=dtype)
    y = 3 * np.exp(-((t / 2) ** 0.7))
    loss = losses.residuals(lambda p: p[0] * jnp.exp(-((t / p[1]) ** p[2])) - y)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ConvergenceWarning)
        result = minimize(loss, dtype([2, 1, 1]))
    assert_right_if_converged(result, [3, 2, 0.7])
    if not np.allclose(result.x, [3, 2, 0.7], rtol=ACCURACY[dtype]):
        said = [str(w.message) for w in caught if w.category is ConvergenceWarning]
        assert any(re.search("gradient.*NaN", message) for message in said), said


@pytest.mark.slow
@pytest.mark.parametrize(
    ("dtype", "centre", "width"), [(np.float64, 1.7e9, 3.0), (np.float32, 1550.0, 0.02)]
)
def test_a_narrow_peak_far_from_0(dtype, centre, width):
    peak = lambda p, t: p[0] / (1 + ((t - p[1]) / p[2]) ** 2) + p[3]
    rng, count = np.random.default_rng(0), 16
    t = dtype(centre + width * np.linspace(-5, 5, 61))
    near = np.float64(t) - centre
    Y = dtype(peak([2, 0, width, 0.5], near) + 0.01 * rng.normal(size=(count, 61)))
    starts = [2, 0, width, 0.5] + rng.uniform(-0.4, 0.4, (count, 4)) * [2, width, width, 0.5]
    solve = lambda y, p: minimize(losses.residuals(lambda p: peak(p, t) - y), p, max_steps=200)
    result = jax.jit(jax.vmap(solve))(Y, dtype(starts + [0, centre, 0, 0]))

    fits, ratios = np.float64(result.x) - [0, centre, 0, 0], []
    for y, p in zip(Y, fits, strict=True):
        misfit = lambda p, y=y: peak(p, near) - y
        best = scipy.optimize.least_squares(misfit, [2, 0, width, 0.5], **TIGHT)
        # The centre cannot be held more finely than its spacing.
        step = np.array([0, np.spacing(dtype(centre)), 0, 0])
        ratios.append(np.sum(misfit(p) ** 2) / np.sum(misfit(best.x + step) ** 2))
    assert (np.array(ratios)[result.converged] <= 1 + ACCURACY[dtype] * 10).all(), ratios
    assert dtype is np.float32 or result.converged.all()


@pytest.mark.slow
def test_two_decays_under_linear_constraints():
    """The amplitudes sum to at most 4, and the first rate is the slower."""
    t, truth, rng = np.linspace(0, 5, 40), np.array([2, 0.5, 1.5, 3]), np.random.default_rng(0)
    decays = lambda p, xp: p[0] * xp.exp(-p[1] * t) + p[2] * xp.exp(-p[3] * t)
    y = decays(truth, np) + 0.01 * rng.normal(size=len(t))
    rows, limits = np.array([[1.0, 0, 1, 0], [0, 1, 0, -1]]), np.array([4.0, 0])
    g = projections.polyhedron(rows, limits) + projections.non_negative()
    solve = lambda p: minimize(
        losses.residuals(lambda p: decays(p, jnp) - y), p, prox=g, max_steps=200
    )
    result = jax.jit(jax.vmap(solve))(truth * 2 ** rng.uniform(-1, 1, (50, 4)))

    cost = lambda p: np.sum((decays(p, np) - y) ** 2) / 2
    within = scipy.optimize.LinearConstraint(rows, ub=limits)
    options = {"method": "SLSQP", "bounds": [(0, None)] * 4, "constraints": within, "tol": 1e-14}
    assert result.converged.all()
    for p in np.asarray(result.x):
        assert scipy.optimize.minimize(cost, p, **options).fun >= cost(p) * (1 - 1e-6), p
        # A decay that is over by the second sample has a plateau in its rate.
        assert np.exp(-p[[1, 3]] * t[1]).min() > 1e-8, p


@pytest.mark.slow
def test_a_path_around_a_disc_does_not_end_on_the_saddle_of_the_straight_line():
    ends = np.float32([[-2, 0], [2, 0]])
    legs = lambda x, xp=jnp: xp.sum(xp.diff(xp.vstack([ends[0], x, ends[1]]), axis=0) ** 2)
    outside = projections.constraint(lambda x: jnp.sum(x**2, axis=1), lower=2.25)
    result = minimize(legs, np.float32([[-2 / 3, 0], [2 / 3, 0]]), prox=outside)
    # At `(∓1.5c, 1.5s)` the sum is `12.5 − 12c + 9c²`, which is least at `c = 2/3`.
    assert not result.converged or legs(np.float64(result.x), np) == pytest.approx(8.5, rel=1e-4)


@pytest.mark.slow
def test_a_gaussian_process_likelihood_that_rounding_makes_noisy():
    t, rng = np.linspace(0, 5, 25, dtype=np.float32), np.random.default_rng(0)
    Y = np.float32(np.sin(t) + 0.003 * rng.normal(size=(16, 25)))

    def surprise(p, y, xp=jnp):
        height, length, noise = xp.exp(p)
        K = height**2 * xp.exp(-(((t[:, None] - t) / length) ** 2) / 2)
        L = xp.linalg.cholesky(K + noise**2 * xp.eye(25, dtype=p.dtype))
        return xp.sum(xp.linalg.solve(L, y) ** 2) / 2 + xp.sum(xp.log(xp.diag(L)))

    solve = lambda y: minimize(surprise, np.float32([0, 0, -2]), args=(y,), max_steps=200)
    result = jax.lax.map(solve, Y)  # under `vmap`, batched LAPACK calls can deadlock
    for y, p in zip(Y[result.converged], np.float64(result.x)[result.converged], strict=True):
        options = {"method": "Nelder-Mead", "options": {"xatol": 1e-5, "fatol": 1e-8}}
        best = scipy.optimize.minimize(surprise, p, args=(np.float64(y), np), **options).x
        # Where rounding limits, half the digits of `tol` are promised.
        assert_allclose(p, best, atol=5e-6**0.5 * np.abs(best).max(), rtol=0)


def test_an_entry_that_has_yet_to_reach_its_bound_is_no_rounding_error():
    """The bound is 3e-4 of the entry away, which would pass if only rounding were in the way."""
    f = lambda x: 1e3 * x[0] + (x[1] - 1) ** 2
    g = projections.box(np.float32([1000, -np.inf]))
    assert not minimize(f, np.float32([1000.3, 1]), prox=g, max_steps=0).converged
    assert minimize(f, np.float32([1000, 1]), prox=g, max_steps=0).converged


class Forwarding:
    def init(self, problem, x0):
        return solvers.fista().init(problem, x0)

    def step(self, problem, state):
        return solvers.fista().step(problem, state)


def test_the_residual_of_an_own_solver_is_no_verdict():
    f = lambda x: 1e8 * (x[0] - 1) ** 2 + (x[1] - 5) ** 2
    assert_right_if_converged(minimize(f, np.zeros(2, np.float32), solver=Forwarding()), [1, 5])


# Solvers and steps


@pytest.mark.parametrize("name", ["gradient_descent", "proximal_gradient", "fista"])
def test_a_step_takes_the_gradient_of_the_problem_that_it_is_given(name):
    problem = lambda b: Problem(lambda x: (x - b) ** 2 / 2)
    solver = getattr(solvers, name)(1.0)
    state, visited = solver.init(problem(0.0), jnp.zeros(())), []
    for b in (1.0, 2.0, 3.0, 4.0):
        state = solver.step(problem(b), state)
        visited.append(state.x)
    assert_allclose(visited, [1, 2, 3, 4])


def test_lbfgs_learns_the_units_in_an_own_loop():
    rng, units = np.random.default_rng(0), np.geomspace(1e-3, 1e3, 200)
    A, b = rng.normal(size=(400, 200)), rng.normal(size=400)
    problem, solver = Problem(losses.least_squares(A * units, b)), solvers.lbfgs()
    state = solver.init(problem, jnp.zeros(200))
    state = jax.lax.fori_loop(0, 250, lambda _, state: solver.step(problem, state), state)
    assert_allclose(state.x * units, np.linalg.lstsq(A, b)[0], atol=1e-7, rtol=0)


def test_a_start_that_is_almost_0_is_as_good_as_0():
    t = np.linspace(0, 4, 30)
    y = 3 * np.exp(-1.3 * t) + 0.5
    loss = losses.residuals(lambda p: p[0] * jnp.exp(-p[1] * t) + p[2] - y)
    for amplitude in (0, 1e-16):
        result = minimize(loss, np.array([amplitude, 1.0, 0.0]))
        assert result.converged, amplitude
        assert_allclose(result.x, [3, 1.3, 0.5], rtol=1e-7)


def test_poisson_means_of_many_sizes_above_a_tiny_bound():
    counts = np.float32(np.random.default_rng(0).poisson(np.geomspace(0.1, 1000, 101)))
    f = lambda x: jnp.sum(x - counts * jnp.log(x))
    result = minimize(f, np.ones(101, np.float32), prox=projections.box(1e-10))
    assert_allclose(result.x, np.maximum(counts, 1e-10), rtol=1e-4)
    assert result.converged


@pytest.mark.slow
def test_matrix_completion_converges_despite_the_rounding_of_its_svd():
    rng = np.random.default_rng(1)
    full = np.float32(rng.normal(size=(200, 5)) @ rng.normal(size=(5, 200)))
    seen = np.float32(rng.random((200, 200)) < 0.3)
    f = lambda X: jnp.sum(seen * (X - full) ** 2) / 2
    result = minimize(f, np.zeros_like(full), prox=prox.nuclear(2.0))
    assert result.converged
    # The solutions are the fixed points of a proximal gradient step.
    X = np.float64(result.x)
    U, s, Vt = np.linalg.svd(X - seen * (X - full))
    assert_allclose(X, U * np.maximum(s - 2, 0) @ Vt, atol=1e-3, rtol=0)


@pytest.mark.slow
def test_slow_progress_inside_a_ball_is_no_walk_down_a_tail():
    case = planted.draw("ball", np.float32, 48, 91)
    assert jax.jit(planted.solve, static_argnums=0)("ball", case.data)[1] != Status.DIVERGED


@pytest.mark.slow
def test_an_early_guess_at_the_active_set_does_not_pass_beside_huge_terms():
    """From a long hunt: a violated row or a ray is within `tol` of the terms of a shift."""
    solve = jax.jit(lambda d: jax.lax.map(functools.partial(planted.solve, "interior_point"), d))
    draws = [(10, 118), (30, 6), (48, 102), (54, 54), (66, 29), (75, 45), (83, 45), (91, 79)]
    cases = [planted.draw("interior_point", np.float64, *draw) for draw in draws]
    data = jax.tree.map(lambda *parts: np.stack(parts), *(case.data for case in cases))
    for case, x, status in zip(cases, *solve(data), strict=True):
        is_right = "ray" not in case.changes and (abs(x - case.solution) <= case.allowed).all()
        assert is_right or status != Status.CONVERGED, case.changes
        assert status == Status.CONVERGED or case.changes != ["shift"]


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "index"), [(49, 96), (66, 82), (98, 26)])
def test_a_ray_beside_curved_constraints_is_neither_converged_nor_infeasible(seed, index):
    """From a long hunt: `x` runs out to 1e20, where the constraints' curvature is rounding."""
    case = planted.draw("augmented_lagrangian", np.float64, seed, index)
    status = jax.jit(planted.solve, static_argnums=0)("augmented_lagrangian", case.data)[1]
    assert "ray" in case.changes and status not in (Status.CONVERGED, Status.INFEASIBLE)


@pytest.mark.slow
def test_a_ray_whose_slope_is_lost_beside_growing_multipliers_is_not_converged():
    solve = jax.jit(planted.solve, static_argnums=0)
    for draw in [(41, 94), (64, 108)]:
        case = planted.draw("augmented_lagrangian", np.float32, *draw)
        status = solve("augmented_lagrangian", case.data)[1]
        assert "ray" in case.changes and status not in (Status.CONVERGED, Status.INFEASIBLE)


@pytest.mark.slow
def test_a_violated_row_is_judged_at_its_bound_whatever_the_sign_of_its_multiplier():
    case = planted.draw("primal_dual", np.float64, 30, 46)
    status = jax.jit(planted.solve, static_argnums=0)("primal_dual", case.data)[1]
    assert "contradiction" in case.changes and status != Status.CONVERGED


@pytest.mark.slow
def test_a_line_search_that_stops_far_out_on_a_ray_is_not_converged():
    """It stops at 1e42, where two entries of 1e20 bend the line and are lost in its rounding."""
    case = planted.draw("lbfgs", np.float64, seed=44, index=59)
    assert "ray" in case.changes
    _, status = jax.jit(lambda data: planted.solve("lbfgs", data))(case.data)
    assert status != Status.CONVERGED
