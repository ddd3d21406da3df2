"""Derivatives through a solve are right, or loudly not."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import sparse
from numpy.testing import assert_allclose, assert_array_equal

from jaxprox import losses, minimize, projections, prox, solvers, steps
from tests.problems import B, central, correlated, distance, regression, squares

pytestmark = pytest.mark.filterwarnings("ignore::jaxprox.ConvergenceWarning")
MODES = [jax.jacfwd, jax.jacrev]


def base(weight, b=B, **options):
    return minimize(distance, jnp.zeros_like(b), args=(b,), prox=prox.l1(weight), **options)


@pytest.mark.parametrize("mode", MODES)
def test_base_and_a_lasso(mode):
    assert_allclose(mode(lambda w: base(w).x)(1.0), [-1, 0, 1], atol=0)
    loss = losses.least_squares([[1, 1], [0, 1]], [3, -1])
    assert_allclose(mode(lambda w: minimize(loss, [0, 0], prox=prox.l1(w)).x)(1.0), [-1, 0], atol=0)


def test_closed_over_values_integers_and_aux():
    def solve(theta, index):
        f = lambda x: ((theta[index] * x - 6) ** 2 / 2, theta[index] * x)
        result = minimize(f, 0.0, prox=prox.l1(1.0), has_aux=True)
        return jnp.stack([result.x, result.aux])

    slopes = jax.jacrev(jax.jit(solve))(jnp.array([9.0, 2.0]), jnp.array(1))
    assert_allclose(slopes, [[0, -1.25], [0, 0.25]], rtol=1e-7)  # θx = 6 − 1/θ


@pytest.mark.slow
@pytest.mark.parametrize("outer", MODES)
@pytest.mark.parametrize("inner", MODES)
def test_second_derivatives(outer, inner):
    def solve(w):
        result = minimize(lambda x: (x - 4) ** 2 / 2, 0.0, prox=prox.squared_l2(w))
        return jnp.stack([result.x, result.value])

    # x = 4/(1 + w), and the value is 8w/(1 + w).
    assert_allclose(jax.jit(outer(inner(solve)))(3.0), [0.125, -0.25], rtol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("solver", [solvers.fista(), solvers.admm()])
def test_value_in_a_constraints_parameter(solver):
    def value(r):
        C = projections.l2_ball(r)
        C = prox.compose(C, lambda x: 1 * x) if solver._name == "admm" else C
        return minimize(lambda x: (x - 3) ** 2 / 2, 0.0, prox=C, solver=solver).value

    assert_allclose(jax.jvp(jax.grad(value), (1.0,), (1.0,)), (-2, 1), rtol=1e-7)


def test_the_values_derivative_needs_no_linear_solve():
    A, b = regression()
    solve = lambda w: minimize(squares, np.zeros(8), args=(A, b), prox=prox.l1(w), diff_max_steps=0)
    result, slope = jax.jvp(lambda w: (solve(w).x, solve(w).value), (1.0,), (1.0,))
    assert np.isnan(slope[0]).all()
    assert_allclose(slope[1], np.abs(result[0]).sum(), rtol=1e-7)


@pytest.mark.slow
def test_many_unknowns_need_linear_memory():
    slope = jax.jit(jax.grad(lambda w, b: base(w, b).x.sum()))
    b = jnp.full(100_000, 3.0)
    program = slope.lower(1.0, b).compile()
    assert_allclose(program(1.0, b), -100_000)
    assert program.memory_analysis().temp_size_in_bytes < (40 + 2 * 10) * b.nbytes  # with 10 pairs


@pytest.mark.slow
@pytest.mark.parametrize("structured", [False, True])
def test_a_wide_correlated_lasso_matches_the_closed_form(structured):
    A, b = correlated(40, 600)
    fun, args = (losses.least_squares(A, b), ()) if structured else (squares, (A, b))

    def total(w):
        x = minimize(fun, np.zeros(600), args=args, prox=prox.l1(w)).x
        return x.sum(), x

    slope, x = jax.grad(total, has_aux=True)(0.05 * np.abs(A.T @ b).max())
    support = A[:, x != 0]
    assert_allclose(
        slope, -np.linalg.solve(support.T @ support, np.sign(x[x != 0])).sum(), rtol=1e-9
    )


def test_duplicate_columns_and_extreme_cotangents():
    A, b = regression()
    A = np.column_stack([A, A[:, 0]])
    fitted = lambda w: A @ minimize(squares, np.zeros(9), args=(A, b), prox=prox.l1(w), tol=1e-13).x
    pull, expected = jax.vjp(fitted, 0.1)[1], central(fitted, 0.1) @ b
    for size in (1.0, 1e-200, 1e200):
        assert_allclose(pull(size * b)[0] / size, expected, rtol=1e-6)


@pytest.mark.slow
def test_float32_and_complex():
    with jax.enable_x64(False):
        A, b = regression()
        slope = jax.jacrev(lambda b: minimize(squares, jnp.zeros(8), args=(A, b)).x)(jnp.array(b))
    assert_allclose(slope, np.linalg.pinv(A), atol=1e-5)
    assert_allclose(jax.jacfwd(lambda w: base(w, jnp.array(3 + 4j)).x)(1.0), -0.6 - 0.8j)


@pytest.mark.slow
def test_a_non_convex_local_minimum():
    def solve(t):
        f = lambda x: jnp.sum(2 * (x - t * B) ** 2 + jnp.cos(x))
        return minimize(f, B, prox=prox.mcp(1.5, 3.0), tol=1e-13).x

    assert_allclose(jax.jacrev(solve)(1.0), central(solve, 1.0), rtol=1e-6)


@pytest.mark.slow
def test_the_entries_of_a_sparse_matrix():
    A, b = regression()
    A = np.where(np.abs(A) > 0.7, A, 0)
    M = sparse.BCOO.fromdense(A)
    size = lambda A: minimize(losses.least_squares(A, b), np.zeros(8), prox=prox.l1(1.0)).x.sum()
    slope = jax.grad(lambda data: size(sparse.BCOO((data, M.indices), shape=M.shape)))(M.data)
    assert_allclose(slope, jax.grad(size)(A)[tuple(M.indices.T)], atol=1e-8)


FUSED = lambda t: prox.l1(t) + prox.compose(prox.l1(2 * t), jnp.diff) + projections.box(-1, 0.3 * t)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("solver", "penalty"),
    [
        (solvers.gradient_descent(momentum=0.5), lambda t: None),
        (solvers.proximal_gradient(0.01), prox.l1),
        (solvers.projected_gradient(), projections.simplex),
        (solvers.fista(), FUSED),
        (solvers.proximal_point(), prox.l1),
        (solvers.proximal_newton(), prox.l2),
        (solvers.admm(), FUSED),
        (solvers.douglas_rachford(), lambda t: prox.l1(t) + projections.l2_ball(t / 2)),
        (solvers.primal_dual(), FUSED),
    ],
    ids=lambda v: getattr(v, "_name", ""),
)
def test_every_solver_against_finite_differences(solver, penalty):
    A, b = regression()

    def outputs(t):
        loss = losses.least_squares(A + t, b * t)
        result = minimize(loss, np.zeros(8), prox=penalty(t), solver=solver, tol=1e-12)
        return (jnp.append(result.x, result.value),) * 2

    both = jax.jit(jax.jacrev(outputs, has_aux=True))
    assert_allclose(both(0.9)[0], central(lambda t: both(t)[1], 0.9), atol=1e-5, rtol=1e-6)


@pytest.mark.slow
def test_dual_variables_that_are_not_unique(rng):
    image = rng.normal(size=(4, 4))

    def outputs(w):
        x = minimize(distance, image, args=(image,), prox=prox.total_variation(w), tol=1e-13).x
        return x, x

    both = jax.jit(jax.jacrev(outputs, has_aux=True))
    assert_allclose(both(0.4)[0], central(lambda w: both(w)[1], 0.4), atol=1e-6)


def test_a_failed_solve_has_a_nan_derivative_and_harms_no_other():
    def solve(weight, limit):
        result = base(weight, solver=solvers.proximal_gradient(0.5), max_steps=limit)
        return result.x[1] + result.x[0], result.converged

    limits = jnp.array([0, 3, 100])
    for mode in MODES:
        slopes, _ = jax.vmap(mode(solve, has_aux=True), (None, 0))(1.0, limits)
        assert_allclose(slopes, [np.nan, np.nan, -1])
    masked = lambda w: (lambda x, ok: jnp.where(ok, x, 0).sum())(
        *jax.vmap(solve, (None, 0))(w, limits)
    )
    assert_allclose(jax.grad(masked)(1.0), -1)


def test_a_feasible_point_has_no_derivative():
    point = lambda r: minimize(None, [3.0, 4.0], prox=projections.l2_ball(r)).x[0]
    assert np.isnan(jax.grad(point)(1.0))


@pytest.mark.slow
def test_newton_unrolled_on_a_coupled_lasso():
    loss, solver = losses.least_squares([[1, 2], [0, 3]], [5, 3]), solvers.proximal_newton()
    solve = lambda w: minimize(
        loss, [0, 0], prox=prox.l1(w), solver=solver, diff="unroll", max_steps=20
    )
    assert_allclose(jax.grad(lambda w: solve(w).x[0])(0.1), -11 / 9, rtol=1e-6)


@pytest.mark.slow
def test_unrolling_passes_through_state():
    options = {"solver": solvers.proximal_gradient(0.5), "tol": 0, "max_steps": 1, "diff": "unroll"}
    twice = lambda w: base(w, state=base(w, **options).state, **options).x[0]
    assert_allclose(jax.grad(twice)(1.0), -0.75)


def test_history_has_no_silent_zero_derivative():
    assert np.isnan(jax.grad(lambda w: base(w, history=True, max_steps=9).history.value[1])(1.0))


def test_subgradient_asks_for_unrolling():
    def solve(t, **options):
        f, solver = lambda x: jnp.abs(x - 9), solvers.subgradient(t, output="last")
        return minimize(f, 0.0, solver=solver, max_steps=4, **options).x

    with pytest.raises(TypeError, match='diff="unroll"'):
        jax.grad(solve)(0.5)
    assert jax.grad(solve)(0.5, diff="unroll") == 4


@pytest.mark.slow
@pytest.mark.parametrize("mode", MODES)
def test_unrolling_reaches_the_start_the_step_and_the_history(mode):
    def solve(x0, step, diff="unroll"):
        solver, f = solvers.proximal_gradient(step), lambda x: (x - 3) ** 2 / 2
        result = minimize(f, x0, solver=solver, tol=0, max_steps=2, diff=diff, history=jnp.sum)
        return jnp.stack([result.x, result.history.extra[1]]) if diff == "unroll" else result.x

    # x₂ = 3 + (1 − γ)²(x₀ − 3)
    assert_allclose(mode(solve, (0, 1))(0.0, 0.5), [[0.25, 0.5], [3, 3]])
    assert_array_equal(mode(solve, (0, 1))(0.0, 0.5, "implicit"), 0)


@pytest.mark.slow
@pytest.mark.parametrize(
    "solver",
    [
        solvers.fista(),
        solvers.proximal_gradient(steps.backtracking(50.0)),
        solvers.admm(),
        solvers.primal_dual(),
        solvers.proximal_newton(),
    ],
    ids=lambda solver: solver._name,
)
def test_unrolled_agrees_with_implicit_at_convergence(solver):
    c = np.array([1.1, 2.3])  # with round numbers a step can land on the solution by chance

    def total(w):  # a long trial step leaves the domain
        f = lambda x: jnp.sum(c * x - jnp.log(x))
        return minimize(
            f, [4.0, 4.0], prox=prox.l1(w), solver=solver, diff="unroll", tol=1e-12, max_steps=900
        ).x.sum()

    assert_allclose(jax.grad(total)(0.5), -np.sum((c + 0.5) ** -2), rtol=1e-6)  # x = 1/(c + w)


@pytest.mark.slow
def test_unrolled_memory_grows_as_the_root_of_the_steps():
    def memory(limit):
        options = {"solver": solvers.proximal_gradient(0.1), "diff": "unroll", "max_steps": limit}
        slope = jax.jit(jax.grad(lambda w, b: base(w, b, **options).x.sum()))
        return slope.lower(1.0, jnp.ones(2000)).compile().memory_analysis().temp_size_in_bytes

    assert memory(10_000) < 12 * memory(100)
