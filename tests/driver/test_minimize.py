"""What `minimize` takes and gives back."""

import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.datasets import load_diabetes
from sklearn.linear_model import Lasso

from jaxprox import (
    ConvergenceWarning,
    Problem,
    Status,
    losses,
    minimize,
    projections,
    prox,
    solvers,
    steps,
)
from tests.problems import SOLUTION, B, distance, regression, squares


def base(x0=(0.0, 0.0, 0.0), b=B, weight=1.0, **options):
    return minimize(distance, np.array(x0), args=(b,), prox=prox.l1(weight), **options)


def test_base_has_exact_zeros_and_prints_briefly():
    result = base()
    assert_allclose(result.x, SOLUTION, rtol=1e-8, atol=0)
    assert repr(result).startswith("Result(CONVERGED, num_steps=")
    assert_allclose(result.value, 4.125)


def test_a_large_weight_gives_zeros_at_once():
    result = base((1.0, 1.0, 1.0), weight=6.0)
    assert result.num_steps <= 2 and not result.x.any()


def test_dtypes():
    assert base(np.zeros(3, np.float32)).x.dtype == np.float32
    assert minimize(distance, [0, 0, 0], args=(B,), prox=prox.l1(1)).x.dtype == np.float64
    assert_allclose(base(0j, 3 + 4j).x, 2.4 + 3.2j)


def test_pytrees_with_mixed_dtypes_and_aux():
    def f(p):
        return distance(p["w"], B) + distance(p["b"], 0.5), {"twice": 2 * p["b"]}

    x0 = {"w": jnp.zeros(3, jnp.float32), "b": 0.0}
    result = minimize(f, x0, prox=prox.tree({"w": prox.l1(1.0), "b": None}), has_aux=True)
    assert_allclose(result.x["w"], SOLUTION, atol=1e-4)
    assert (result.x["w"].dtype, result.x["b"].dtype) == (np.float32, np.float64)
    assert_allclose(result.aux["twice"], 1, atol=1e-4)


@pytest.mark.parametrize(
    ("weight", "x", "value"), [([0, 1], [3, -1], 1.5), ([1, np.inf], [2, 0], 4.5)]
)
def test_weights_of_zero_and_infinity(weight, x, value):
    result = base((0.0, 0.0), np.array([3.0, -2.0]), weight)
    assert_allclose(result.x, x)
    assert_allclose(result.value, value)


def test_degenerate_and_constrained_least_squares():
    result = minimize(losses.least_squares(np.zeros((2, 2)), [0, 0]), [0, 0], prox=prox.l1(1.0))
    assert result.converged and not result.x.any()
    loss = losses.least_squares([[1, 1], [0, 1]], [1, -1])
    assert_allclose(minimize(loss, [0, 0], prox=projections.non_negative()).x, [1, 0])


def test_an_empty_x_has_converged():
    assert base((), np.zeros(0)).converged


def test_diabetes_agrees_with_scikit_learn():
    X, y = load_diabetes(return_X_y=True)
    expected = Lasso(0.1, fit_intercept=False, tol=1e-14).fit(X, y).coef_
    before = X.copy()
    result = minimize(losses.least_squares(X, y), np.zeros(10), prox=prox.l1(0.1 * len(y)))
    assert_allclose(result.x, expected, rtol=1e-6, atol=0)
    assert_array_equal(X, before)


def test_history_and_a_fixed_number_of_steps():
    options = {"solver": solvers.proximal_gradient(0.5), "max_steps": 40, "history": jnp.sum}
    result = base(**options)
    history, last = result.history, int(result.num_steps)
    assert_allclose(history.value[:3], [6.625, 4.75, 4.28125])
    assert_allclose(history.extra[:3], [0, 0.5, 0.75])
    assert_array_equal(history.step_size[: last + 1], 0.5)
    assert history.residual[last] == result.residual
    assert history.value.shape == (41,) and np.isnan(history.value[last + 1 :]).all()
    assert base(tol=0, **options).num_steps == 40


def test_callback_gets_what_history_records(capsys):
    seen = []
    solver = solvers.proximal_gradient(0.5)
    result = base(solver=solver, history=True, max_steps=50, callback=seen.append, progress=True)
    jax.effects_barrier()
    rows = slice(1, int(result.num_steps) + 1)
    assert_array_equal([r.value for r in seen], result.history.value[rows])
    assert_array_equal([r.residual for r in seen], result.history.residual[rows])
    assert "residual=" in capsys.readouterr().err


