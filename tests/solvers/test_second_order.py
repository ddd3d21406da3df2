"""`lbfgs`, `levenberg_marquardt` and `proximal_newton`, and the default that picks among them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

from jaxprox import Status, losses, minimize, projections, prox, solvers
from tests.problems import regression, squares

pytestmark = pytest.mark.filterwarnings("ignore::jaxprox.ConvergenceWarning")
each_solver = lambda *solvers: pytest.mark.parametrize("solver", solvers, ids=lambda s: s._name)
LBFGS, NEWTON, MARQUARDT = solvers.lbfgs(), solvers.proximal_newton(), solvers.levenberg_marquardt()

T = np.linspace(80.0, 800.0, 14)
Y = 240 * (1 - np.exp(-5.5e-4 * T)) + 0.1 * np.sin(T)


def saturation(p, y):
    return p["top"] * (1 - jnp.exp(-p["rate"][0] * T)) - y


def by_scipy(y, cap):
    fun = lambda v: v[0] * (1 - np.exp(-v[1] * T)) - y
    tight = {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15, "x_scale": [100, 1e-4]}
    return scipy.optimize.least_squares(fun, [100, 1e-3], bounds=(0, [cap, 1]), **tight).x


@pytest.mark.slow
@each_solver(LBFGS, NEWTON, MARQUARDT)
def test_a_bounded_curve_fit_in_raw_units_with_its_derivatives(solver):
    def fit(cap, y):
        bounds = projections.box(0.0, {"top": cap, "rate": 1.0})
        start = {"top": 500.0, "rate": jnp.array([1e-4])}
        loss = losses.residuals(saturation, y)
        result = minimize(loss, start, prox=bounds, solver=solver, history=True, max_steps=300)
        return jnp.append(result.x["top"], result.x["rate"]), result

    def with_slopes(cap):
        x, forward, result = jax.jvp(lambda y: fit(cap, y), (Y,), (np.cos(T),), has_aux=True)
        return x, forward, result

    caps = np.array([200.0, 1000.0])
    x, forward, result = jax.jit(jax.vmap(with_slopes))(caps)
    assert result.converged.all() and x[0, 0] == 200
    for k, cap in enumerate(caps):
        assert_allclose(x[k], by_scipy(Y, cap), rtol=1e-7)
        ahead, behind = (by_scipy(Y + h * np.cos(T), cap) for h in (1e-2, -1e-2))
        assert_allclose(forward[k] / x[k], (ahead - behind) / 2e-2 / x[k], atol=2e-6)
        values = result.history.value[k, : result.num_steps[k] + 1]
        assert (np.diff(values) <= 1e-12 * values[0]).all() and values[-1] < values[0] / 100


@pytest.mark.slow
@each_solver(LBFGS, NEWTON, MARQUARDT)
def test_reverse_mode_and_going_on_from_a_state(solver):
    A, b = regression()

    def solve(weight, state=None):
        loss = losses.residuals(lambda x: A @ x - b)
        result = minimize(loss, np.zeros(8), prox=prox.l1(weight), solver=solver, state=state)
        return result.x.sum(), result

    slope, result = jax.grad(solve, has_aux=True)(8.0)
    used = np.asarray(result.x) != 0
    gram, signs = A[:, used].T @ A[:, used], np.sign(result.x[used])
    assert 0 < used.sum() < 8
    assert_allclose(result.x[used], np.linalg.solve(gram, A[:, used].T @ b - 8 * signs), rtol=1e-7)
    assert_allclose(slope, -np.linalg.solve(gram, signs).sum(), rtol=1e-7)
    again = solve(8.0, result.state)[1]
    assert again.converged and again.num_steps <= 2


def test_lbfgs_takes_a_prox_that_couples_the_entries():
    A, b = regression()
    solve = lambda solver: minimize(
        squares, np.zeros(8), args=(A, b), prox=projections.l2_ball(0.3), solver=solver
    )
    ridge = lambda weight: np.linalg.solve(A.T @ A + weight * np.eye(8), A.T @ b)
    weight = scipy.optimize.brentq(lambda w: np.linalg.norm(ridge(w)) - 0.3, 0, 1e4, xtol=1e-13)
    result = solve(LBFGS)
    assert result.converged
    assert_allclose(result.x, ridge(weight), atol=1e-8)


def test_lbfgs_needs_about_the_steps_of_scipys():
    rosenbrock = lambda x: jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)
    start = np.full(150, -1.2)
    options = {"ftol": 0, "gtol": 1e-8}
    peer = scipy.optimize.minimize(
        scipy.optimize.rosen, start, (), "L-BFGS-B", scipy.optimize.rosen_der, options=options
    )
    result = minimize(rosenbrock, start)
    assert result.converged and result.num_steps <= 1.3 * peer.nit
    assert_allclose(result.x, 1, rtol=1e-7)


@pytest.mark.parametrize("opaque", [False, True])
def test_the_default_takes_a_function_with_only_a_custom_vjp(opaque):
    def slope(x):
        on_host = lambda v: np.exp(v) - [2.0, 3.0]
        return jax.pure_callback(on_host, x, x, vmap_method="sequential") if opaque else exact(x)

    exact = lambda x: jnp.exp(x) - jnp.array([2.0, 3.0])
    f = jax.custom_vjp(lambda x: jnp.sum(jnp.exp(x) - jnp.array([2.0, 3.0]) * x))
    f.defvjp(lambda x: (f.fun(x), x), lambda x, c: (c * slope(x),))
    result = minimize(f, np.zeros(2))
    assert result.converged
    assert_allclose(result.x, np.log([2, 3]), rtol=1e-7)


def no_minimiser(x, k):
    a, b = x
    tails = [
        lambda: jnp.exp(-a) + b * b,
        lambda: jnp.exp(a + b) + (a - b) ** 2,
        lambda: 5 + jnp.logaddexp(0, -a) + (b - 1) ** 2,
        lambda: 1 / (2 + a) + b * b,
        lambda: -jnp.arctan(a) + b * b,
        lambda: a**3 + b * b,
    ]
    return jax.lax.switch(k, tails)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@each_solver(LBFGS, NEWTON)
def test_a_problem_with_no_minimiser_diverges(solver, dtype):
    start = dtype([-0.5, 0.3])
    for k in range(6):
        result = minimize(no_minimiser, start, args=(k,), solver=solver)
        assert result.status == Status.DIVERGED, k
        assert result.value < no_minimiser(start, k)


@pytest.mark.parametrize(("start", "solver"), [(np.float32(1e3), None), (1e6, None), (1e6, LBFGS)])
def test_a_far_start_beside_a_pole(start, solver):
    result = minimize(lambda x: x + 1 / x, start, prox=projections.box(1e-6), solver=solver)
    assert result.converged
    assert_allclose(result.x, 1, rtol=1e-5)


@pytest.mark.slow
@each_solver(solvers.fista(), solvers.proximal_gradient(), LBFGS, NEWTON)
def test_a_line_search_never_ends_above_its_start(solver):
    f, starts = lambda x: x + 1 / x, np.float32(10.0 ** np.arange(-5, 8))
    solve = lambda x0, steps: minimize(
        f, x0, prox=projections.box(1e-6), solver=solver, max_steps=steps
    )
    solve = jax.jit(jax.vmap(solve, (0, None)))
    for steps in (1, 2, 5, 20, 1000):
        assert (solve(starts, steps).value <= f(starts) * (1 + 1e-6)).all()


def test_a_line_through_five_years_in_float32():
    t, y = np.arange(2020, 2025, dtype=np.float32), np.float32([1, 3, 5, 7, 9])
    result = minimize(lambda p: jnp.mean((p[0] * t + p[1] - y) ** 2), np.zeros(2, np.float32))
    assert result.converged
    assert_allclose(result.x, [2, -4039], rtol=1e-3)


def test_a_poisson_regression_on_raw_columns_in_float32():
    A, y = np.float32([np.ones(5), 1000 * np.arange(5)]).T, np.float32([20, 33, 55, 90, 148])
    score = lambda p: A.T @ (np.exp(A @ p) - y)
    result = minimize(losses.poisson(A, y), np.zeros(2, np.float32))
    assert result.converged
    assert_allclose(result.x, scipy.optimize.fsolve(score, [3, 5e-4]), rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("plain", [True, False])
def test_curves_whose_parameters_differ_by_many_orders(dtype, plain):
    """Saturation curves and Meyer's thermistor, on exact data and from far starts."""
    t, heat = dtype(T), np.linspace(50, 125, 14, dtype=dtype)
    curves = [
        lambda p: p[0] * (1 - jnp.exp(-p[1] * t)) + p[2],
        lambda p: p[0] * (1 - (1 + 2 * p[1] * t) ** -0.5) + p[2],
        lambda p: p[0] * jnp.exp(p[1] / (heat + p[2])),
    ]
    truths = [240, 5.5e-4, 1], [640, 2e-4, 1], [5.6e-3, 6200, 345]
    starts = [500, 1e-4, 0], [500, 1e-4, 0], [0.02, 4000, 250]
    curve = lambda p, k, y: jax.lax.switch(k, curves, p) - y
    for k, (truth, start) in enumerate(zip(dtype(truths), dtype(starts), strict=True)):
        loss = losses.residuals(curve, k, curves[k](truth))
        result = minimize((lambda p, loss: loss(p)) if plain else loss, start, args=(loss,) * plain)
        assert result.converged or (dtype == np.float32 and k == 2)
        if result.converged:
            assert_allclose(result.x, truth, rtol=2e-3 if dtype == np.float32 else 1e-7)


