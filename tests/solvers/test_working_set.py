import os
import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from sklearn.linear_model import Lasso

from jaxprox import (
    ConvergenceWarning,
    Problem,
    Status,
    losses,
    minimize,
    models,
    projections,
    prox,
    solvers,
)
from jaxprox.diagnostics._duality_gap import duality_gap
from jaxprox.linalg.convert import as_linear
from jaxprox.linalg.design import Design
from jaxprox.solvers._working_set import columns, sparse_columns, suits
from jaxprox.solvers._working_set.hessian import Hessian

N, P = 40, 150
KINDS = ["plain", "scaled", "repeated", "collinear", "offset", "huge", "tiny"]


def data(kind="plain", n=N, p=P):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n, p))
    X = {
        "plain": X,
        "scaled": X * 10 ** rng.uniform(-2.5, 2.5, p),
        "repeated": np.c_[X[:, :2] * 0, X[:, 1 : p // 2], X[:, 1 : p // 2]],
        "collinear": rng.normal(size=(n, 3)) @ X[:3] + 1e-3 * X,
        "offset": X + 100,
        "huge": X * 1e12,
        "tiny": X * 1e-12,
    }[kind]
    signal = X[:, -5:] @ rng.normal(size=5)
    return X, (signal - signal.mean()) / signal.std() + 0.3 * rng.normal(size=n)


def solve(f, g, x0=None, **options):
    x0 = np.zeros(f.A.shape[1], f.A.dtype) if x0 is None else x0
    return minimize(f, x0, prox=g, solver=solvers.working_set(), **options)


def lasso(X, y, fraction, **options):
    weights = np.full(X.shape[1], fraction * np.abs(X.T @ y).max(), X.dtype)
    f, g = losses.least_squares(X, y), prox.l1(weights)
    return solve(f, g, **options), f, g


def assert_stationary(x, grad, g, tol):
    lower, upper = map(np.asarray, g.subdifferential(x))
    assert np.max(np.maximum(lower + grad, -grad - upper)) <= tol * np.abs(grad).max()


def test_agrees_with_scikit_learn():
    X, y = data()
    result, _, g = lasso(X, y, 0.05)
    other = Lasso(float(g.weight[0]) / N, fit_intercept=False, tol=1e-14, max_iter=10**5).fit(X, y)
    np.testing.assert_allclose(result.x, other.coef_, atol=1e-8)
    np.testing.assert_array_equal(result.x != 0, other.coef_ != 0)


@pytest.mark.parametrize("kind", KINDS)
def test_awkward_columns(kind):
    result, f, g = lasso(*data(kind), 1e-3)
    assert result.converged and result.num_steps <= 12
    assert duality_gap(f, result.x, prox=g) <= 1e-5 * result.value


@pytest.mark.parametrize("kind", KINDS)
def test_float32(kind):
    X, y = (v.astype(np.float32) for v in data(kind))
    result = lasso(X, y, 0.1)[0]
    assert result.converged and result.x.dtype == np.float32
    exact, f, g = lasso(X.astype(float), y.astype(float), 0.1)
    least = exact.value - duality_gap(f, exact.x, prox=g)
    assert Problem(f, g).value(result.x.astype(float)) <= least * (1 + 1e-4)


def test_starts_and_ends():
    X, y = data()
    first, f, g = lasso(X, y, 0.05)
    assert solve(f, g, first.x).num_steps <= 1
    np.testing.assert_allclose(solve(f, g, np.full(P, 1e3)).x, first.x, atol=1e-7)
    curved = losses.logistic(X, y > 0)  # the steps of a lasso are too few to show a gain
    cold = solve(curved, prox.l1(0.9))
    assert solve(curved, prox.l1(0.9), solve(curved, prox.l1(1.0)).x).num_steps < cold.num_steps
    none = lasso(X, y, 1.5)[0]
    assert none.converged and none.num_steps <= 1 and not none.x.any()
    assert lasso(0 * X, 0 * y, 1)[0].converged
    fixed = solve(f, g, tol=0, max_steps=40)
    assert fixed.num_steps == 40 and fixed.residual < 1e-12
    with pytest.warns(ConvergenceWarning):
        assert solve(f, g, tol=1e-30).status == Status.STALLED
    with pytest.warns(ConvergenceWarning):
        assert solve(losses.least_squares(X, y * np.nan), g).status == Status.NON_FINITE


def test_free_and_barred_entries():
    X, y = data()
    weights = np.r_[0, np.full(P - 2, 3.0), np.inf]
    x = np.asarray(solve(losses.least_squares(X, y), prox.l1(weights), np.ones(P)).x)
    assert x[0] != 0 and x[-1] == 0
    assert_stationary(x, X.T @ (X @ x - y), prox.l1(weights), 1e-7)


@pytest.mark.parametrize("kind", ["logistic", "poisson", "huber"])
def test_other_losses_and_penalties(kind, rng):
    (X, y), w = data(p=60), np.r_[0, rng.random(N - 1)]
    counts = rng.poisson(np.exp(y + 2))
    f, g, slope = {
        "logistic": (
            losses.logistic(X, y > 0, weights=w),
            prox.scad(0.5),
            lambda z: 1 / (1 + np.exp(-z)) - (y > 0),
        ),
        "poisson": (
            losses.poisson(X, counts, weights=w),
            prox.l1(3.0) + projections.box(0, 0.3),
            lambda z: np.exp(z) - counts,
        ),
        "huber": (
            losses.huber(X, y, 0.1, weights=w),
            prox.mcp(0.1, 30),
            lambda z: np.clip(z - y, -0.1, 0.1),
        ),
    }[kind]
    if kind == "logistic":  # without it the classes are separable, and there is no minimiser
        g = g + prox.squared_l2(0.5)
    x = np.asarray(solve(f, g).x)
    assert 0 < np.count_nonzero(x) < 60
    assert_stationary(x, X.T @ (w * slope(X @ x)), g, 1e-6)


def test_groups(rng):
    X, y = data()
    f, groups = (
        losses.least_squares(X, y),
        rng.permutation(np.r_[np.zeros(70), np.arange(80) // 4]),
    )
    for weight in 0.1, 10:
        g = prox.group_lasso(np.r_[2 * weight, np.full(18, weight), 0], groups)
        result = solve(f, g)
        assert duality_gap(f, result.x, prox=g) <= 1e-6 * result.value


def test_sparse_design_with_a_support_past_every_gram_matrix(rng):
    X, y = scipy.sparse.random(60, 500, 0.2, "csr", rng=rng), rng.normal(size=60) + 5
    A = Design(as_linear(X, "X"), jnp.asarray(X.mean(0).A1), intercept=True)
    f, free = losses.least_squares(A, y), np.r_[np.ones(500), 0]
    for l1, least, most in (1e-3, 450, 501), (1.0, 2, 100):
        g = prox.elastic_net(l1 * free, free)
        result = solve(f, g)
        assert least <= np.count_nonzero(result.x) <= most
        assert result.x[-1] == pytest.approx(y.mean())
        assert duality_gap(f, result.x, prox=g) <= 1e-10 * result.value


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["lasso", "logistic"])
def test_large_sparse_data_by_its_entries_agrees_with_its_gram_matrix(kind, rng):
    X = scipy.sparse.random(700, 900, 0.08, "csr", rng=rng)
    y = X[:, :30] @ rng.normal(size=30) + 0.1 * rng.normal(size=700)
    y, weights = y if kind == "lasso" else y > np.quantile(y, 0.8), rng.random(700)
    fit = lambda X: getattr(models, kind)(X, y, 1e-3, sample_weight=weights)
    assert sparse_columns.suits(as_linear(X, "X"))
    found, dense = fit(X), fit(X.toarray())
    assert found.result.converged and np.count_nonzero(found.coef) > 20
    np.testing.assert_allclose(found.coef, dense.coef, atol=1e-7)
    np.testing.assert_array_equal(found.coef != 0, dense.coef != 0)
    w, b = np.asarray(found.coef), float(found.intercept)
    errors = X @ w + b - y if kind == "lasso" else 1 / (1 + np.exp(-X @ w - b)) - y
    assert_stationary(w, X.T @ (weights * errors) / weights.sum(), prox.l1(1e-3), 1e-7)


@pytest.mark.slow
def test_the_derivative_on_large_sparse_data(rng):
    X = scipy.sparse.random(700, 900, 0.08, "csr", rng=rng)
    f = losses.least_squares(X, X[:, :30] @ rng.normal(size=30) + 0.1 * rng.normal(size=700))
    total = lambda weight: (jnp.sum(x := solve(f, prox.elastic_net(weight, 0.5)).x), x)
    slope, x = jax.grad(total, has_aux=True)(1.0)
    S, signs = X[:, np.flatnonzero(x)].toarray(), np.sign(x[x != 0])
    assert slope == pytest.approx(-np.linalg.solve(S.T @ S + 0.5 * np.eye(len(signs)), signs).sum())


def test_resamples_of_a_sparse_matrix_compile_nothing(rng, compilations):
    X, y = scipy.sparse.random(300, 200, 0.1, "csr", rng=rng), rng.normal(size=300)
    models.lasso(X, y, 0.01).predict(X[:100])
    compilations.clear()
    for rows in rng.integers(300, size=(5, 300)):
        assert models.lasso(X[rows], y[rows], 0.01).predict(X[rows[:100]]).shape == (100,)
    assert not compilations


@pytest.mark.slow
def test_a_path_that_keeps_its_gram_matrix_agrees_with_single_fits():
    X, y = data(n=130, p=2100)
    fits = models.path(models.lasso, X, y, num_alphas=12)
    assert fits.converged.all()
    for alpha, coef in zip(fits.alphas[3::4], fits.coefs[3::4], strict=True):
        other = Lasso(float(alpha), tol=1e-13, max_iter=10**6).fit(X, y)
        np.testing.assert_allclose(coef, other.coef_, atol=1e-7)


def test_batches_and_derivatives():
    X, y = data(p=60)

    def total(weight):
        result = solve(losses.least_squares(X, y), prox.l1(weight))
        return jnp.sum(result.x), result

    weights = jnp.array([0.3, 10.0, np.nan])
    slopes, results = jax.jit(jax.vmap(jax.grad(total, has_aux=True)))(weights)
    assert results.status.tolist() == [Status.CONVERGED] * 2 + [Status.NON_FINITE]
    for weight, slope, x in zip(weights[:2], slopes, np.asarray(results.x), strict=False):
        assert_stationary(x, X.T @ (X @ x - y), prox.l1(weight), 1e-6)
        S = X[:, x != 0]
        assert slope == pytest.approx(-np.linalg.solve(S.T @ S, np.sign(x[x != 0])).sum())


SHARDED = """
import jax, numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxprox import losses, minimize, prox, solvers
rng = np.random.default_rng(0)
X, y = rng.normal(size=(404, 140)).astype("f4"), rng.normal(size=404).astype("f4")
rows = NamedSharding(Mesh(jax.devices(), "rows"), PartitionSpec("rows"))
def fit(X, y):
    f = losses.least_squares(X, y)
    return minimize(f, np.zeros(140, "f4"), prox=prox.l1(20.0), solver=solvers.working_set()).x
parts = jax.device_put((X, y), rows)
program = jax.jit(fit).lower(*parts).compile()
x = np.asarray(program(*parts))
grad = X.T @ (X @ x - y)
errors = np.where(x, abs(grad + 20 * np.sign(x)), abs(grad) - 20)
assert x.any() and errors.max() < 0.01
print(program.as_text())
"""


@pytest.mark.slow
def test_sharded_rows_are_never_gathered():
    environment = {**os.environ, "JAX_NUM_CPU_DEVICES": "4"}
    run = subprocess.run(
        [sys.executable, "-c", SHARDED],
        env=environment,
        capture_output=True,
        text=True,
        timeout=100,
    )
    assert run.returncode == 0, run.stderr
    assert "[101,140]" in run.stdout and not re.search(r"f32\[(\d+,)*404[,\]]", run.stdout)


@pytest.mark.parametrize("shape", [(10**6, 30), (20_000, 2000), (3000, 3000), (500, 10**5)])
def test_no_working_set_outgrows_the_data(shape):
    (n, p), A = shape, jax.eval_shape(lambda: as_linear(jnp.zeros(shape), "A"))
    size = columns.room(A)
    assert min(n, p, 1024) <= size and n * size + 3 * size**2 <= 1.5 * n * p


def test_large_sparse_data_is_never_dense(rng):
    X = scipy.sparse.random(20_000, 2000, 0.005, "csc", rng=rng)
    f = losses.least_squares(X, rng.normal(size=20_000))
    program = jax.jit(lambda f: solve(f, prox.l1(1.0)).x).lower(f).compile()
    assert program.memory_analysis().temp_size_in_bytes < 4 * (X.data.nbytes + X.indices.nbytes)


def test_scope():
    X, y = data()
    f, x = losses.least_squares(X, y), jnp.zeros(P)
    for g in prox.l1(), prox.elastic_net(1, 1), prox.mcp(), projections.non_negative():
        assert suits(Problem(f, g), x)
    for g in None, prox.squared_l2(), prox.l0(), prox.linf(), projections.simplex():
        assert not suits(Problem(f, g), x)
    for fun, g, x0, lack in [
        (jnp.sum, prox.l1(), x, "least_squares"),
        (losses.least_squares(lambda v: X @ v, y), prox.l1(), x, "columns"),
        (f, prox.l1(), x + 0j, "real vector"),
        (f, prox.linf(), x, "linf: it needs a separable"),
    ]:
        with pytest.raises(ValueError, match=f"working_set cannot take .*{lack}"):
            minimize(fun, x0, prox=g, solver=solvers.working_set())
    unrolled = lambda w: solve(losses.least_squares(X[:, :4], y), prox.l1(w), diff="unroll").value
    with pytest.raises(ValueError, match="unroll"):
        jax.grad(unrolled)(1.0)


@pytest.mark.parametrize("need", [62, 63, 64])
def test_a_nearly_full_working_set_leaves_out_no_column_that_it_needs(need):
    priority = np.r_[np.full(62, 3.5), np.linspace(1.4, 1.3, need - 62), np.linspace(0.9, 0, 99)]
    chosen = columns.largest(jnp.asarray(priority, np.float32), need, 64)
    assert chosen[:need].all() and chosen.sum() <= 64


def test_products_among_a_few_columns_of_a_large_matrix(rng):
    X, curvature = rng.normal(size=(300, 1000)), rng.random(300)
    product = jax.jit(lambda A, chosen, v: Hessian(A, curvature).among(chosen, False, None)(v))
    for share in 0.02, 0.5:  # few enough to gather, and too many
        chosen = rng.random(1000) < share
        v = chosen * rng.normal(size=1000)
        expected = X.T @ (curvature * (X @ v))
        np.testing.assert_allclose(product(as_linear(X, "X"), chosen, v)[chosen], expected[chosen])


@pytest.mark.slow
def test_large_data_takes_its_own_way_to_the_same_answer():
    X, y = data(n=130, p=2100)
    result, f, g = lasso(X, y, 0.02)
    assert not f.A.is_small and np.count_nonzero(result.x) > 64
    assert_stationary(result.x, X.T @ (X @ result.x - y), g, 1e-7)
