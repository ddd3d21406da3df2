"""Run an optimizer on `½ Σ curvature·(x − target)²`."""

import jax
import optax

from jaxprox import optim

PROXIMAL = [optim.proximal_sgd, optim.proximal_adam, optim.proximal_adagrad, optim.proximal_rmsprop]


def descend(optimizer, x, target, steps, curvature=None, state=None):
    """The last parameters and state."""
    curvature = optax.tree.ones_like(target) if curvature is None else curvature

    def step(carry, _):
        x, state = carry
        grads = jax.tree.map(lambda v, c, t: (c * (v - t)).astype(v.dtype), x, curvature, target)
        updates, state = optimizer.update(grads, state, x)
        return (optax.apply_updates(x, updates), state), None

    start = x, optimizer.init(x) if state is None else state
    return jax.jit(lambda start: jax.lax.scan(step, start, length=steps)[0])(start)


def one_step(optimizer, x, grads):
    updates, _ = optimizer.update(grads, optimizer.init(x), x)
    return optax.apply_updates(x, updates)
