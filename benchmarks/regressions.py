"""Larger regressions through `models`, with an intercept and with any conversion of the data.

`--adelie PYTHON` names an interpreter that has adelie. `--data DIR` adds an SVM on PCMAC.
"""

import argparse
import contextlib
import functools
import pathlib
import select
import subprocess
import tempfile
import warnings
from typing import Any, NamedTuple

import celer
import jax.numpy as jnp
import numpy as np
import scipy.sparse
import scipy.special
import skglm
import suite
import timing
from sklearn import linear_model, svm

from jaxprox import models

SLOW, LIMIT = 3.0, 30  # seconds: past the first one run is enough, and at the second a run ends


class Case(NamedTuple):
    name: str
    kind: str
    X: Any
    y: np.ndarray
    alphas: np.ndarray
    width: int = 1  # of a group

    def objective(self, coefs, intercepts):
        """For each alpha."""
        shape = (len(self.alphas), self.X.shape[1], -1)
        coefs, intercepts = np.reshape(coefs, shape), np.reshape(intercepts, (shape[0], -1))
        return np.array(list(map(self._value, coefs, intercepts, self.alphas)))

    def _value(self, w, b, alpha):
        z, y = self.X @ w + b, self.y
        if self.kind == "softmax":
            own = z[np.arange(len(y)), y]
            return np.mean(scipy.special.logsumexp(z, axis=1) - own) + alpha * np.sum(w**2) / 2
        z, signs = z[:, 0], 2 * y - 1
        if self.kind == "svm":
            return np.mean(np.maximum(1 - signs * z, 0)) + alpha * np.sum(w**2) / 2
        loss = np.logaddexp(0, -signs * z) if self.kind == "logistic" else (z - y) ** 2 / 2
        squares = np.add.reduceat(w[:, 0] ** 2, np.arange(0, len(w), self.width))
        return np.mean(loss) + alpha * np.sqrt(squares).sum()


def sparse_case(name, kind, X, y, fractions, width=1):
    slopes = X.T @ (y - y.mean()) / len(y)
    top = np.sqrt(np.add.reduceat(slopes**2, np.arange(0, len(slopes), width))).max()
    return Case(name, kind, X, y, top * np.atleast_1d(fractions), width)


def binary(rng):
    rates = rng.exponential(0.04, 300) * (np.arange(300) % 60 > 0)
    X = scipy.sparse.csr_matrix(rng.random((50_000, 300)) < rates, dtype=float)
    z = X @ (rng.normal(size=300) * (rng.random(300) < 0.3)) + rng.logistic(size=50_000)
    yield sparse_case(
        "tall and sparse, logistic", "logistic", X, 1.0 * (z > np.quantile(z, 0.97)), 3e-3
    )


def counts(rng):
    classes, rates = rng.integers(10, size=4000), rng.lognormal(-4.3, 1.6, 17_000)
    shifts = np.exp(rng.normal(size=(10, 17_000)) * (rng.random((10, 17_000)) < 0.05))
    rows = (scipy.sparse.csr_matrix(rng.poisson(rates * shifts[k])) for k in classes)
    X = scipy.sparse.vstack(list(rows), "csr").astype(float).log1p()
    y = rng.normal(size=10)[classes] + rng.normal(size=4000) / 2
    yield sparse_case("counts, lasso", "lasso", X, y, 0.05)
    yield sparse_case("counts, logistic", "logistic", X, 1.0 * (classes < 3), 0.05)
    fullest = np.argsort(X.getnnz(axis=0))[-2000:]
    yield Case("counts, softmax", "softmax", X[:, fullest], classes, np.array([1e-3]))


def markers(rng):
    X = rng.random((10_000, 1800)) < 0.5
    for j in range(1, len(X)):
        X[j] = X[j - 1] ^ (rng.random(1800) < 0.03)
    X = np.ascontiguousarray(X.T, float)
    y = X[:, rng.choice(10_000, 100)] @ rng.normal(size=100) / 10 + rng.normal(size=1800)
    yield sparse_case("markers, lasso", "lasso", X, y, 0.3)
    yield sparse_case("markers, groups of 6", "lasso", X, y, 0.3, 6)
    yield sparse_case("markers, path", "lasso", X, y, np.geomspace(1, 0.15, 50))


