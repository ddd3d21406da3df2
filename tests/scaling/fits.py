"""Ways to state two sparse regressions, and checks of them on sharded rows.

Each fit maps `(alpha, X, y)` to the coefficients and whether the solve converged.
"""

import functools
import re

import jax
import jax.numpy as jnp
import numpy as np

from jaxprox import losses, minimize, models, optim, prox, solvers, train

ROWS, COLUMNS = 2056, 36  # large enough for a plain function to be recognised as a regression
ALPHA = 0.03

_rng = np.random.default_rng(0)
X = _rng.normal(size=(ROWS, COLUMNS)) + 0.2
Y = (X[:, :5] @ _rng.normal(size=5) + _rng.normal(size=ROWS) > 0).astype(float)


def squares(w, X, y):
    return jnp.mean((X @ w - y) ** 2) / 2


def _minimize(fun, alpha, **options):
    result = minimize(fun, np.zeros(COLUMNS), prox=prox.l1(alpha), tol=1e-11, **options)
    return result.x, result


def plain(alpha, X, y, solver=None):
    return _minimize(squares, alpha, args=(X, y), solver=solver)


def closure(alpha, X, y, solver=None):
    return _minimize(lambda w: squares(w, X, y), alpha, solver=solver)


def structured(alpha, X, y, solver=None):
    return _minimize(losses.least_squares(X, y, weights=1 / len(y)), alpha, solver=solver)


def lasso(alpha, X, y):
    fit = models.lasso(X, y, alpha, tol=1e-11)
    return fit.coef, fit.result


def logistic(alpha, X, y):
    fit = models.logistic(X, y, alpha, tol=1e-11)
    return fit.coef, fit.result


def trained(alpha, X, y):
    options = {"key": jax.random.key(0), "batch_size": 257, "epochs": 2}
    optimizer = optim.proximal_sgd(0.05, prox.l1(alpha))
    return train(squares, np.zeros(COLUMNS), (X, y), optimizer=optimizer, **options).x, None


def with_gradient(fit):
    """`fit`, with the gradient of `‖w‖²` in `alpha` and in `X` beside the coefficients."""

    def size(alpha, X, y):
        w, result = fit(alpha, X, y)
        return jnp.sum(w**2), (w, result)

    def both(alpha, X, y):
        gradient, (w, result) = jax.grad(size, (0, 1), has_aux=True)(alpha, X, y)
        return (w, *gradient), result

    return both


@jax.jit
def _reference(alpha, X, y, has_intercept, is_logistic):
    def loss(x, X, y):
        z = X @ x["w"] + has_intercept * x["b"]
        return jnp.mean(jnp.where(is_logistic, jax.nn.softplus(z) - y * z, (z - y) ** 2 / 2))

    def fit(alpha, X, y):
        start, g = {"w": jnp.zeros(COLUMNS), "b": 0.0}, prox.tree({"w": prox.l1(alpha), "b": None})
        result = minimize(loss, start, args=(X, y), prox=g, solver=solvers.fista(), tol=1e-12)
        return result.x["w"], None

    return with_gradient(fit)(alpha, X, y)[0]


def on_one_device(fit, alpha=ALPHA, y=Y):
    """What `with_gradient(fit)` should give. One program serves all the solves."""
    if fit is trained:
        return fit(alpha, X, y)[:1]
    return _reference(alpha, X, y, fit in (lasso, logistic), fit is logistic)


def assert_same(found, expected):
    """Compare the parts that this process holds."""
    for array, whole in zip(jax.tree.leaves(found), expected, strict=False):
        whole = np.asarray(whole)
        assert np.abs(whole).max() > 0
        for shard in array.addressable_shards:
            np.testing.assert_allclose(shard.data, whole[shard.index], atol=1e-7 * abs(whole).max())


def assert_stays_split(program, whole, share):
    """No device holds an array of the type `whole`, and none sends one of the type `share`."""
    lines = lambda kind: re.findall(rf"^.*{kind}.*$", program.as_text(), re.MULTILINE)
    moves = re.compile(r" (all-gather|all-to-all|all-reduce|collective-permute)(-start)?\(")
    assert lines(share)
    assert not lines(whole), lines(whole)[:3]
    assert not (sent := [line for line in lines(share) if moves.search(line)]), sent[:3]


def with_axis(length):
    """A pattern for the type of any array that has an axis of `length`."""
    return rf"\[(?:\d+,)*{length}[,\]]"


def check(fit, data, *, solver=None, jit=True, gradient=False):
    """`fit` on sharded `data` gives the one-device answer, and under `jit` moves no rows."""
    run = fit if solver is None else functools.partial(fit, solver=solver)
    run = with_gradient(run) if gradient else run
    if jit:
        run = jax.jit(run).lower(ALPHA, *data).compile()
    found, result = run(ALPHA, *data)
    assert result is None or result.converged
    assert_same(found, on_one_device(fit))
    if jit:
        assert_stays_split(run, with_axis(ROWS), with_axis(ROWS // jax.device_count()))
    return result


def check_batch(fit, sharding, *, solver=None, count=44):
    """Likewise for a batch of problems, each with an `alpha` and a `y` of its own."""
    alphas = np.linspace(0.01, 0.05, count)
    ys = np.stack([np.roll(Y, k) + Y for k in range(count)])
    batch = jax.device_put((alphas, ys), sharding)
    run = fit if solver is None else functools.partial(fit, solver=solver)
    program = jax.jit(jax.vmap(run, (0, None, 0))).lower(batch[0], X, batch[1]).compile()
    found, result = program(batch[0], X, batch[1])
    assert np.all(np.asarray(result.converged))
    expected = np.stack(
        [on_one_device(fit, float(a), y)[0] for a, y in zip(alphas, ys, strict=True)]
    )
    assert_same(found, [expected])
    assert_stays_split(program, rf"\[{count},{ROWS}", with_axis(count // jax.device_count()))
    assert "all-gather" not in program.as_text()
    return result
