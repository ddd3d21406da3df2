"""`converged` means what it says, whatever the units."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

from jaxprox import ConvergenceWarning, Status, losses, minimize, projections, prox, solvers
from tests.problems import SOLUTION, B, distance, regression, squares

pytestmark = [
    pytest.mark.optimised,
    pytest.mark.filterwarnings("ignore::jaxprox.ConvergenceWarning"),
]
ACCURACY = {np.float64: 1e-7, np.float32: 1e-4}


@pytest.mark.parametrize("dtype", ACCURACY)
def test_scale_offset_and_units_do_not_matter(dtype):
    for scale, offset, unit in [(1e-6, 0, 1), (1e8, 0, 1), (1, 1e6, 1), (1, 0, 1e-8), (1, 0, 1e8)]:
        args = dtype(B * unit), dtype(scale), dtype(offset)
        result = minimize(distance, np.zeros(3, dtype), args=args, prox=prox.l1(scale * unit))
        assert result.converged
        assert_allclose(result.x, SOLUTION * unit, rtol=ACCURACY[dtype])


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ACCURACY)
@pytest.mark.parametrize("g", [None, projections.box(-100, 100)], ids=["free", "slack"])
def test_far_warm_and_zero_solutions(dtype, g):
    A, b = regression()
    best = np.linalg.lstsq(A, b)[0]
    solve = lambda x0, b: minimize(squares, dtype(x0), args=(dtype(A), dtype(b)), prox=g)
    far = solve(np.full(8, 1e7), b)
    assert far.converged and np.linalg.norm(far.x - best) <= ACCURACY[dtype] * np.linalg.norm(best)
    for start in (best, far.x):
        assert solve(start, b).num_steps <= 2
    for target in (0 * b, b - A @ best):  # the second leaves rounding in the gradient at 0
        result = solve(np.ones(8), target)
        assert result.converged and np.abs(result.x).max() <= ACCURACY[dtype]


@pytest.mark.parametrize("solver", [solvers.fista(), solvers.proximal_gradient()])
def test_backtracking_needs_no_lipschitz_constant(solver):
    def solve(x0, slope, weight):
        return minimize(growth, x0, args=(slope,), prox=prox.l1(weight), solver=solver)

    assert_allclose(solve(0.0, 100.0, 1.0).x, np.log(99), rtol=1e-8)
    for start in (20.0, 300.0, -1e6):
        result = solve(start, 1.0, 0.0)
        assert result.converged and abs(result.x) < 1e-8


def growth(x, slope):
    return jnp.exp(x) - slope * x


@pytest.mark.parametrize("solver", [solvers.fista(), solvers.proximal_gradient()])
def test_trials_outside_the_domain_are_survived(solver):
    c = np.array([1.0, 30.0, 0.2])
    result = minimize(
        lambda x: jnp.sum(c * x - jnp.log(x)), [50.0, 50.0, 50.0], solver=solver, max_steps=10**6
    )
    assert result.converged
    assert_allclose(result.x, 1 / c, rtol=1e-6)


def test_a_linear_loss_on_a_box():
    result = minimize(lambda x: -x[0], [1, 0], prox=projections.box(-1, 1))
    assert result.converged and result.num_steps <= 2
    assert_allclose(result.x, [1, 0])


def test_a_step_that_is_tiny_or_huge_is_no_evidence():
    def solve(x0, step):
        solver, C = solvers.proximal_gradient(step), projections.box(0, 1)
        return minimize(distance, x0, args=(0.3,), prox=C, solver=solver, max_steps=300).status

    assert solve(1.0, 1e-12) == Status.MAX_STEPS
    assert solve(1.0, 1e-20) == Status.STALLED
    assert solve(0.0, 1e12) != Status.CONVERGED


def test_a_steep_entry_does_not_hide_a_flat_one():
    f = lambda x: (x[0] + 1e9) ** 2 + 1e-3 * (x[1] - 1) ** 2 + (x[2] - 1) ** 2
    result = minimize(f, [0.0, 0.0, 0.0], prox=projections.non_negative())
    assert result.converged
    assert_allclose(result.x, [0, 1, 1], rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("f", "status"),
    [
        (lambda x: jnp.abs(x[0] - 1) + (x[1] - 2) ** 2, Status.STALLED),
        (lambda x: -x[0], Status.DIVERGED),
        (lambda x: jnp.log(x[0] - 1), Status.NON_FINITE),
    ],
)
def test_failures_have_their_own_status(f, status):
    assert minimize(f, [0.0, 0.0]).status == status


def test_a_steep_exponential_does_not_inflate_the_scale():
    f = lambda x: jnp.exp(x[0] - x[1]) + jnp.exp(x[1] - x[0]) + (x[0] / 1e5 - 2) ** 2
    assert minimize(f, [1e5, 1e5 + 1], solver=solvers.fista(), max_steps=0).residual > 1e-7


@pytest.mark.parametrize("solver", [None, solvers.proximal_newton()])
@pytest.mark.parametrize(("first", "slope"), [(2000, 2), (90, 0.1)])
def test_a_flat_valley_is_not_taken_for_the_minimum(solver, first, slope):
    years = np.arange(first, first + 21)
    A, y = np.float32([years**0, years]).T, np.float32(400 + slope * (years - first))
    result = minimize(losses.least_squares(A, y), np.zeros(2, np.float32), solver=solver)
    assert result.converged
    assert_allclose(result.x, [400 - slope * first, slope], rtol=1e-3)


def test_a_slack_constraint_does_not_hide_a_flat_entry():
    f = lambda x: jnp.sum(np.float32([1e6, 1]) * (x - 1) ** 2)
    result = minimize(f, np.zeros(2, np.float32), prox=projections.l2_ball(10.0))
    assert result.converged
    assert_allclose(result.x, 1, rtol=1e-4)


@pytest.mark.slow
def test_with_no_f_the_units_come_from_g():
    x0 = np.float32([3e4, -2e4])
    for g in (prox.l1(1e-9), prox.compose(prox.l1(1e-3), np.float32([[1, 1], [0, 1]]))):
        result = minimize(None, x0, prox=g)
        assert result.converged and np.abs(result.x).max() < 1
    g = prox.l1(1.0) + projections.hyperplane([1.0, 2.0], 2e9)
    assert_allclose(minimize(None, 0 * x0, prox=g).x / 1e9, [0, 1], atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("solver", [solvers.admm(), solvers.fista()])
def test_an_inexact_zero_from_a_start_at_zero(solver):
    g = prox.compose(prox.l1(10.0), [[1.0, 1.0], [0.0, 1.0]])
    result = minimize(losses.least_squares(np.eye(2), [1, 2]), [0, 0], prox=g, solver=solver)
    assert result.converged and np.abs(result.x).max() < 1e-9


def test_a_tolerance_below_rounding_stalls_early():
    A, b = map(np.float32, regression())
    result = minimize(squares, np.zeros(8, np.float32), args=(A, b), tol=1e-12)
    assert result.status == Status.STALLED and result.num_steps <= 1024


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ACCURACY)
@pytest.mark.parametrize("solver", [solvers.fista(), solvers.admm(), solvers.proximal_newton()])
def test_convergence_is_never_claimed_at_a_wrong_point(dtype, solver):
    """Bounded least squares over many scales, against SciPy's exact active-set method."""
    rng, count = np.random.default_rng(1), 60
    conditions = 10 ** rng.uniform(0, 4, count)
    problems, answers = [], []
    for k, condition in enumerate(conditions):
        A = np.linalg.qr(rng.normal(size=(12, 6)))[0] * np.geomspace(1, 1 / condition, 6)
        A = A @ np.linalg.qr(rng.normal(size=(6, 6)))[0] if k % 2 else A
        b = A @ rng.normal(size=6) + rng.normal(size=12) / condition / 10
        scale, unit = 10 ** rng.uniform(-4, 4, 2)
        x0 = unit * rng.normal(size=6) * 10 ** rng.uniform(-2, 3)
        problems.append((dtype(A * scale / unit), dtype(b * scale), dtype(x0)))
        A, b = np.float64(problems[-1][0]) * unit / scale, np.float64(problems[-1][1]) / scale
        answers.append(unit * scipy.optimize.nnls(A, b)[0])

    def solve(A, b, x0):
        return minimize(
            losses.least_squares(A, b), x0, prox=projections.non_negative(), solver=solver
        )

    result = jax.jit(jax.vmap(solve))(*map(np.stack, zip(*problems, strict=True)))
    errors = np.linalg.norm(result.x - np.array(answers), axis=1)
    # In least squares a residual bounds the error up to κ(A)²·(‖x‖ + ‖Ax − b‖/‖A‖).
    norm = np.linalg.norm
    rows = zip(problems, answers, strict=True)
    sizes = np.array([norm(x) + norm(A @ x - b) / norm(A, 2) for (A, b, _), x in rows])
    allowed = ACCURACY[dtype] / 10 * np.maximum(conditions**2, 10) * sizes
    assert (errors <= allowed)[result.converged].all()
    assert result.converged[conditions < 10].all()
    for (A, b, _), x, answer, claimed in zip(
        problems, result.x, answers, result.converged, strict=True
    ):
        value = lambda v: np.sum((np.float64(A) @ np.float64(v) - b) ** 2)  # noqa: B023
        assert not claimed or value(x) - value(answer) <= ACCURACY[dtype] * value(0 * answer)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("f", "options", "words", "remedy"),
    [
        (lambda x: jnp.sum(jnp.exp(-x)), {}, "no minimum.*bounds", {"prox": projections.box(0, 3)}),
        (
            lambda x: jnp.sum(jnp.cosh(regression(9, 2)[0] @ x - 1)),
            {"tol": 1e-30},
            "`tol` above",
            {"tol": 1e-9},
        ),
        (
            lambda x: 1e6 * (x[0] - x[1]) ** 2 + (x[1] - 5) ** 2,
            {"solver": solvers.proximal_gradient()},
            "MAX_STEPS.*solver=None",
            {"solver": None},
        ),
    ],
)
def test_a_warning_names_a_remedy_that_works(f, options, words, remedy):
    with pytest.warns(ConvergenceWarning, match=words):
        minimize(f, [1.0, 2.0], **options)
    assert minimize(f, [1.0, 2.0], **options | remedy).converged


@pytest.mark.slow
def test_entries_that_fall_to_0_long_after_the_others_have_settled():
    """A helical valley, whose minimum is on the jump of its angle."""

    def helix(x):
        turn = jnp.arctan2(x[1], x[0]) / (2 * np.pi) % 1
        return 100 * ((x[2] - 10 * turn) ** 2 + (jnp.hypot(x[0], x[1]) - 1) ** 2) + x[2] ** 2

    solve = jax.jit(lambda tol: minimize(helix, jnp.array([-1.0, 0, 0]), tol=tol, max_steps=60))
    assert solve(1e-9).converged
    assert solve(1e-9).value < 1e-20 and solve(0.0).value < 1e-20
