"""`stop="residual"` and `tol=0`, which check once, after the steps."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import Lasso

from jaxprox import (
    ConvergenceWarning,
    Status,
    losses,
    minimize,
    models,
    projections,
    prox,
    solvers,
    steps,
)
from tests.problems import regression, squares

A, B = regression(80, 12)
LASSO = Lasso(5 / 80, fit_intercept=False, tol=1e-14).fit(A, B).coef_


def lasso(weight=5.0, **options):
    return minimize(squares, np.zeros(12), args=(A, B), prox=prox.l1(weight), **options)


@pytest.mark.parametrize("name", ["fista", "lbfgs", "proximal_newton", "primal_dual"])
def test_the_residual_ends_a_solve(name):
    result = lasso(solver=getattr(solvers, name)(), stop="residual", history=True, max_steps=500)
    assert result.converged and result.residual <= 1e-9
    assert result.history.residual[result.num_steps] == result.residual
    assert_allclose(result.x, LASSO, atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["admm", "interior_point", "augmented_lagrangian"])
def test_the_residual_ends_a_constrained_solve_with_its_multipliers_and_derivative(name):
    def solve(limit):
        g = prox.compose(projections.box(upper=limit), np.ones((1, 2)))
        f, solver = losses.quadratic(np.eye(2), [-1.0, -3.0]), getattr(solvers, name)()
        result = minimize(f, np.zeros(2), prox=g, solver=solver, stop="residual")
        return result.x[0], result

    slope, result = jax.grad(solve, has_aux=True)(2.0)
    assert result.converged
    assert_allclose([*result.x, *result.multipliers[0], slope], [0, 2, 1, 0.5], atol=1e-7)


def test_a_model_passes_it_on():
    fit = models.lasso(A, B, 5 / 80, fit_intercept=False, stop="residual")
    assert_allclose(fit.coef, LASSO, atol=1e-7)


def test_no_second_derivative_is_taken():
    @jax.custom_jvp
    def slope(x):
        return jnp.sinh(x)

    @slope.defjvp
    def _(primals, tangents):
        return slope(*primals), jax.lax.erf(primals[0]) * tangents[0]  # a marker

    bowl = jax.custom_jvp(jnp.cosh)
    bowl.defjvps(lambda dx, _, x: slope(x) * dx)
    solve = lambda x, **options: minimize(lambda x: jnp.sum(bowl(x)), x, **options).x
    has_marker = lambda **options: (
        '/erf"' in jax.jit(lambda x: solve(x, **options)).lower(np.ones(3)).compile().as_text()
    )
    assert has_marker() and not has_marker(stop="residual")
    assert not has_marker(tol=0, solver=solvers.fista())


def test_failures_are_still_told():
    with pytest.warns(ConvergenceWarning, match="MAX_STEPS"):
        lasso(solver=solvers.fista(), stop="residual", max_steps=3)
    with pytest.warns(ConvergenceWarning, match="NON_FINITE"):
        minimize(lambda x: jnp.log(x), -1.0, stop="residual")
    with pytest.raises(ValueError, match="`stop`"):
        lasso(stop="gradient")


def test_a_literal_0_takes_the_steps_that_a_traced_one_does():
    solve = lambda tol: lasso(solver=solvers.fista(), tol=tol, max_steps=7)
    literal, traced = solve(0), jax.jit(solve)(0.0)
    assert literal.num_steps == traced.num_steps == 7
    assert literal.status == traced.status == Status.MAX_STEPS
    assert_allclose(literal.x, traced.x, rtol=1e-9)


def test_a_solver_that_has_arrived_still_takes_all_its_steps():
    result = lasso(solver=solvers.lbfgs(), tol=0, max_steps=200)
    assert result.num_steps == 200 and result.status == Status.MAX_STEPS
    assert_allclose(result.x, LASSO, atol=1e-9)


def test_a_rejected_trial_does_not_meet_the_residual_stop():
    """The box makes so long a step look short beside the gradient's."""
    solver, f = solvers.fista(steps.backtracking(1e12)), lambda x: jnp.sum((x - 0.3) ** 2)
    result = minimize(f, np.zeros(2), prox=projections.box(0, 1), solver=solver, stop="residual")
    assert result.converged
    assert_allclose(result.x, 0.3, atol=1e-7)


def test_a_resumed_solve_gives_the_value_at_its_own_point():
    f = lambda x: jnp.sum(jnp.array([1.0, 30.0]) * jnp.cosh(x - 1))
    solve = lambda **options: minimize(f, np.zeros(2), solver=solvers.fista(), **options)
    with pytest.warns(ConvergenceWarning):
        result = solve(max_steps=0, state=solve(max_steps=6).state)
    assert_allclose(result.value, f(result.x), rtol=1e-12)


def test_a_slack_constraint_does_not_meet_the_residual_stop_early():
    M = np.random.default_rng(0).normal(size=(220, 200))
    f, g = lambda x: jnp.sum((M @ (x - 1)) ** 2), projections.constraint(lambda x: x @ x, upper=1e6)
    result = minimize(f, np.zeros(200), prox=g, stop="residual")
    assert result.converged
    assert_allclose(result.x, 1, atol=1e-5)


def test_the_derivative_after_a_residual_stop_does_not_depend_on_units():
    def fit(a):
        f = lambda x: np.float32([1e8, 1]) @ (x - a) ** 2
        return minimize(f, np.float32([0, 0]), solver=solvers.proximal_newton(), stop="residual").x

    assert_allclose(jax.jacfwd(fit)(np.float32(1)), [1, 1], rtol=1e-4)


def test_a_solve_does_not_fall_back_on_a_start_outside_a_nested_custom_constraint():
    below_one = prox.custom(
        lambda x, _: jnp.minimum(x, 1), lambda x: jnp.where((x > 1).any(), jnp.inf, 0.0)
    )
    f = lambda p: (p["a"][0] - 3) ** 2 + 30 * (p["a"].sum() - 3) ** 2
    options = {"prox": prox.tree({"a": below_one}), "solver": solvers.fista()}
    result = jax.jit(lambda: minimize(f, {"a": jnp.array([3.0, 0])}, max_steps=1, **options))()
    assert np.all(result.x["a"] <= 1)
