"""The first call, from the call to its result, as a multiple of JAXopt's on a small lasso.

Each measurement is a fresh process with no compilation cache, in float64. Imports, starting the
backend and making the data come before the clock starts. Each figure is a median over the repeats.
The phases are those that `jax.monitoring` reports: tracing outside `jit` falls under "the rest".
"""

import argparse
import collections
import functools
import importlib
import itertools
import json
import statistics
import subprocess
import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
import timing

from jaxprox import losses, minimize, models, projections, prox, solvers

PHASES = "backend_compile_duration", "jaxpr_to_mlir_module_duration", "jaxpr_trace_duration"


def regression(rows, columns):
    """`X`, `y`, and a tenth of the least weight that makes the lasso's solution 0."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((rows, columns))
    y = X[:, :5] @ np.array([2.0, -2.0, 1.5, -1.0, 1.0]) + 0.5 * rng.standard_normal(rows)
    return X, y, 0.1 * float(np.abs(X.T @ y).max())


def small():
    X, y, weight = regression(80, 12)
    return *jax.device_put((np.zeros(12), X, y)), weight


def squares(w, X, y):
    return jnp.sum((X @ w - y) ** 2) / 2


def lasso(x0, X, y, weight, **options):
    return minimize(squares, x0, args=(X, y), prox=prox.l1(weight), **options).x


def peer():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import jaxopt

    def solve(x0, X, y, weight):
        return jaxopt.ProximalGradient(squares, jaxopt.prox.prox_lasso).run(x0, weight, X, y).params

    return jax.jit(solve), *small()


def curve():
    t = np.linspace(0, 4, 40)
    y = 2.5 * np.exp(-1.3 * t) + 0.05 * np.random.default_rng(0).standard_normal(40)

    def loss(p, t, y):
        return jnp.sum((p[0] * jnp.exp(-p[1] * t) - y) ** 2)

    return lambda x0, *args: minimize(loss, x0, args=args).x, *jax.device_put((np.ones(2), t, y))


def fista(**options):
    return jax.jit(lambda *data: lasso(*data, solver=solvers.fista(), **options)), *small()


def qp_layer():
    """The gradient in the costs of 32 QPs with 12 unknowns and 20 rows."""
    rng = np.random.default_rng(0)
    root, G, costs = (rng.standard_normal((rows, 12)) for rows in (12, 20, 32))

    def total(costs, Q, G):
        g = projections.polyhedron(G, jnp.ones(20))
        solve = lambda c: minimize(losses.quadratic(Q, c), jnp.zeros(12), prox=g).x
        return jax.vmap(solve)(costs).sum()

    return jax.jit(jax.grad(total)), *jax.device_put((costs, root @ root.T + np.eye(12), G))


def many_leaves():
    targets = jax.device_put(list(np.random.default_rng(0).standard_normal((100, 4))))

    def loss(x, targets):
        return sum(jnp.sum(jnp.cosh(v - t)) for v, t in zip(x, targets, strict=True))

    solve = lambda x0: minimize(loss, x0, args=(targets,), prox=prox.l1(0.1)).x
    return solve, jax.device_put([np.zeros(4)] * 100)


def gradient():
    return jax.grad(lambda *data: lasso(*data).sum(), 3), *small()


def with_alpha(X, y, classes=False):
    y = (y > 0).astype(int) if classes else y
    return X, y, 0.1 * float(np.abs(X.T @ (y - y.mean())).max()) / len(y)


def wide(classes=False):
    return with_alpha(*regression(150, 900)[:2], classes)


def large():
    return with_alpha(*regression(700, 6000)[:2])


def large_sparse():
    rng = np.random.default_rng(0)
    X = scipy.sparse.random(3000, 8000, 0.01, "csr", rng=rng, data_rvs=rng.standard_normal)
    y = X[:, :50] @ rng.standard_normal(50) + 0.1 * rng.standard_normal(3000)
    return with_alpha(X, y, classes=True)


def by_peer(module, name, data, **options):
    """The first fit of another library's estimator, at its default tolerance."""
    estimator, (X, y, alpha) = getattr(importlib.import_module(module), name), data
    weight = {"C": 1 / (alpha * len(y))} if "solver" in options else {"alpha": alpha}
    return (lambda: estimator(**weight, **options).fit(X, y).intercept_,)


def network(transform):
    """A loss with 24 layers, under `transform`."""
    X, y, _ = regression(80, 12)
    rng, sizes = np.random.default_rng(1), [12, *[16] * 23, 1]
    layers = [rng.standard_normal(shape) / 4 for shape in itertools.pairwise(sizes)]

    def loss(layers):
        return jnp.mean((functools.reduce(lambda h, w: jnp.tanh(h @ w), layers, X)[:, 0] - y) ** 2)

    return transform(loss), jax.device_put(layers)


