"""Non-negative least squares: write a digit as a sum of other digits, none of them subtracted."""

import jax
import numpy as np
from sklearn.datasets import load_digits

import jaxprox
from jaxprox import diagnostics, losses, projections

jax.config.update("jax_enable_x64", True)

pixels, digits = load_digits(return_X_y=True)
A, b = pixels[:30].T / 16, pixels[100] / 16
loss, cone = losses.least_squares(A, b), projections.non_negative()

result = jaxprox.minimize(loss, np.zeros(30), prox=cone)
x, distance = np.asarray(result.x), diagnostics.optimality(loss, result.x, prox=cone)
print(result)
print(f"distance from the optimality condition: {distance:.1e}")
print(f"\nA {digits[100]} is made of {np.count_nonzero(x)} of the 30 images:\n")
print("image   digit   weight")
for i in np.argsort(-x)[: np.count_nonzero(x)]:
    print(f"{i:5} {digits[i]:7} {x[i]:8.3f}")

clipped = np.maximum(np.linalg.lstsq(A, b)[0], 0)
print(f"\nClipping the unconstrained fit would give a loss of {loss(clipped):.1f}.")
