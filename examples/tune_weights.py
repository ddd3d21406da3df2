"""Tune one L1 weight for each feature, by gradient descent on a validation loss.

The ten features of the diabetes data are joined by 20 columns of noise. No grid could search 30
weights, but one backward pass through the solver gives the gradient in all of them.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from sklearn.datasets import load_diabetes

import jaxprox
from jaxprox import losses, prox

jax.config.update("jax_enable_x64", True)

rng = np.random.default_rng(0)
X, y = load_diabetes(return_X_y=True)
X = np.hstack([X / X.std(axis=0), rng.normal(size=(len(X), 20))])
y = (y - y.mean()) / y.std()
training, validation, test = np.split(rng.permutation(len(y)), [100, 300])


def error(x, rows):
    return jnp.mean((X[rows] @ x - y[rows]) ** 2)


def validation_error(log_weights):
    loss = losses.least_squares(X[training], y[training])
    x = jaxprox.minimize(loss, jnp.zeros(30), prox=prox.l1(jnp.exp(log_weights))).x
    return error(x, validation), x


optimizer = optax.adam(0.1)


@jax.jit
def update(log_weights, state):
    grad, x = jax.grad(validation_error, has_aux=True)(log_weights)
    change, state = optimizer.update(grad, state)
    return optax.apply_updates(log_weights, change), state, x


log_weights = np.full(30, np.log(3.0))
state, fits = optimizer.init(log_weights), []
for _ in range(61):
    log_weights, state, x = update(log_weights, state)
    fits.append(np.asarray(x))

print("step   validation error   test error   real features   noise features")
for step in (0, 5, 10, 20, 60):
    x = fits[step]
    kept = f"{np.count_nonzero(x[:10]):15} {np.count_nonzero(x[10:]):16}"
    print(f"{step:4} {error(x, validation):18.3f} {error(x, test):12.3f} {kept}")
