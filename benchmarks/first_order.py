"""`minimize` against JAXopt: plain functions, a batch and memory."""

import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import suite
import timing
from sklearn.datasets import load_digits

from jaxprox import losses, minimize, prox, solvers

with warnings.catch_warnings():
    warnings.simplefilter("ignore")
    import jaxopt

LOSSES = {
    "lasso": lambda w, X, y: jnp.sum((X @ w - y) ** 2) / 2,
    "logistic": lambda w, X, y: jnp.sum(jax.nn.softplus(-y * (X @ w))),
}


@functools.cache
def ours(kind, solver, stop="distance"):
    @jax.jit
    def solve(X, y, weight, tol):
        x0, g = jnp.zeros(X.shape[1]), prox.l1(weight)
        return minimize(LOSSES[kind], x0, args=(X, y), prox=g, solver=solver, tol=tol, stop=stop)

    return solve


def peer(kind, iterations=1):
    return jaxopt.ProximalGradient(LOSSES[kind], jaxopt.prox.prox_lasso, maxiter=iterations, tol=0)


def theirs(kind, iterations):
    solver = peer(kind, iterations)
    return lambda X, y, weight: solver.run(jnp.zeros(X.shape[1]), weight, X, y).params


def fewest_iterations(kind, X, y, weight, targets):
    """The first iteration at which JAXopt reaches `targets` on every row of `y`."""
    solver = peer(kind)
    start = jnp.zeros(X.shape[1])
    carry = jax.vmap(lambda y: (start, solver.init_state(start, weight, X, y)))(y)

    @jax.jit
    def advance(carry, X, y):
        def one(carry, y):
            w, state = solver.update(*carry, weight, X, y)
            return (w, state), LOSSES[kind](w, X, y) + weight * jnp.abs(w).sum()

        return jax.vmap(one)(carry, y)

    for count in range(1, 100_000):
        carry, values = advance(carry, X, y)
        if np.all(np.asarray(values) <= targets):
            return count
    raise RuntimeError("JAXopt did not reach the accuracy.")


def warm_time(solve, data, target):
    tol = suite.loosest(lambda tol: solve(*data, tol).value <= target)
    return 1e3 * timing.median(solve, *data, tol)


def plain(options):
    rivals = {"default": [None], "lbfgs": [solvers.lbfgs()], "fista": [solvers.fista()]}
    rivals["on its residual"] = [solvers.fista(), "residual"]
    timing.header("Plain function", "JAXopt, ms", *(c for n in rivals for c in (n, "speed-up")))
    ratios = []
    for name, kind, X, y, weight in suite.problems(options, sparse=False):
        data = jnp.asarray(X), jnp.asarray(y), weight
        solves = [ours(kind, *rival) for rival in rivals.values()]
        target = float(solves[0](*data, 1e-10).value) * (1 + suite.ACCURACY)
        times = [warm_time(solve, data, target) for solve in solves]
        count = fewest_iterations(kind, data[0], data[1][None], weight, target)
        other = 1e3 * timing.median(jax.jit(theirs(kind, count)), *data)
        ratios.append([other / t for t in times])
        timing.row(f"{kind}, {name}", other, *(v for t in times for v in (t, other / t)))
    means = map(suite.geometric_mean, zip(*ratios, strict=True))
    timing.row("geometric mean", "", *(v for mean in means for v in ("", mean)))


def batch_data():
    pixels = load_digits().data / 16
    atoms = pixels[1024:1280].T
    return jnp.asarray(atoms / np.linalg.norm(atoms, axis=0)), jnp.asarray(pixels[:1024]), 0.1


@jax.jit
def solve_batch(A, targets, weight, tol):
    def one(b):
        x0, g = jnp.zeros(A.shape[1]), prox.l1(weight)
        return minimize(losses.least_squares(A, b), x0, prox=g, tol=tol, max_steps=100_000)

    result = jax.vmap(one)(targets)
    return result.x, result.value, result.num_steps


def batch(_):
    data = batch_data()
    first, (_, best, _) = timing.once(solve_batch, *data, 1e-10)
    targets = np.asarray(best) * (1 + suite.ACCURACY)
    tol = suite.loosest(lambda tol: np.all(solve_batch(*data, tol)[1] <= targets))
    jax.clear_caches()
    first, (_, _, steps) = timing.once(solve_batch, *data, tol)
    mine = timing.median(solve_batch, *data, tol)
    count = fewest_iterations("lasso", *data, targets)
    other = timing.median(jax.jit(jax.vmap(theirs("lasso", count), (None, 0, None))), *data)
    timing.header("Batch", "steps", "ms", "first call, ms", "JAXopt steps", "ms", "ratio")
    figures = int(steps.max()), 1e3 * mine, 1e3 * first, count, 1e3 * other
    timing.row("1,024 lassos", *figures, other / mine)


def memory(_):
    timing.header("max_steps", "working memory, in copies of x and Ax")
    A, b = jnp.ones((500, 5000)), jnp.ones(500)
    for steps in (100, 1_000_000):

        def solve(A, b, steps=steps):
            loss, g = losses.least_squares(A, b), prox.l1(1.0)
            return minimize(
                loss, jnp.zeros(5000), prox=g, solver=solvers.fista(), max_steps=steps
            ).x

        used = jax.jit(solve).lower(A, b).compile().memory_analysis().temp_size_in_bytes
        timing.row(f"{steps:,}", used / (8 * 5500))


if __name__ == "__main__":
    options = suite.arguments()
    for section in (plain, batch, memory):
        if not options.sections or section.__name__ in options.sections:
            section(options)
