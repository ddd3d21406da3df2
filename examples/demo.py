"""A lasso on the diabetes data: one solve, a batch of solves, and a gradient through a solve."""

import jax
import jax.numpy as jnp
import numpy as np
from sklearn.datasets import load_diabetes

import jaxprox
from jaxprox import losses, prox

jax.config.update("jax_enable_x64", True)

data = load_diabetes()
X, y = data.data, data.target - data.target.mean()
training, validation = losses.least_squares(X[:300], y[:300]), (X[300:], y[300:])


def fit(weight):
    return jaxprox.minimize(training, jnp.zeros(10), prox=prox.l1(weight))


def error(weight):
    features, targets = validation
    return jnp.mean((features @ fit(weight).x - targets) ** 2)


print("1. One solve of ½‖Ax − b‖² + 100‖x‖₁. The zeros are exact.\n")
result = fit(100.0)
print(f"   {result}")
print("   " + "".join(f"{name:>7}" for name in data.feature_names))
print("   " + "".join(f"{coef:7.4g}" for coef in np.asarray(result.x) + 0))

print("\n2. Five weights at once, by jax.vmap.\n")
weights = np.array([1.0, 10.0, 100.0, 300.0, 1000.0])
batch = jax.device_get(jax.vmap(fit)(weights))
print("   weight   non-zeros   steps   converged")
for weight, x, steps, ok in zip(weights, batch.x, batch.num_steps, batch.converged, strict=True):
    print(f"   {weight:6g} {np.count_nonzero(x):11} {steps:7} {ok!s:>11}")

print("\n3. The slope of the validation error in the weight, at 100.\n")
slope = jax.jit(jax.grad(error))(100.0)
difference = (error(100.1) - error(99.9)) / 0.2
print(f"   jax.grad through the solver  {slope:.4f}")
print(f"   finite difference            {difference:.4f}")
