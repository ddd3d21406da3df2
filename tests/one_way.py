"""`exp`, written in ways that each lack a mode of differentiation."""

import jax
import jax.numpy as jnp
import numpy as np


def on_host(fn, *args):
    """A callback that `vmap` cannot pass."""
    like = jax.ShapeDtypeStruct(jnp.shape(args[0]), jnp.result_type(args[0]))
    return jax.pure_callback(lambda *v: np.asarray(fn(*map(np.asarray, v))), like, *args)


def _times_exp(x, t):
    return on_host(np.errstate(over="ignore")(lambda x, t: np.exp(x) * t), x, t)


by_rule = jax.custom_vjp(lambda x: jnp.exp(x))
by_rule.defvjp(lambda x: (by_rule(x),) * 2, lambda y, t: (y * t,))

by_callback = jax.custom_vjp(lambda x: on_host(np.exp, x))
by_callback.defvjp(lambda x: (by_callback(x), x), lambda x, t: (_times_exp(x, t),))


def _varying_like(value, x):
    """Inside `shard_map`, JAX takes the result of a callback to be the same on all devices."""
    return jax.lax.pcast(value, tuple(jax.typeof(x).manual_axis_type.varying), to="varying")


by_varying_callback = jax.custom_vjp(lambda x: _varying_like(on_host(np.exp, x), x))
by_varying_callback.defvjp(
    lambda x: (by_varying_callback(x), x), lambda x, t: (_varying_like(_times_exp(x, t), x),)
)

by_forward_callback = jax.custom_jvp(lambda x: on_host(np.exp, x))
by_forward_callback.defjvp(lambda x, t: (by_forward_callback(*x), _times_exp(*x, *t)))


def by_loop(x):
    def add_term(carry):
        count, term, total = carry
        return count + 1, term * x / count, total + term * x / count

    ones = jnp.ones_like(x)
    return jax.lax.while_loop(lambda carry: carry[0] < 60, add_term, (1, ones, ones))[2]
