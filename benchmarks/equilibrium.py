"""An equilibrium layer of width 512 with its gradient, against JAXopt's `AndersonAcceleration`.

The layer is `z = tanh(zW + x)` in float32. Errors are relative to float64 at a tight tolerance.
Each solver gets the loosest power-of-ten tolerance at which `z` is within 1e-5.
"""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import timing

import jaxprox

with warnings.catch_warnings():
    warnings.simplefilter("ignore")
    import jaxopt

WIDTH, ACCURACY = 512, 1e-5


def layer(z, W, x):
    return jnp.tanh(z @ W + x)


def ours(tol, W, x):
    return jaxprox.fixed_point(layer, jnp.zeros_like(x), args=(W, x), tol=tol).x


def theirs(tol, W, x):
    solver = jaxopt.AndersonAcceleration(layer, history_size=5, maxiter=1000, tol=tol)
    return solver.run(jnp.zeros_like(x), W, x).params


def with_gradient(solve, each):
    def loss(W, x, tol):
        z = jax.vmap(solve, (None, None, 0))(tol, W, x) if each else solve(tol, W, x)
        return jnp.sum(z**2), z

    return jax.jit(jax.grad(loss, has_aux=True))


def error(found, exact):
    return float(np.linalg.norm(np.asarray(found) - exact) / np.linalg.norm(exact))


def main():
    jax.config.update("jax_enable_x64", False)  # with it, JAXopt fails on float32 data
    names = "jaxprox, ms", "gradient's error", "JAXopt, ms", "gradient's error", "speed-up"
    timing.header("Equilibrium layer", *names)
    rng = np.random.default_rng(0)
    root = rng.normal(size=(WIDTH, WIDTH)) / WIDTH**0.5
    for gain in 0.5, 1.2:
        for name, shape, each in (
            ("one input", (WIDTH,), False),
            ("64 as a matrix", (64, WIDTH), False),
            ("64 under `vmap`", (64, WIDTH), True),
        ):
            data = gain * root, rng.normal(size=shape)
            with jax.enable_x64():
                grad, z = jax.device_get(with_gradient(ours, each)(*data, 1e-12))
            data, cells = [jnp.asarray(v, jnp.float32) for v in data], []
            for solve in ours, theirs:
                fn = with_gradient(solve, each)
                tols = np.logspace(-1, -7, 7, dtype=np.float32)
                tol = next((t for t in tols if error(fn(*data, t)[1], z) <= ACCURACY), tols[-1])
                cells += [1e3 * timing.median(fn, *data, tol), error(fn(*data, tol)[0], grad)]
            timing.row(f"gain {gain}, {name}", *cells, cells[2] / cells[0])


if __name__ == "__main__":
    main()