def ours(case):
    X, y, alpha = (
        case.X if scipy.sparse.issparse(case.X) else jnp.asarray(case.X),
        case.y,
        case.alphas[0],
    )

    def fit(tol):
        if len(case.alphas) > 1:
            fits = models.path(models.lasso, X, y, case.alphas, tol=tol)
            return fits.coefs, fits.intercepts
        if case.width > 1:
            found = models.group_lasso(X, y, alpha, np.arange(X.shape[1]) // case.width, tol=tol)
        elif case.kind == "softmax":
            found = models.logistic(X, y, alpha, 0.0, tol=tol)
        else:
            found = getattr(models, case.kind)(X, y, alpha, tol=tol)
        return found.coef, found.intercept

    return fit


def peers(case):
    """For scikit-learn, skglm and celer, the ways that each has to fit the case."""
    y, alpha, C = case.y, case.alphas[0], 1 / (len(case.y) * case.alphas[0])
    X = case.X if scipy.sparse.issparse(case.X) else np.asfortranarray(case.X)

    def fit(estimator, **options):
        def run(tol):
            found = estimator(tol=tol, **options).fit(X, y)
            coef = found.coef_.toarray() if scipy.sparse.issparse(found.coef_) else found.coef_
            return np.transpose(coef), found.intercept_

        return run

    def path(function):
        def run(tol):
            means = X.mean(0)
            coefs = function(X - means, y - y.mean(), alphas=case.alphas, tol=tol)[1].T
            return coefs, y.mean() - coefs @ means

        return run

    logistic = lambda **options: fit(linear_model.LogisticRegression, C=C, max_iter=1000, **options)
    if len(case.alphas) > 1:
        by_celer = lambda X, y, **options: celer.celer_path(X, y, "lasso", **options)
        return [path(linear_model.lasso_path)], [], [path(by_celer)]
    if case.kind == "svm":
        linear = fit(svm.LinearSVC, C=C, loss="hinge", intercept_scaling=10, max_iter=10**5)
        return [fit(svm.SVC, C=C, kernel="linear"), linear], [], []
    if case.kind == "softmax":
        return [logistic(solver=name) for name in ("lbfgs", "newton-cg")], [], []
    if case.kind == "logistic":  # celer's has no intercept
        liblinear = logistic(l1_ratio=1, solver="liblinear", intercept_scaling=1000, random_state=0)
        return [liblinear], [fit(skglm.SparseLogisticRegression, alpha=alpha)], []
    if case.width > 1:
        groups = [list(range(j, min(j + 6, X.shape[1]))) for j in range(0, X.shape[1], 6)]
        return [], *([fit(m.GroupLasso, groups=groups, alpha=alpha)] for m in (skglm, celer))
    return [[fit(m.Lasso, alpha=alpha)] for m in (linear_model, skglm, celer)]


def timed(fit):
    """A function from a tolerance to the seconds and the answer, which is `None` at the limit."""
    return functools.partial(timing.within, LIMIT, fit)


@contextlib.contextmanager
def by_adelie(python, case, intercept=True):
    """A list of its one way to fit the case, as `timed` gives it; or an empty one."""
    if python is None or case.kind not in ("lasso", "logistic"):
        yield []
        return
    with tempfile.TemporaryDirectory() as name:
        folder, fields = pathlib.Path(name), case._asdict() | {"intercept": intercept}
        if scipy.sparse.issparse(case.X):
            scipy.sparse.save_npz(folder / "X.npz", fields.pop("X"), compressed=False)
        np.savez(folder / "case.npz", **fields)
        command = [python, pathlib.Path(__file__).with_name("adelie_peer.py"), folder]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
        with subprocess.Popen(command, text=True, **pipes) as worker:

            def run(tol):
                print(tol**2, file=worker.stdin, flush=True)  # it bounds a squared change
                if not select.select([worker.stdout], [], [], LIMIT)[0]:
                    return LIMIT, None
                seconds, answer = float(worker.stdout.readline()), np.load(folder / "answer.npz")
                whole = len(answer["coefs"]) == len(case.alphas)
                return seconds, (answer["coefs"], answer["intercepts"]) if whole else None

            try:
                yield [run]
            finally:
                worker.kill()


def milliseconds(run, case, best):
    """Warm, at the loosest tolerance that is accurate; infinite if it turns slow before that."""
    for power in range(1, 13):
        seconds, answer = run(10.0**-power)
        if answer is not None and np.all(case.objective(*answer) <= best * (1 + suite.ACCURACY)):
            count = 0 if seconds > SLOW and power > 1 else 3 if seconds > 0.3 else 5
            return 1e3 * float(np.median([run(10.0**-power)[0] for _ in range(count)] or seconds))
        if (seconds > SLOW and power > 1) or seconds >= LIMIT:
            break
    return np.inf


def compare(case, own, others, python, intercept=True):
    """Print the case's row, and return our speed-up on the fastest peer."""
    best = case.objective(*own(1e-10))
    fastest = lambda ways: min((milliseconds(way, case, best) for way in ways), default="")
    times = [fastest(map(timed, ways)) for ways in ([own], *others)]
    with by_adelie(python, case, intercept) as ways:
        times.append(fastest(ways))
    # A peer that is too slow would have taken longer than `SLOW`.
    ratio = min(1e3 * SLOW if t == np.inf else t for t in times[1:] if t != "") / times[0]
    timing.row(case.name, *("too slow" if t == np.inf else t for t in times), ratio)
    return ratio


def header(title):
    timing.header(title, "jaxprox, ms", "scikit-learn", "skglm", "celer", "adelie", "Speed-up")


def cases(options):
    for make in (binary, counts, markers):
        if not options.cases or make.__name__ in options.cases:
            yield from make(np.random.default_rng(0))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--adelie", metavar="PYTHON")
    parser.add_argument("--data", type=pathlib.Path, help="has text_pcmac.mat")
    parser.add_argument("--cases", nargs="*", choices=["binary", "counts", "markers"])
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    header("Case")
    ratios = [compare(case, ours(case), peers(case), options.adelie) for case in cases(options)]
    timing.row("geometric mean", *[""] * 5, suite.geometric_mean(ratios))
    if options.data:
        X, _, signs = suite.text(options.data)
        case = Case("text, SVM", "svm", X.tocsr(), 1.0 * (signs > 0), np.array([1 / len(signs)]))
        compare(case, ours(case), peers(case), None)


if __name__ == "__main__":
    main()
