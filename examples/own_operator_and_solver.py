"""Write your own operator and your own solver, and get stopping and derivatives for nothing.

The operator is the reverse Huber penalty: |x| up to 1, and (x² + 1)/2 beyond. It selects features
like the lasso, and shrinks large coefficients like ridge.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from sklearn.datasets import load_diabetes

import jaxprox
from jaxprox import diagnostics, losses, prox

jax.config.update("jax_enable_x64", True)


def reverse_huber(weight):
    def apply(x, step):
        t = step * weight
        return jnp.where(jnp.abs(x) > 1 + t, x / (1 + t), prox.soft_threshold(x, t))

    def value(x):
        return weight * jnp.sum(jnp.where(jnp.abs(x) > 1, (x**2 + 1) / 2, jnp.abs(x)))

    return prox.custom(apply, value)


class State(NamedTuple):
    x: jax.Array  # the one field that `minimize` needs


class Relaxed(NamedTuple):
    """Proximal gradient steps, stretched by `relaxation` wherever they do not land on 0."""

    size: float
    relaxation: float = 1.4

    def init(self, problem, x0):
        return State(x0)

    def step(self, problem, state):
        z = problem.prox(state.x - self.size * problem.grad(state.x), self.size)
        return State(jnp.where(z == 0, 0, state.x + self.relaxation * (z - state.x)))


X, y = load_diabetes(return_X_y=True)
loss, x0 = losses.least_squares(X, (y - y.mean()) / y.std()), np.zeros(10)
solver = Relaxed(1 / diagnostics.curvature(loss, x0).lipschitz)

diagnostics.check_prox(reverse_huber(1.0), np.linspace(-4, 4, 10))
print("The operator passes diagnostics.check_prox.")


def objective(weight):
    result = jaxprox.minimize(loss, x0, prox=reverse_huber(weight), solver=solver)
    return result.value, result


slope, result = jax.jit(jax.grad(objective, has_aux=True))(1.0)
print(result)
print("coefficients:", np.asarray(result.x).round(2) + 0)
print(f"slope of the least value in the weight: {slope:.6f}")
penalty = reverse_huber(1.0).value(result.x)
print(f"the penalty at the solution, which theory says is equal: {penalty:.6f}")
