"""Batched sparse coding: 256 lassos in one call, one for each 8 × 8 patch of a photograph.

To draw the result too: python examples/sparse_coding.py picture.png
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np
from sklearn.datasets import load_sample_image

import jaxprox
from jaxprox import losses, prox

# Some patches have two codes that are equally good to seven digits. In float32 those are STALLED.
jax.config.update("jax_enable_x64", True)

image = load_sample_image("flower.jpg")[90:346:2, 190:446:2].mean(axis=2) / 255
patches = image.reshape(16, 8, 16, 8).swapaxes(1, 2).reshape(256, 64)
means = patches.mean(axis=1, keepdims=True)

# An overcomplete dictionary: products of cosines at 11 frequencies, but for the constant one.
waves = np.cos(np.outer(np.arange(8) + 0.5, np.arange(11)) * np.pi / 11)
atoms = np.kron(waves, waves)[:, 1:]
atoms -= atoms.mean(axis=0)
atoms /= np.linalg.norm(atoms, axis=0)


def encode(patch, weight):
    loss = losses.least_squares(atoms, patch)
    return jaxprox.minimize(loss, jnp.zeros(120), prox=prox.l1(weight))


encode_all = jax.jit(jax.vmap(encode, in_axes=(0, None)))

print("weight   converged   atoms per patch   RMS error")
pictures, rows = {"original": image}, []
for weight in (0.01, 0.05, 0.2):
    results = jax.device_get(encode_all(patches - means, weight))
    decoded = results.x @ atoms.T + means
    used, error = np.count_nonzero(results.x) / 256, np.sqrt(np.mean((decoded - patches) ** 2))
    rows.append((results.converged.sum(), used, error))
    print(f"{weight:6} {results.converged.sum():7}/256 {used:17.1f} {error:11.4f}")
    whole = decoded.reshape(16, 16, 8, 8).swapaxes(1, 2).reshape(128, 128)
    pictures[f"{used:.1f} atoms per patch"] = whole

if len(sys.argv) > 1:
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(1, 4, figsize=(10, 2.9), layout="constrained")
    for ax, (title, picture) in zip(axes, pictures.items(), strict=True):
        ax.imshow(picture, cmap="gray", vmin=image.min(), vmax=image.max())
        ax.set(title=title, xticks=[], yticks=[])
    figure.savefig(sys.argv[1])
