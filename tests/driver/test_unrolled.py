"""An unrolled derivative is that of the steps that ran, so central differences must agree."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxprox import Problem, losses, minimize, models, projections, prox, solvers, steps

RNG = np.random.default_rng(0)
A, B, X0 = RNG.normal(size=(9, 5)) * [1, 2, 0.7, 1, 3], RNG.normal(size=9), RNG.normal(size=5)
D, SHIFT, PROBE = RNG.normal(size=(4, 5)), RNG.normal(size=(9, 5)), RNG.normal(size=5)


def squares(matrix, weight):
    return losses.least_squares(matrix, B)


def cosh(matrix, weight):
    return lambda x: jnp.sum(jnp.cosh((matrix @ x - B) / 3)) + weight * x @ x


def curve(matrix, weight):
    return losses.residuals(lambda x: jnp.append(jnp.sinh(matrix @ x / 3) - B, weight * x))


def nothing(matrix, weight):
    return None


def l1(matrix, weight):
    return prox.l1(weight)


def box(matrix, weight):
    return projections.box(-weight, 2 * weight)


def l1_in_a_box(matrix, weight):
    return l1(matrix, weight) + box(matrix, weight)


def fused(matrix, weight):
    return prox.compose(prox.l1(weight), D + matrix[:4] / 4) + projections.box(-1.0, 1.0)


def sets(matrix, weight):
    return projections.l2_ball(weight) + prox.compose(projections.box(0.2, 1.0), matrix[:2])


# The splitting methods tune their step after each ten.
CASES = {
    "default": (None, squares, l1, 16),
    "fista": (solvers.fista(), cosh, l1, 12),
    "nesterov": (solvers.gradient_descent(nesterov=True), cosh, nothing, 12),
    "heavy_ball": (solvers.gradient_descent(momentum=0.5), cosh, nothing, 8),
    "exact": (solvers.gradient_descent(steps.exact()), cosh, nothing, 4),
    "polyak": (solvers.gradient_descent(steps.polyak(9.0)), cosh, nothing, 4),
    "proximal_gradient": (solvers.proximal_gradient(steps.backtracking(50.0)), cosh, l1, 6),
    "barzilai_borwein": (solvers.projected_gradient(steps.barzilai_borwein()), squares, box, 5),
    "proximal_point": (solvers.proximal_point(0.1), squares, l1, 3),
    "subgradient": (solvers.subgradient(output="last"), squares, l1, 6),
    "min_norm": (solvers.subgradient(steps.exact(), min_norm=True), squares, l1_in_a_box, 7),
    "admm": (solvers.admm(), squares, fused, 24),
    "douglas_rachford": (solvers.douglas_rachford(), cosh, l1, 14),
    "primal_dual": (solvers.primal_dual(), cosh, fused, 24),
    "alternating_projections": (solvers.alternating_projections(), nothing, sets, 3),
    "proximal_newton": (solvers.proximal_newton(), cosh, l1_in_a_box, 2),
    "levenberg_marquardt": (solvers.levenberg_marquardt(), curve, nothing, 3),
}


def by_minimize(solver, f, g, x0, count):
    return minimize(f, x0, prox=g, solver=solver, tol=0, max_steps=count, diff="unroll").x


def by_scan(solver, f, g, x0, count):
    problem = Problem(f, g)
    step = lambda state, _: (solver.step(problem, state), None)
    return jax.lax.scan(step, solver.init(problem, x0), length=count)[0].x


def assert_matches_differences(fn, point, h=1e-6):
    both = jax.jit(jax.value_and_grad(fn))
    expected = [(both(point + e)[0] - both(point - e)[0]) / (2 * h) for e in h * np.eye(len(point))]
    assert np.abs(expected).max() > 1e-3
    assert_allclose(both(point)[1], expected, rtol=1e-5, atol=1e-7)


# `minimize` replays the same steps, and takes three times as long to compile.
RUNS = [(name, by_scan) for name in CASES if name != "default"]


@pytest.mark.slow
@pytest.mark.parametrize(("name", "run"), [("default", by_minimize), ("admm", by_minimize), *RUNS])
def test_in_the_weight_the_data_and_the_start(name, run):
    solver, f, g, count = CASES[name]

    def output(p):
        data = A + p[1] * SHIFT, 0.3 + p[0]
        return PROBE @ run(solver, f(*data), g(*data), X0 + p[2] * PROBE, count)

    assert_matches_differences(output, np.zeros(3))


@pytest.mark.parametrize(
    "solver",
    [
        solvers.fista(steps.backtracking(100.0)),
        solvers.gradient_descent(steps.backtracking(100.0), momentum=0.9),
        solvers.primal_dual(),
    ],
    ids=lambda solver: solver._name,
)
def test_a_trial_outside_the_domain_adds_no_nan(solver):
    def output(p):
        f = lambda x: jnp.sum(x - p[0] * jnp.sqrt(x))
        return by_scan(solver, f, None, p[1] * jnp.array([5.0, 9.0]), 12).sum()

    assert_matches_differences(output, np.ones(2))


@pytest.mark.parametrize(
    "solver",
    [solvers.fista(), solvers.proximal_gradient(steps.barzilai_borwein()), solvers.primal_dual()],
    ids=lambda solver: solver._name,
)
def test_long_after_convergence_it_is_the_derivative_of_the_solution(solver):
    def solve(weight, b):
        return by_scan(solver, losses.least_squares(A, b), prox.l1(weight), X0, 3000)

    targets = np.random.default_rng(1).normal(size=(8, 9))
    both = jax.jit(jax.vmap(lambda b: jax.jvp(lambda w: solve(w, b), (1.0,), (1.0,))))
    for x, slope in zip(*map(np.asarray, both(targets)), strict=True):
        used, expected = A[:, x != 0], np.zeros(5)
        expected[x != 0] = -np.linalg.solve(used.T @ used, np.sign(x[x != 0]))
        assert_allclose(slope, expected, atol=1e-8)


@pytest.mark.parametrize("name", ["lbfgs", "working_set", "interior_point", "augmented_lagrangian"])
def test_a_solver_that_cannot_be_unrolled_says_so_in_a_users_loop(name):
    solve = lambda w: by_scan(getattr(solvers, name)(), squares(A, w), prox.l1(w), X0, 2).sum()
    with pytest.raises(ValueError, match=f"solvers.{name} cannot be unrolled"):
        jax.eval_shape(jax.grad(solve), 0.3)


def test_a_curved_constraint_is_refused_with_a_way_out_that_works():
    def solve(bound, **options):
        g = projections.constraint(lambda x: x**2, upper=bound)
        return minimize(lambda x: -x, 1.0, prox=g, **options).x

    with pytest.raises(ValueError, match=r"projections\.constraint.*Leave `diff` out") as raised:
        solve(4.0, diff="unroll")
    assert "solvers." not in str(raised.value)
    assert jax.eval_shape(jax.grad(solve), 4.0).shape == ()


def test_an_svm_can_be_unrolled():
    """Both rows are inside the margin, so `1 − w + alpha·w²/2` is least at `1/alpha`."""
    options = {"fit_intercept": False, "diff": "unroll", "max_steps": 200}
    coef = lambda alpha: models.svm([[-1.0], [1.0]], [0, 1], alpha, **options).coef[0]
    assert_allclose(jax.jit(jax.value_and_grad(coef))(2.0), [1 / 2, -1 / 4], rtol=1e-6)


def test_only_a_derivative_that_is_used_is_refused():
    f = lambda b: lambda x: (x - b) ** 2 / 2
    solve = lambda b: by_scan(solvers.lbfgs(), f(b), None, 0.0, 5)
    assert_allclose(jax.grad(lambda b: b * jax.lax.stop_gradient(solve(b)))(3.0), 3.0)
    with pytest.raises(ValueError, match="cannot be unrolled"):
        jax.jit(jax.jacfwd(solve)).lower(3.0)


def test_a_line_search_that_moves_by_rounding_adds_no_nan():
    """The seventh step ends within rounding of a bound, and the eighth only closes that gap."""
    solver = CASES["min_norm"][0]
    solve = lambda w: by_scan(solver, squares(A, w), l1_in_a_box(A, w), X0, 8)
    x, slope = jax.jit(lambda w: jax.jvp(solve, (w,), (1.0,)))(0.3)
    assert np.isfinite(slope).all()
    assert_allclose([x[2], slope[2]], [-0.3, -1], rtol=1e-6)