def ten_steps(loss):
    return lambda x0: minimize(loss, x0, tol=0, max_steps=10).x


# Each row has a title, and a function that gives what to call followed by its arguments.
ROWS = {
    "jaxopt": ("JAXopt under `jit`, lasso 80 × 12", peer),
    "minimize": ("`minimize`, that lasso", lambda: (lasso, *small())),
    "curve": ("`minimize`, a two-parameter curve fit", curve),
    "fista": ("`fista` under `jit`, that lasso", fista),
    "residual": ('the same with `stop="residual"`', lambda: fista(stop="residual")),
    "steps": ("the same with `tol=0`", lambda: fista(tol=0, max_steps=100)),
    "qp": ("a QP layer with its gradient", qp_layer),
    "leaves": ("`minimize`, a pytree of 100 leaves", many_leaves),
    "grad": ("`jax.grad` through `minimize`, that lasso", gradient),
    "lasso": ("`models.lasso`, 150 × 900", lambda: (models.lasso, *wide())),
    "logistic": ("`models.logistic`", lambda: (models.logistic, *wide(classes=True))),
    "large": ("`models.lasso`, 700 × 6,000", lambda: (models.lasso, *large())),
    "groups": (
        "`models.group_lasso`, groups of 6",
        lambda: (models.group_lasso, *large(), np.arange(6000) // 6),
    ),
    "sparse": (
        "`models.logistic`, 3,000 × 8,000, 1% non-zero",
        lambda: (models.logistic, *large_sparse()),
    ),
    "sklearn_large": (
        "scikit-learn, that lasso",
        lambda: by_peer("sklearn.linear_model", "Lasso", large()),
    ),
    "skglm_large": ("skglm, that lasso", lambda: by_peer("skglm", "Lasso", large())),
    "sklearn_sparse": (
        "scikit-learn, that logistic regression",
        lambda: by_peer(
            "sklearn.linear_model",
            "LogisticRegression",
            large_sparse(),
            l1_ratio=1,
            solver="liblinear",
        ),
    ),
    "skglm_sparse": (
        "skglm, that logistic regression",
        lambda: by_peer("skglm", "SparseLogisticRegression", large_sparse()),
    ),
    "network": ("`minimize`, a network of 24 layers", lambda: network(ten_steps)),
    "its_grad": (
        "its gradient alone, under `jit`",
        lambda: network(lambda f: jax.jit(jax.grad(f))),
    ),
    "path": ("`models.path`", lambda: (models.path, models.lasso, *wide()[:2])),
    "cross_validate": (
        "`models.cross_validate`",
        lambda: (models.cross_validate, models.lasso, *wide()[:2]),
    ),
}


def covered(spans):
    """The length of a union of intervals. Traces nest, so their sum would be too long."""
    total, reach = 0.0, -np.inf
    for start, end in sorted(spans):
        total += max(0.0, end - max(start, reach))
        reach = max(reach, end)
    return total


def measure(name):
    """Seconds in all, compilations, seconds in each phase and in none, and a warm call's ms."""
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    jax.devices()
    call = jax.block_until_ready(ROWS[name][1]())
    spans = collections.defaultdict(list)

    def listen(event, start, end, **_):
        spans[event.rpartition("/")[2]].append((start, end))

    jax.monitoring.register_event_time_span_listener(listen)
    seconds, _ = timing.once(*call)
    jax.monitoring.unregister_event_time_span_listener(listen)
    # Time inside two phases at once goes to the one that comes first in PHASES.
    a, b, c = (covered(span for phase in PHASES[:k] for span in spans[phase]) for k in (1, 2, 3))
    return seconds, len(spans[PHASES[0]]), c - b, b - a, a, seconds - c, 1e3 * timing.median(*call)


def fresh(name):
    command = [sys.executable, __file__, "--measure", name]
    output = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout
    return json.loads(output.splitlines()[-1])


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", nargs="+", choices=ROWS, help="the rows to run, beside JAXopt's")
    parser.add_argument("--repeats", type=int, default=3, help="processes for each row")
    parser.add_argument("--measure", choices=ROWS, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.measure:
        print(json.dumps(measure(options.measure)))
        return
    if options.repeats < 1:
        parser.error("--repeats must be at least 1")

    phases = "tracing, s", "lowering", "compiling", "the rest", "warm, ms"
    timing.header("First call", "s", "over JAXopt", "compilations", *phases)
    unit = None
    for name in dict.fromkeys(["jaxopt", *(options.only or ROWS)]):
        runs = [fresh(name) for _ in range(options.repeats)]
        seconds, count, *parts = map(statistics.median, zip(*runs, strict=True))
        unit = unit or seconds
        timing.row(ROWS[name][0], seconds, seconds / unit, round(count), *parts)


if __name__ == "__main__":
    main()
