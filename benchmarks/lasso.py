"""The working set against scikit-learn, skglm and celer.

Sections: solve, path, first, scaling, sparse. All of them take about eight minutes.
"""

import functools
import multiprocessing
import warnings

import celer
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
import skglm
import suite
import timing
from jax.experimental.sparse import BCOO
from sklearn import linear_model

import jaxprox
from jaxprox import losses, models, prox
from jaxprox.linalg.convert import as_linear

SLOW = 3.0  # seconds, past which one run is enough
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


def milliseconds(solve, objective, best, powers=range(1, 15)):
    """The time of a warm `solve` at the loosest tolerance that comes close enough to `best`.

    Also returns it as a table cell. A contender that is both slow and still off gets a lower bound.
    """
    for power in powers:
        seconds, w = timing.once(solve, 10.0**-power)
        if np.all(objective(w) <= best * (1 + suite.ACCURACY)):
            seconds = seconds if seconds > SLOW else timing.median(solve, 10.0**-power, budget=1.0)
            return 1e3 * seconds, 1e3 * seconds
        if seconds > SLOW:
            return 1e3 * seconds, f"over {1e3 * seconds:,.0f}"
    return np.inf, "never"


def compare(name, contenders, *rule):
    """Print a row for ours and then the peers, and return the speed-up on the fastest of them."""
    (own, *others), cells = zip(*(milliseconds(fn, *rule) for fn in contenders), strict=True)
    timing.row(name, *cells, min(others) / own)
    return min(others) / own


def solve(options):
    timing.header("Case", "jaxprox, ms", "scikit-learn", "skglm", "celer", "Speed-up on the best")
    ratios = {False: [], True: []}
    for name, *case in suite.problems(options):
        objective, own, others = (
            functools.partial(suite.objective, *case),
            ours(*case),
            peers(*case),
        )
        best = min(objective(own(1e-11)), objective(others["skglm"](1e-7)))
        ratio = compare(f"{case[0]}, {name}", (own, *others.values()), objective, best)
        ratios[scipy.sparse.issparse(case[1])].append(ratio)
    for sparse, found in ratios.items():
        if found:
            label = f"{'sparse' if sparse else 'dense'}: geometric mean"
            timing.row(label, "", "", "", "", suite.geometric_mean(found))


def paths(X, y):
    """100 weights down from the largest: by 1e-3 for tall data and by 1e-2 for wide."""
    n, p = X.shape
    alphas = np.abs(X.T @ y).max() / n * np.geomspace(1, 1e-3 if n > p else 1e-2, 100)
    sparse = scipy.sparse.issparse(X)
    own, by_column = (X, X) if sparse else (jnp.asarray(X), np.asfortranarray(X))

    def objective(coefs):
        coefs = np.asarray(coefs)
        return np.sum((coefs @ X.T - y) ** 2, 1) / (2 * n) + alphas * np.abs(coefs).sum(1)

    plain = {"alphas": alphas, "max_iter": 10**6, "copy_X": False}
    return objective, (
        lambda tol: models.path(models.lasso, own, y, alphas, fit_intercept=False, tol=tol).coefs,
        lambda tol: linear_model.lasso_path(by_column, y, tol=tol, **plain)[1].T,
        lambda tol: celer.celer_path(by_column, y, "lasso", alphas=alphas, tol=tol)[1].T,
    )


def path(options):
    timing.header("Path", "jaxprox, ms", "scikit-learn", "celer", "Speed-up on the best")
    for name, kind, X, y, _ in suite.problems(options):
        if kind == "lasso" and name.endswith(" 0.1"):
            objective, contenders = paths(X, y)
            best = objective(contenders[0](1e-10))
            compare(name.split()[0], contenders, objective, best, range(3, 12))


def in_new_process(fn, *args):
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(fn, args)


def first_call(who, kind):
    X, y, _ = suite.wide(None)
    case = kind, X, y if kind == "lasso" else np.sign(y), 0.1 * np.abs(X.T @ np.sign(y)).max()
    return timing.once(ours(*case) if who == "jaxprox" else peers(*case)[who], 1e-4)[0]


def first(_):
    timing.header("First call, 500 × 5,000", "jaxprox, s", "skglm", "Ratio")
    for kind in LOSSES:
        own, other = (in_new_process(first_call, who, kind) for who in ("jaxprox", "skglm"))
        timing.row(kind, own, other, own / other)


def at_width(p):
    """Milliseconds, non-zeros, and all that the compiled solve holds over the size of the data."""
    X = jax.random.normal(jax.random.key(0), (500, p))
    y = X[:, :20] @ jnp.linspace(1, 2, 20)
    fit = lambda X, y: jaxprox.minimize(LOSSES["lasso"](X, y), jnp.zeros(p), prox=prox.l1(200.0)).x
    program = jax.jit(fit).lower(X, y).compile()
    memory = program.memory_analysis()
    held = memory.argument_size_in_bytes + memory.temp_size_in_bytes + memory.output_size_in_bytes
    return 1e3 * timing.median(program, X, y), int(jnp.sum(program(X, y) != 0)), held / X.nbytes


def scaling(_):
    timing.header("Columns, 500 rows", "ms", "Non-zeros", "Peak memory over the data")
    for p in (10_000, 100_000):
        timing.row(f"{p:,}", *at_width(p))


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
    sections = {fn.__name__: fn for fn in (solve, path, first, scaling, sparse)}
    for section in options.sections or sections:
        sections[section](options)
