"""The primitive that supplies missing modes, against JAX's own derivatives of `exp`."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxprox import minimize
from jaxprox._jax.one_way import in_every_mode
from jaxprox.base.function import as_function
from tests.one_way import by_callback, by_forward_callback, by_loop, by_rule, on_host

X, W = np.array([0.3, -0.2]), np.arange(6.0).reshape(3, 2) / 5


def completed(fun):
    return lambda *args: in_every_mode(as_function(fun, "fun"), *args)


def derivatives(fun):
    batch = lambda x, w: jax.vmap(fun, (1, None))(jnp.stack([x, 2 * x], axis=1), w)
    return (
        jax.jacfwd(jax.jacrev(fun), 1)(X, W),
        jax.jacrev(jax.jacfwd(fun), 1)(X, W),
        jax.grad(lambda x, w: jnp.sum(batch(x, w) ** 2), (0, 1))(X, W),
    )


@pytest.mark.parametrize("exp", [by_rule, by_callback, by_forward_callback, by_loop])
@pytest.mark.parametrize("reduce", [jnp.sum, lambda v: v])
def test_the_modes_compose_in_any_order(exp, reduce):
    found = jax.jit(lambda: derivatives(completed(lambda x, w: reduce(exp(w @ x)))))()
    expected = jax.jit(lambda: derivatives(lambda x, w: reduce(jnp.exp(w @ x))))()
    chex.assert_trees_all_close(found, expected, rtol=1e-8, atol=1e-9)


@pytest.mark.parametrize("exp", [by_rule, by_loop])
def test_complex_values_and_a_third_derivative(exp):
    size = lambda exp: lambda z: jnp.abs(exp(z * z) - 1j)
    assert_allclose(jax.grad(completed(size(exp)))(1 + 0.5j), jax.grad(size(jnp.exp))(1 + 0.5j))
    assert_allclose(jax.grad(jax.jacfwd(jax.grad(completed(exp))))(1.0), np.e)


def test_differences_are_not_nested():
    with pytest.raises(TypeError, match="3 times"):
        jax.grad(jax.grad(jax.grad(completed(by_callback))))(1.0)


def test_a_rule_that_leaves_out_an_argument_still_gives_the_mixed_derivative():
    f = jax.custom_vjp(lambda x, c: c * x * x)
    f.defvjp(lambda x, c: (c * x * x, (x, c)), lambda kept, t: (2 * t * kept[0] * kept[1], None))
    slope = lambda c: jax.grad(completed(f))(3.0, c)
    assert jax.grad(slope)(1.0) == jax.jacfwd(slope)(1.0) == 6


def test_a_value_and_its_gradient_take_one_call_of_a_callback():
    calls = []
    f = jax.custom_vjp(lambda x: on_host(lambda v: calls.append(v) or np.exp(v), x))
    f.defvjp(lambda x: (f(x),) * 2, lambda y, t: (y * t,))
    assert_allclose(jax.jit(jax.value_and_grad(completed(f)))(1.0), np.e)
    assert len(calls) == 1


sine = jax.custom_jvp(jnp.sin)
sine.defjvps(lambda t, _, x: t * jnp.cos(x))


@pytest.mark.parametrize(
    "fun",
    [
        jax.nn.softplus,
        sine,
        lambda x: x * on_host(np.exp, jax.lax.stop_gradient(x)),
        lambda c: minimize(lambda x: (x - c) ** 2, 0.0).x,
    ],
)
def test_a_function_with_every_mode_is_left_as_it_is(fun):
    is_wrapped = lambda fun: "jaxprox_partial" in str(jax.make_jaxpr(completed(fun))(1.0))
    assert is_wrapped(jax.jit(by_rule)) and not is_wrapped(fun)