def test_new_values_never_recompile(compilations):
    A, b = regression()

    def solve(weight, shift, step, tol, limit):
        options = {"prox": prox.l1(weight), "tol": tol, "max_steps": limit}
        minimize(squares, np.zeros(8), args=(A, b + shift), solver=solvers.fista(step), **options)
        minimize(losses.least_squares(A + shift, b), np.zeros(8), **options)

    solve(0, 0, 0.01, 1e-6, 9000)
    compilations.clear()
    live = len(jax.live_arrays())
    for k in range(500):
        solve((1, 4.0, np.float64(2))[k % 3], k / 1e4, 0.01 + k / 1e6, 1e-7, 9000 + k)
    assert not compilations
    assert len(jax.live_arrays()) <= live


def test_a_changed_closure_is_not_served_stale():
    target = np.array(1.0)
    f = lambda x: (x - target) ** 2
    assert_allclose(minimize(f, 0.0).x, 1)
    target += 1
    assert_allclose(minimize(f, 0.0).x, 2)


class Shifted:
    def __call__(self, x):
        return (x - SHIFT) ** 2


SHIFT = 1.0


def test_a_global_behind_a_method_is_not_served_stale(monkeypatch):
    f = Shifted()
    assert_allclose(minimize(f, 0.0).x, 1)
    monkeypatch.setitem(globals(), "SHIFT", 5.0)
    assert_allclose(minimize(f, 0.0).x, 5)


def test_args_may_hold_objects():
    f = lambda x, name, link: link(x - {"one": 1.0}[name])
    assert_allclose(minimize(f, 0.0, args=("one", jnp.square)).x, 1)


def test_one_failure_in_a_batch_harms_no_other():
    solve = jax.vmap(lambda b, weight: base(b=b, weight=weight))
    with pytest.warns(ConvergenceWarning, match="NON_FINITE"):
        result = solve(np.stack([B, B * np.nan, B]), np.array([1.0, 1.0, -1.0]))
    assert_array_equal(result.status, [Status.CONVERGED, Status.NON_FINITE, Status.NON_FINITE])
    assert result.num_steps[1] == 0
    assert_allclose(result.x[0], SOLUTION)


