"""Matrix completion with the nuclear norm: fill in 40% of the pixels of 300 digits.

To draw the result too: python examples/complete_matrix.py picture.png
"""

import sys

import jax.numpy as jnp
import numpy as np
from sklearn.datasets import load_digits

import jaxprox
from jaxprox import prox

digits = load_digits().data[:300] / 16
seen = np.random.default_rng(0).random(digits.shape) < 0.6
means = np.mean(digits, axis=0, where=seen)
known = np.where(seen, digits - means, 0)


def misfit(X, known, seen):
    return jnp.sum((seen * X - known) ** 2) / 2


result = jaxprox.minimize(misfit, np.zeros_like(known), args=(known, seen), prox=prox.nuclear(1.5))
completed = np.asarray(result.x) + means

print(result)
rank = np.linalg.matrix_rank(result.x)
print(f"rank of the 300 × 64 answer: {rank}\n\nRMS error on the hidden pixels")
guesses = {"column means": means, "nuclear norm": completed}
errors = {name: np.sqrt(np.mean((x - digits)[~seen] ** 2)) for name, x in guesses.items()}
for name, error in errors.items():
    print(f"  {name}  {error:.3f}")

if len(sys.argv) > 1:
    import matplotlib.pyplot as plt

    rows = {"true": digits, "seen": np.where(seen, digits, np.nan)}
    rows["filled in"] = np.where(seen, digits, completed)
    colours = plt.get_cmap("gray_r").with_extremes(bad="lightsalmon")
    figure, axes = plt.subplots(3, figsize=(8, 2.7), layout="constrained")
    for ax, (title, matrix) in zip(axes, rows.items(), strict=True):
        ax.imshow(np.hstack(matrix[:10].reshape(10, 8, 8)), cmap=colours, vmin=0, vmax=1)
        ax.set(ylabel=title, xticks=[], yticks=[])
    figure.savefig(sys.argv[1])
