"""Functions that JAX differentiates in one mode only. Each here is `exp`, written another way."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from jax.experimental.ode import odeint
from jax.sharding import Mesh
from numpy.testing import assert_allclose

from jaxprox import Problem, diagnostics, losses, minimize, projections
from jaxprox.base.differences import central_difference
from tests.one_way import by_callback, by_loop, by_rule, on_host
from tests.scaling import one_mode

T = np.linspace(0, 2, 40)
Y = 2 * np.exp(-0.7 * T) + 0.02 * np.sin(9 * T)


def by_odeint(rate, t):
    return odeint(lambda y, _, rate: rate * y, 1.0, jnp.asarray(t), rate)


def peer_fit(y):
    fun = lambda p: p[0] * np.exp(-p[1] * T) - y
    tight = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15}
    return scipy.optimize.least_squares(fun, [1.0, 1.0], "cs", **tight)


@pytest.mark.parametrize("exp", [by_rule, by_callback])
def test_a_solve_and_its_gradient(exp):
    solve = lambda c: minimize(lambda x: exp(x) - c * x, 0.5).x
    each = jax.jit(jax.vmap(jax.value_and_grad(solve)))
    assert_allclose(each(jnp.array([2.0, 1.0])), [[np.log(2), 0], [0.5, 1]], atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("curve", [by_odeint, lambda rate, t: by_callback(rate * t)])
def test_a_fit_and_its_gradient(curve):
    def rate(tilt):
        loss = losses.residuals(lambda p, y: p[0] * curve(-p[1], T) - y, Y + tilt * T)
        return minimize(loss, jnp.ones(2)).x[1]

    slope = (peer_fit(Y + 1e-4 * T).x[1] - peer_fit(Y - 1e-4 * T).x[1]) / 2e-4
    assert_allclose(jax.jit(jax.value_and_grad(rate))(0.0), [peer_fit(Y).x[1], slope], rtol=1e-5)


@pytest.mark.slow
def test_a_constraint_and_the_gradient_in_its_bound():
    def solve(bound):  # exp(x) is bound · (1/3, 2/3)
        g = projections.constraint(lambda x: by_rule(x).sum(), upper=bound)
        return minimize(lambda x: -x[0] - 2 * x[1], jnp.zeros(2), prox=g).x[1]

    assert_allclose(jax.jit(jax.value_and_grad(solve))(6.0), [np.log(4), 1 / 6], rtol=1e-7)


@pytest.mark.parametrize("exp", [by_callback, by_loop])
def test_the_covariance(exp):
    peer = peer_fit(Y)
    found = diagnostics.covariance(losses.residuals(lambda p: p[0] * exp(-p[1] * T) - Y), peer.x)
    assert_allclose(found, 2 * peer.cost / 38 * np.linalg.inv(peer.jac.T @ peer.jac), rtol=1e-10)
    found = diagnostics.covariance(lambda x: exp(1e8 * x) - 2e8 * x, np.log(2) / 1e8)
    assert_allclose(found, 0.5e-16, rtol=1e-7)


@pytest.mark.slow
def test_aux_may_hold_the_count_of_a_loop():
    def fun(x, c):
        halve = lambda carry: (carry[0] / 2, carry[1] + 1)
        count = jax.lax.while_loop(lambda carry: carry[0] > 1, halve, (8 * x, 0))[1]
        return by_loop(x) - c * x, {"count": count, "cube": by_loop(3 * x)}

    def cube(c):
        aux = minimize(fun, 0.0, args=(c,), has_aux=True).aux
        return aux["cube"], aux["count"]

    assert_allclose(jax.jit(jax.grad(cube, has_aux=True))(2.0), [12, 3], rtol=1e-7)


@pytest.mark.slow
def test_on_explicit_axes():
    one_mode.sharded(by_rule, jax.make_mesh((1,), ("rows",)))


@pytest.mark.parametrize(
    ("check", "exp"),
    [(one_mode.apart, by_rule), (one_mode.together, by_loop), (one_mode.together, jnp.exp)],
)
@pytest.mark.slow
def test_inside_shard_map(check, exp):
    check(exp, Mesh(jax.devices()[:1], ("rows",)))


def test_inside_shard_map_a_rule_that_does_not_vary_is_refused():
    with pytest.raises(TypeError, match="Inside shard_map.*pcast"):
        one_mode.apart(by_callback, Mesh(jax.devices()[:1], ("rows",)))


def test_a_problem_has_a_gradient_outside_a_solve():
    assert_allclose(Problem(by_loop).loss_and_grad(1.0), np.e, rtol=1e-14)
    assert Problem(lambda x: x * x if x > 0 else -x).loss(3.0) == 9  # JAX cannot trace this one


def test_a_rule_may_close_over_a_tracer_but_has_no_derivative_in_it():
    def fun(c):
        f = jax.custom_vjp(lambda x: c * on_host(np.exp, x) - x)
        f.defvjp(lambda x: (f(x), x), lambda x, t: (t * (c * on_host(np.exp, x) - 1),))
        return f

    assert jax.jit(lambda c: Problem(fun(c)).grad(0.0))(3.0) == 2
    with pytest.raises(TypeError, match="as an argument"):
        jax.jit(jax.jacfwd(lambda c: minimize(fun(c), 0.0).x))(3.0)


@pytest.mark.parametrize(
    ("fun", "way_out"),
    [
        (lambda x: on_host(np.cosh, x), "Give a callback a jax.custom_vjp"),
        (lambda x: by_loop(x) + by_rule(-x), "write the loop as a lax.scan"),
    ],
)
def test_a_function_with_neither_mode_is_refused(fun, way_out):
    with pytest.raises(TypeError, match=f"neither forward nor in reverse.*{way_out}"):
        minimize(fun, 1.0)


@pytest.mark.parametrize(("dtype", "rtol"), [(np.float64, 1e-8), (np.float32, 1e-3)])
@pytest.mark.parametrize(("unit", "at"), [(1, 0), (1, 1e-17), (1e-9, 0.5), (1e9, 0.5)])
def test_differences_find_their_step(dtype, rtol, unit, at):
    fn, x = lambda x: jnp.tanh(x / unit) + jnp.exp(x / unit), np.array([at * unit], dtype)
    found = central_difference(fn, x, np.array([unit], dtype), float(np.finfo(dtype).eps))
    assert_allclose(found, np.cosh(at) ** -2 + np.exp(at), rtol=rtol)
