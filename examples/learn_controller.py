"""Model predictive control, whose cost is learned through the solver.

A cart has a limit on its force and on its speed. The demonstrations come from a simulated
controller with weights that the learner does not know. It sees only the first force of each plan,
and finds the weights by the derivative of its own plans.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxprox
from jaxprox import losses, projections, prox

HORIZON, TICK, FORCE, SPEED = 12, 0.25, 1.0, 0.8

# Position and speed along the horizon are `drift @ start + response @ forces`.
move, push = np.array([[1, TICK], [0, 1]]), np.array([TICK**2 / 2, TICK])
powers = np.array([np.linalg.matrix_power(move, k) for k in range(HORIZON + 1)])
lags = np.subtract.outer(np.arange(HORIZON), np.arange(HORIZON))
drift = powers[1:].transpose(1, 0, 2)
response = ((powers @ push)[abs(lags)] * (lags >= 0)[..., None]).transpose(2, 0, 1)


def plan(log_weights, start):
    """Minimise `½Σ w₀·position² + w₁·speed² + force²` within the limits."""
    weights, coasting = jnp.exp(log_weights), drift @ start
    Q = jnp.einsum("s,sti,stj->ij", weights, response, response) + jnp.eye(HORIZON)
    cost = losses.quadratic(Q, jnp.einsum("s,sti,st->i", weights, response, coasting))
    speeds = prox.compose(projections.box(-SPEED, SPEED), response[1], coasting[1])
    limits = projections.box(-FORCE, FORCE) + speeds
    return jaxprox.minimize(cost, jnp.zeros(HORIZON), prox=limits)


def imitation_error(log_weights, starts, shown):
    plans = jax.vmap(plan, (None, 0))(log_weights, starts)
    return jnp.mean((plans.x[:, 0] - shown) ** 2), (plans.x, plans.converged)


mismatch = jax.jit(jax.value_and_grad(imitation_error, has_aux=True))
starts = np.random.default_rng(0).uniform([-1.5, -0.7], [1.5, 0.7], (32, 2)).astype("float32")
truth = jnp.log(jnp.array([4.0, 0.5]))
(_, (demonstrations, _)), _ = mismatch(truth, starts, jnp.zeros(len(starts)))

optimizer = optax.adam(optax.cosine_decay_schedule(0.2, 200), b1=0.8, b2=0.9)
log_weights = jnp.zeros(2)
state, update = optimizer.init(log_weights), jax.jit(optimizer.update)
for step in range(200):
    (error, (forces, converged)), grad = mismatch(log_weights, starts, demonstrations[:, 0])
    change, state = update(grad, state)
    log_weights += change
    if step % 40 == 0:
        print(f"step {step:3}: mean squared error {error:.2e}")

print("true weights:   ", np.exp(truth).round(2))
print("learned weights:", np.exp(log_weights).round(2))
print(f"plans that reach the force limit: {np.mean(abs(forces).max(1) == FORCE):.0%}")
