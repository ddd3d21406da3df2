"""The working set against scikit-learn, skglm, celer and, with `--adelie PYTHON`, adelie.

Sections: solve, path, scaling, sparse. All of them take about eight minutes.
"""

import warnings

import celer
import jax
import jax.numpy as jnp
import numpy as np
import regressions
import scipy.sparse
import skglm
import suite
import timing
from jax.experimental.sparse import BCOO
from sklearn import linear_model

import jaxprox
from jaxprox import losses, models, prox
from jaxprox.linalg.convert import as_linear

LOSSES = {"lasso": losses.least_squares, "logistic": losses.logistic}


def ours(kind, X, y, weight):
    X = X if scipy.sparse.issparse(X) else jnp.asarray(X)
    x0 = jnp.zeros(X.shape[1])
    return lambda tol: jaxprox.minimize(LOSSES[kind](X, y), x0, prox=prox.l1(weight), tol=tol).x


def peers(kind, X, y, weight):
    """For each peer, a function from a tolerance to the coefficients."""
    (n, p), sparse = X.shape, scipy.sparse.issparse(X)
    by_column = X if sparse else np.asfortranarray(X)
    by_row = X.tocsr() if sparse else X

    def fit(estimator, data=by_column, **options):
        return lambda tol: estimator(tol=tol, fit_intercept=False, **options).fit(data, y).coef_

    if kind == "lasso":
        plain = {"max_iter": 10**6, "precompute": n > p and not sparse, "copy_X": False}
        return {
            "scikit-learn": fit(linear_model.Lasso, alpha=weight / n, **plain),
            "skglm": fit(skglm.Lasso, alpha=weight / n),
            "celer": fit(celer.Lasso, alpha=weight / n),
        }
    liblinear = {"l1_ratio": 1, "solver": "liblinear", "max_iter": 1000, "random_state": 0}
    return {
        "scikit-learn": fit(linear_model.LogisticRegression, by_row, C=1 / weight, **liblinear),
        "skglm": fit(skglm.SparseLogisticRegression, alpha=weight / n),
        "celer": fit(celer.LogisticRegression, C=1 / weight),
    }


def without_intercept(solve):
    def fit(tol):
        coefs = solve(tol)
        return coefs, np.zeros(len(coefs) if np.ndim(coefs) == 2 else 1)

    return fit


def compare(case, own, others, options):
    ways = [[without_intercept(fn)] if fn else [] for fn in others]
    return regressions.compare(case, without_intercept(own), ways, options.adelie, intercept=False)


def solve(options):
    regressions.header("Case")
    ratios = []
    for name, kind, X, y, weight in suite.problems(options):
        targets, alphas = y if kind == "lasso" else 1.0 * (y > 0), np.array([weight / len(y)])
        case = regressions.Case(f"{kind}, {name}", kind, X, targets, alphas)
        data = kind, X, y, weight
        ratios.append(compare(case, ours(*data), peers(*data).values(), options))
    timing.row("geometric mean", *[""] * 5, suite.geometric_mean(ratios))


def compare_paths(name, X, y, options):
    """100 weights down from the largest: by 1e-3 for tall data and by 1e-2 for wide."""
    n, p = X.shape
    alphas = np.abs(X.T @ y).max() / n * np.geomspace(1, 1e-3 if n > p else 1e-2, 100)
    own, by_column = (X, X) if scipy.sparse.issparse(X) else (jnp.asarray(X), np.asfortranarray(X))
    plain = {"alphas": alphas, "max_iter": 10**6, "copy_X": False}
    others = (
        lambda tol: linear_model.lasso_path(by_column, y, tol=tol, **plain)[1].T,
        None,
        lambda tol: celer.celer_path(by_column, y, "lasso", alphas=alphas, tol=tol)[1].T,
    )
    fit = lambda tol: models.path(models.lasso, own, y, alphas, fit_intercept=False, tol=tol).coefs
    return compare(regressions.Case(name, "lasso", X, y, alphas), fit, others, options)


def path(options):
    regressions.header("Path")
    ratios = [
        compare_paths(name.split()[0], X, y, options)
        for name, kind, X, y, _ in suite.problems(options)
        if kind == "lasso" and name.endswith(" 0.1")
    ]
    timing.row("geometric mean", *[""] * 5, suite.geometric_mean(ratios))


def at_size(n, p, density):
    """Milliseconds, and all that the compiled solve holds over the size of the data."""
    rng = np.random.default_rng(0)
    if density < 1:
        X = scipy.sparse.random(n, p, density, "csc", rng=rng, data_rvs=rng.standard_normal)
        size = X.data.nbytes + X.indices.nbytes
    else:
        X = rng.standard_normal((n, p))
        size = X.nbytes
    y = X[:, :20] @ np.linspace(1, 2, 20)
    data = LOSSES["lasso"](X, y), prox.l1(0.2 * np.abs(X.T @ y).max())
    fit = lambda loss, g: jaxprox.minimize(loss, jnp.zeros(p), prox=g).x
    program = jax.jit(fit).lower(*data).compile()
    memory = program.memory_analysis()
    held = memory.argument_size_in_bytes + memory.temp_size_in_bytes + memory.output_size_in_bytes
    return 1e3 * timing.median(program, *data), held / size


def scaling(_):
    timing.header("Ten times the", "From", "ms", "then", "Time ×", "Peak memory over the data")
    for name, small, large in (
        ("columns", (500, 10_000, 1), (500, 100_000, 1)),
        ("rows", (10_000, 500, 1), (100_000, 500, 1)),
        ("non-zeros", (10_000, 20_000, 0.005), (10_000, 20_000, 0.05)),
    ):
        (before, first), (after, second) = at_size(*small), at_size(*large)
        shape = f"{small[0]:,} × {small[1]:,}"
        timing.row(name, shape, before, after, after / before, f"{first:.2g}, then {second:.2g}")


def sparse(_):
    timing.header("Sparse product, 1e6 entries", "jaxprox, ms", "SciPy", "jax.experimental.sparse")
    X = scipy.sparse.random(10_000, 20_000, 0.005, "csc", rng=0)
    x, y, A, B = np.ones(20_000), np.ones(10_000), as_linear(X, "X"), BCOO.from_scipy_sparse(X)
    for name, v, own, other in (
        ("Ax", x, lambda A, v: A(v), lambda B, v: B @ v),
        ("Aᵀy", y, lambda A, v: A.adjoint(v, x), lambda B, v: B.T @ v),
    ):
        runs = (jax.jit(own), A, jnp.asarray(v)), (other, X, v), (jax.jit(other), B, jnp.asarray(v))
        timing.row(name, *(1e3 * timing.median(*run) for run in runs))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    options = suite.arguments()
    sections = {fn.__name__: fn for fn in (solve, path, scaling, sparse)}
    for section in options.sections or sections:
        sections[section](options)
