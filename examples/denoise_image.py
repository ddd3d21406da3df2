"""Total-variation denoising of a photograph with added noise, with its pixels kept in [0, 1].

To draw the result too: python examples/denoise_image.py picture.png
"""

import sys

import jax.numpy as jnp
import numpy as np
from sklearn.datasets import load_sample_image

import jaxprox
from jaxprox import projections, prox

clean = load_sample_image("china.jpg")[30:222, 100:292].mean(axis=2) / 255
noisy = clean + 0.15 * np.random.default_rng(0).normal(size=clean.shape)


def misfit(x, noisy):
    return jnp.sum((x - noisy) ** 2) / 2


# The sum has no closed-form prox, so `minimize` picks a solver that splits it.
g = prox.total_variation(0.08) + projections.box(0.0, 1.0)
result = jaxprox.minimize(misfit, noisy, args=(noisy,), prox=g, tol=1e-4)

print(result)
pictures = {"noisy": noisy, "denoised": np.asarray(result.x)}
psnr = {name: -10 * np.log10(np.mean((x - clean) ** 2)) for name, x in pictures.items()}
for name, x in pictures.items():
    print(f"{name:8}  PSNR {psnr[name]:.1f} dB, pixels from {x.min():.2f} to {x.max():.2f}")

if len(sys.argv) > 1:
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(1, 3, figsize=(9, 3.3), layout="constrained")
    for ax, (title, picture) in zip(axes, {"clean": clean, **pictures}.items(), strict=True):
        ax.imshow(picture, cmap="gray", vmin=0, vmax=1)
        ax.set(title=title, xticks=[], yticks=[])
    figure.savefig(sys.argv[1])