def test_a_large_batch_with_stragglers_matches_single_solves(rng):
    A, _ = regression(8, 12)
    solve = lambda b: minimize(squares, np.zeros(12), args=(A, b), prox=prox.l1(0.1))
    targets = rng.normal(size=(130, 8))
    batch = jax.jit(jax.vmap(solve))(targets)
    assert batch.converged.all()
    for i in (0, np.argmin(batch.num_steps), np.argmax(batch.num_steps)):
        assert_allclose(batch.x[i], solve(targets[i]).x, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("solver", [solvers.fista(), solvers.admm(), solvers.primal_dual()])
def test_state_goes_on_where_it_left_off(solver):
    A, b = regression()
    g = prox.l1(1.0) + prox.compose(prox.l1(0.5), jnp.diff)
    g = prox.l1(1.0) if solver._name == "fista" else g

    def solve(b, **options):
        return minimize(losses.least_squares(A, b), np.zeros(8), prox=g, solver=solver, **options)

    first = solve(b, tol=0, max_steps=5)
    assert_allclose(
        solve(b, tol=0, max_steps=7, state=first.state).x,
        solve(b, tol=0, max_steps=12).x,
        atol=1e-12,
    )
    assert_allclose(solve(-3 * b, state=first.state).x, solve(-3 * b).x, atol=1e-6)


class Bare(NamedTuple):
    x: jax.Array


class Halving:
    def init(self, problem, x0):
        return Bare(x0)

    def step(self, problem, state):
        return Bare(
            problem.prox(state.x - 0.5 * jax.grad(problem.fun)(state.x, *problem.args), 0.5)
        )


def test_a_users_solver_needs_only_x():
    solve = lambda weight: base(weight=weight, solver=Halving()).x
    x, slope = jax.jvp(solve, (1.0,), (1.0,))
    assert_allclose(x, SOLUTION, atol=1e-8)
    assert_allclose(slope, [-1, 0, 1])


def test_a_users_loop_and_prox():
    problem, solver = (
        Problem(distance, lambda x, t: prox.soft_threshold(x, t), (B,)),
        solvers.fista(),
    )
    start = solver.init(problem, [0, 0, 0])
    end = jax.lax.fori_loop(0, 30, lambda _, state: solver.step(problem, state), start)
    assert_allclose(end.x, SOLUTION)


def test_a_large_plain_regression_goes_to_the_working_set():
    A, b = regression(64, 1024)
    y = np.sign(b)
    logistic = lambda x, A, y: (jnp.logaddexp(0, -y * (A @ x)).mean(), x.sum())
    solve = lambda **options: minimize(
        logistic, np.zeros(1024), args=(A, y), prox=prox.l1(0.05), has_aux=True, **options
    )
    fast, slow = solve(), solve(solver=solvers.fista())
    assert fast.num_steps < slow.num_steps / 4
    assert_allclose(fast.x, slow.x, atol=1e-6)
    assert_allclose((fast.value, fast.aux), (slow.value, slow.aux), atol=1e-6)


def test_warnings_name_the_cause_and_stay_out_of_jit():
    solver = solvers.proximal_gradient(0.01)
    with pytest.warns(ConvergenceWarning, match="MAX_STEPS after 3 steps.*max_steps") as caught:
        base(solver=solver, max_steps=3)
    assert caught[0].filename == __file__
    with pytest.warns(ConvergenceWarning, match="DIVERGED.*step_size"):
        base(solver=solvers.proximal_gradient(5.0))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        base(solver=solver, max_steps=3, tol=0)
        jax.eval_shape(lambda: base(solver=solver, max_steps=3))


X = np.zeros(3)
total = lambda x: jnp.sum(x**2)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: minimize(lambda x: x, X), r"`fun` must return a scalar, got shape \(3,\)"),
        (lambda: minimize(lambda x: (total(x), x), X), "has_aux=True"),
        (lambda: minimize(total, X, has_aux=True), "must return a pair"),
        (lambda: minimize(lambda x: total(x) * 1j, X), "real floating-point"),
        (lambda: minimize(lambda x: np.sum(np.exp(x)), X), "cannot trace `fun`.*jax.numpy"),
        (lambda: minimize(distance, X, args=(np.ones(4),)), r"`x0` and `args` of shapes"),
        (lambda: minimize(X, total), "`fun` must be a function"),
        (lambda: minimize(total, {"f": jnp.sin}), r"`x0\['f'\]` must hold numbers"),
        (lambda: minimize(total, X.astype(np.float16)), "`x0` is float16.*float32"),
        (lambda: minimize(total, {}), "`x0` must hold at least one array"),
        (lambda: minimize(prox.l1(1.0), X), "pass it as `prox=`"),
        (lambda: minimize(losses.least_squares, X), "call it with your data"),
        (lambda: minimize(total, X, prox=prox.l1), r"Call it first: l1\(...\)"),
        (lambda: minimize(total, X, prox=lambda x: x), r"`prox` must be a function of \(x, step\)"),
        (lambda: minimize(total, X, prox=[prox.l1(1), prox.l2(1)]), r"g \+ h"),
        (lambda: minimize(distance, X, args=[X, 1.0]), "in a tuple"),
        (lambda: minimize(total, X, history=np.linalg.norm), "cannot trace `history`"),
        (lambda: minimize(total, X, prox=0.1), "`prox` must be an operator"),
        (lambda: minimize(total, X, prox=prox.l1([1, 2])), r"`weight` has shape \(2,\)"),
        (lambda: minimize(total, X, prox=prox.tree({"w": None})), "`operators` has the structure"),
        (lambda: minimize(total, X, prox=lambda x, t: x[:1]), "must return the shapes of x"),
        (lambda: minimize(total, X, solver=solvers.fista), "call it first"),
        (lambda: minimize(total, X, solver="fista"), "`solver` must come from"),
        (lambda: minimize(total, X, solver=optax.sgd(0.1)), "jaxprox.train"),
        (lambda: minimize(total, X, tol=-1), "`tol` must be non-negative, got -1"),
        (lambda: minimize(total, X, max_steps=1.5), "`max_steps` must be an integer"),
        (lambda: minimize(total, X, diff="auto"), "`diff` must be"),
        (lambda: minimize(total, X, history=True, max_steps=10**9), "JAXPROX_MAX_GIB"),
        (lambda: minimize(total, X, state=X), "`state` must be an earlier"),
        (lambda: minimize(losses.least_squares(np.eye(2), [1, 2]), X), r"`A` has shape \(2, 2\)"),
        (lambda: solvers.fista(-1), "`step_size` must be positive"),
        (lambda: solvers.fista(steps.backtracking), "call it first"),
        (lambda: prox.l1(-1), "`weight` must be non-negative, got -1"),
        (lambda: projections.box(2, 1), "`lower`"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
