"""A linear support vector machine by the subgradient method, on the breast cancer data."""

import jax.numpy as jnp
import numpy as np
from sklearn.datasets import load_breast_cancer

import jaxprox
from jaxprox import solvers, steps

X, y = load_breast_cancer(return_X_y=True)
X, y = (X - X[:400].mean(axis=0)) / X[:400].std(axis=0), 2.0 * y - 1
alpha = 0.05


def objective(w, X, y):
    return jnp.mean(jnp.maximum(0, 1 - y * (X @ w))) + alpha / 2 * jnp.sum(w**2)


# The objective is alpha-strongly convex, which calls for steps that fall as 1/k.
solver = solvers.subgradient(steps.diminishing(2 / alpha, power=1))
result = jaxprox.minimize(
    objective, np.zeros(30), args=(X[:400], y[:400]), solver=solver, max_steps=3000, history=True
)

print("step   best objective")
values = np.asarray(result.history.value)
for step in (0, 10, 100, 1000, 3000):
    print(f"{step:4} {values[step]:16.5f}")
accuracy = np.mean(np.sign(X[400:] @ np.asarray(result.x)) == y[400:])
print(f"\naccuracy on {len(y) - 400} other patients: {accuracy:.1%}")
print(f"status: {jaxprox.Status(int(result.status)).name}, as this method has no stopping test")
