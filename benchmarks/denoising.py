"""Total-variation denoising of a 256 × 256 photograph, against PyProximal's two solvers."""

import jax
import jax.numpy as jnp
import numpy as np
import pylops
import pyproximal
import suite
import timing
from pyproximal.optimization.primal import ADMML2
from pyproximal.optimization.primaldual import PrimalDual
from sklearn.datasets import load_sample_image

from jaxprox import minimize, prox

WEIGHT, ACCURACY, SIDE = 0.1, 1e-4, 256


def objective(x, noisy):
    x = np.reshape(x, noisy.shape)
    variation = sum(np.abs(np.diff(x, axis=axis)).sum() for axis in (0, 1))
    return np.sum((x - noisy) ** 2) / 2 + WEIGHT * variation


@jax.jit
def ours(noisy, tol):
    f = lambda x: jnp.sum((x - noisy) ** 2) / 2
    result = minimize(f, noisy, prox=prox.total_variation(WEIGHT), tol=tol)
    return result.x, result.num_steps


def peers(noisy):
    """Each solver at several settings, as `solve(iterations, callback)`; the best one counts."""
    b, g = noisy.ravel(), pyproximal.L1(WEIGHT)
    D = pylops.Gradient(noisy.shape, kind="forward", edge=False)

    def primal_dual(tau):
        f, mu = pyproximal.L2(b=b), 0.99 / (8 * tau)
        return lambda k, each=None: PrimalDual(f, g, D, b, tau, mu, niter=k, callback=each)

    def admm(tau, inner):
        eye = pylops.Identity(b.size)
        return lambda k, each=None: ADMML2(
            g, eye, b, D, b, tau, niter=k, callback=each, iter_lim=inner
        )

    return {
        "PyProximal primal-dual": [primal_dual(tau) for tau in (0.02, 0.05, 0.1)],
        "PyProximal ADMM": [admm(tau, inner) for tau in (0.1, 0.25) for inner in (3, 6)],
    }


class Reached(Exception):
    pass


def fewest_iterations(solve, noisy, target, most=600):
    values = []

    def each(x, *_):
        values.append(objective(x, noisy))
        if values[-1] <= target:
            raise Reached

    try:
        solve(most, each)
    except Reached:
        return len(values)
    return None


def main():
    clean = load_sample_image("china.jpg").mean(axis=2)[100 : 100 + SIDE, 150 : 150 + SIDE] / 255
    noisy = clean + 0.1 * np.random.default_rng(0).standard_normal(clean.shape)
    image = jnp.asarray(noisy)
    first, _ = timing.once(ours, image, 0.1)
    target = objective(ours(image, 1e-8)[0], noisy) * (1 + ACCURACY)
    tol = suite.loosest(lambda tol: objective(ours(image, tol)[0], noisy) <= target)
    mine = timing.median(ours, image, tol)
    timing.header("Solver", "steps", "ms", "time / ours")
    timing.row(f"jaxprox (first call {first:.1f} s)", int(ours(image, tol)[1]), 1e3 * mine, 1.0)
    for name, settings in peers(noisy).items():
        counts = [(fewest_iterations(solve, noisy, target), solve) for solve in settings]
        seconds, count = min((timing.median(solve, k, runs=3), k) for k, solve in counts if k)
        timing.row(name, count, 1e3 * seconds, seconds / mine)

    timing.header("Pixels", "working memory, in copies of the image")
    for side in (SIDE, 4 * SIDE):
        program = ours.lower(jnp.ones((side, side)), tol).compile()
        timing.row(f"{side} × {side}", program.memory_analysis().temp_size_in_bytes / (8 * side**2))


if __name__ == "__main__":
    main()
