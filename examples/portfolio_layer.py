"""A constrained solve as a layer: learn forecasts from the portfolios that they lead to.

The market is simulated. Three signals drive the returns of eight assets, and a linear model
forecasts them. The layer turns a forecast into long-only weights, and optax trains the model on
what those weights then earn.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxprox
from jaxprox import losses, projections

jax.config.update("jax_enable_x64", True)

rng = np.random.default_rng(0)
truth, exposures = 0.5 * rng.normal(size=(3, 8)), 0.5 * rng.normal(size=(8, 2))
covariance = exposures @ exposures.T + np.diag(rng.uniform(0.5, 1.5, 8))
signals = rng.normal(size=(1024, 3))
returns = signals @ truth + rng.multivariate_normal(np.zeros(8), covariance, len(signals))


def allocate(forecast):
    """Maximise `forecastᵀw − ½wᵀΣw` over `w ≥ 0`, `Σw = 1`."""
    risk = losses.quadratic(covariance, -forecast)
    return jaxprox.minimize(risk, jnp.full(8, 1 / 8), prox=projections.simplex()).x


def utility(model, signals, returns):
    weights = jax.vmap(allocate)(signals @ model)
    return jnp.mean(jnp.sum(weights * (returns - weights @ covariance / 2), axis=1)), weights


optimizer = optax.adam(optax.cosine_decay_schedule(0.1, 60))
gradient = jax.jit(jax.value_and_grad(utility, has_aux=True))


@jax.jit
def ascend(model, state, grad):
    change, state = optimizer.update(-grad, state)
    return optax.apply_updates(model, change), state


model = untrained = np.zeros((3, 8))
state = optimizer.init(model)
for _ in range(60):
    days = rng.choice(768, 256, replace=False)
    model, state = ascend(model, state, gradient(model, signals[days], returns[days])[1])

print("Simulated data, on 256 days that training did not see.\n")
print("forecasts        utility   assets held")
scores = {}
for name, candidate in {"none": untrained, "true model": truth, "trained": model}.items():
    (scores[name], weights), _ = gradient(candidate, signals[768:], returns[768:])
    print(f"{name:12} {scores[name]:11.3f} {np.count_nonzero(weights) / 256:13.1f}")
print("\nweights on the last day:", np.asarray(weights)[-1].round(2))
