"""A lasso with its gradient in the weight: cost beside the solve, and error, against JAXopt."""

import first_order
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
import suite
import timing

from jaxprox import losses, minimize, prox


def total(weight, loss, tol=None):
    x = minimize(loss, jnp.zeros(loss.A.shape[1]), prox=prox.l1(weight), tol=tol).x
    return x.sum(), x


def closed_form(X, x):
    """`dΣx/dλ = −1ᵀ(XₛᵀXₛ)⁺ sign(xₛ)` on the support `s`."""
    columns = X[:, np.flatnonzero(x)]
    columns = columns.toarray() if scipy.sparse.issparse(columns) else columns
    return -np.linalg.lstsq(columns.T @ columns, np.sign(x[x != 0]))[0].sum()


def peer(X, y, weight, best, exact):
    """JAXopt's time and error at the iterations that reach the suite's accuracy."""
    X, y = jnp.asarray(X), jnp.asarray(y)
    count = first_order.fewest_iterations("lasso", X, y[None], weight, best * (1 + suite.ACCURACY))
    solve = first_order.theirs("lasso", count)
    slope = jax.jit(jax.grad(lambda weight, X, y: solve(X, y, weight).sum()))
    error = abs(float(slope(weight, X, y)) / exact - 1)
    return 1e3 * timing.median(slope, weight, X, y, runs=3), error


def lasso(options):
    timing.header("Lasso", "solve, ms", "with gradient", "ratio", "error", "JAXopt, ms", "error")
    solve, both = jax.jit(total), jax.jit(jax.value_and_grad(total, has_aux=True))
    for name, kind, X, y, weight in suite.problems(options):
        if kind != "lasso":
            continue
        loss = losses.least_squares(X, y)
        (_, x), slope = both(weight, loss)
        exact = closed_form(X, np.asarray(x))
        # The two times are close, and a program's first few warm calls are slower than the rest.
        alone, together = (timing.median(fn, weight, loss, runs=31) for fn in (solve, both))
        theirs = "", ""
        if not scipy.sparse.issparse(X) and "ours" not in options.sections:
            theirs = peer(X, y, weight, suite.objective(kind, X, y, weight, x), exact)
        error = abs(float(slope) / exact - 1)
        timing.row(name, 1e3 * alone, 1e3 * together, together / alone, error, *theirs)


def memory():
    timing.header("Unknowns", "max_steps", "working memory of a gradient, in copies of x")
    for size, steps in ((10**5, 100), (10**6, 100), (10**6, 10**6)):

        def smoothed(weight, b, steps=steps):
            f = lambda x: jnp.sum((x - b) ** 2) + jnp.sum(jnp.diff(x) ** 2)
            return minimize(f, jnp.zeros_like(b), prox=prox.l1(weight), max_steps=steps).x.sum()

        program = jax.jit(jax.grad(smoothed)).lower(1.0, jnp.ones(size)).compile()
        used = program.memory_analysis().temp_size_in_bytes / (8 * size)
        timing.row(f"{size:,}", f"{steps:,}", used)


if __name__ == "__main__":
    lasso(suite.arguments())
    memory()