def test_residuals_of_any_shape_with_weights():
    parts = lambda x, b: {"real": x - b, "complex": (x[0] * 1j, x[1] + 2j)}
    loss = losses.residuals(parts, np.array([1.0, 5.0]), weights={"real": 2.0, "complex": 3.0})
    assert_allclose(loss(np.array([2.0, 1.0])), (2 * (1 + 16) + 3 * (4 + 5)) / 2)
    with pytest.raises(TypeError, match="floating-point residuals"):
        losses.residuals(lambda x: x > 0)(1.0)
    with pytest.raises(ValueError, match="weights"):
        losses.residuals(lambda x: x, weights=-1.0)
    with pytest.raises(ValueError, match="losses.residuals"):
        minimize(jnp.cosh, 1.0, solver=MARQUARDT)


@each_solver(LBFGS, NEWTON)
def test_a_tail_that_ends_at_a_bound_is_no_divergence(solver):
    f = lambda x: 1 + jnp.sum(jnp.exp(-x))
    result = minimize(f, np.zeros(2), prox=projections.box(0.0, 45.0), solver=solver)
    assert result.converged and (result.x == 45).all()


@pytest.mark.slow
@each_solver(NEWTON, MARQUARDT)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_rate_does_not_leap_to_where_its_slope_underflows(solver, dtype):
    # From a height far too low, Gauss-Newton makes up for it with a rate of about 100.
    t = np.array([1, 2, 3, 5, 7, 10], dtype)
    y = 200 * (1 - np.exp(-t / 2))
    loss = losses.residuals(lambda p: p[0] * (1 - jnp.exp(-p[1] * t)) - y)
    result = jax.jit(jax.vmap(lambda start: minimize(loss, start, solver=solver)))(
        np.array([[1, 1], [2, 0.5], [0.5, 2], [5, 1], [0.1, 1]], dtype)
    )
    assert result.converged.all()
    assert_allclose(result.x, np.tile([200, 0.5], (5, 1)), rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"diff": "unroll", "max_steps": 20}])
def test_each_part_of_a_tree_has_its_own_units_beside_a_ball(options):
    """`u` is the projection of (3, 4) on the ball, and `v` is 2 shrunk by ½, each in its unit."""
    large, small = 1e5, 1e-5

    def solve(radius):
        f = lambda x: (
            (jnp.sum((x[0] / large - np.array([3, 4])) ** 2) + (x[1] / small - 2) ** 2) / 2
        )
        g = prox.tree((projections.l2_ball(radius * large), prox.l1(0.5 / small)))
        x0 = np.array([-0.5, 0.2]) * large, 0.0
        result = minimize(f, x0, prox=g, solver=solvers.proximal_newton(), **options)
        return result.x[0] / large, result

    slope, result = jax.jacfwd(solve, has_aux=True)(1.0)
    assert result.converged
    assert_allclose(result.x[0] / large, [0.6, 0.8], rtol=1e-8)
    assert_allclose(result.x[1] / small, 1.5, rtol=1e-8)
    assert_allclose(slope, [0.6, 0.8], rtol=1e-6)
