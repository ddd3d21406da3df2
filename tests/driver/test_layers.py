"""Solvers as layers: failures in a batch, and gradients through linear programs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxprox import ConvergenceWarning, losses, minimize, models, projections, prox, solvers

RNG = np.random.default_rng(0)
G, H, C = RNG.normal(size=(12, 5)), 0.5 + RNG.random(12), RNG.normal(size=5)


def twin_columns(shift, **options):
    """Only the sum of the two entries is determined, so the first has no derivative."""
    f = lambda x: (x[0] + x[1] - 3) ** 2 / 2 + shift * x[0]
    return minimize(f, jnp.ones(2), prox=prox.l1(1.0), **options).x[0]


@pytest.mark.slow
def test_a_derivative_that_fails_warns_outside_jit():
    batched = lambda s: jax.vmap(twin_columns)(s * jnp.ones(2)).sum()
    for derivative in jax.grad(twin_columns), jax.jacfwd(twin_columns), jax.grad(batched):
        with pytest.warns(ConvergenceWarning, match="derivative.*is NaN"):
            assert np.isnan(derivative(0.0))
    assert np.isnan(jax.jit(jax.grad(twin_columns))(0.0))
    for transform in jax.grad, jax.jacfwd:
        assert transform(lambda s: twin_columns(s, diff_fallback="zero"))(0.0) == 0


@pytest.mark.parametrize("transform", [jax.jacfwd, pytest.param(jax.grad, marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    "coef",
    [
        lambda X, y, **options: models.lasso(X, y, 0.1, **options).coef,
        pytest.param(
            lambda X, y, **options: models.path(models.lasso, X, y, [0.1], **options).coefs,
            marks=pytest.mark.slow,
        ),
        pytest.param(
            lambda X, y, **options: (
                models.cross_validate(models.lasso, X, y, [0.1], 2, **options).scores
            ),
            marks=pytest.mark.slow,
        ),
    ],
    ids=["fit", "path", "cross_validate"],
)
def test_a_models_derivative_that_fails_warns_outside_jit(coef, transform):
    X = np.random.default_rng(0).normal(size=(12, 4))
    total = lambda s: coef(X, s * X.sum(1), diff_max_steps=0).sum()  # no linear solve can succeed
    with pytest.warns(ConvergenceWarning, match="derivative.*is NaN"):
        assert np.isnan(transform(total)(1.0))


@pytest.mark.parametrize("constrained", [False, True])
def test_with_the_zero_fallback_a_failed_problem_adds_nothing(constrained):
    g = projections.polyhedron(G, 100 * H) if constrained else None

    def loss(A, targets):
        solve = lambda y: minimize(losses.least_squares(A, y), 0 * C, prox=g, diff_fallback="zero")
        results = jax.vmap(solve)(targets)
        return results.x.sum() + results.value.sum()

    def formula(A):
        x = jnp.linalg.solve(A.T @ A, A.T @ H)
        return x.sum() + jnp.sum((A @ x - H) ** 2) / 2

    grad = jax.jit(jax.grad(loss))
    assert_allclose(grad(G, np.stack([H * np.nan, H])), jax.grad(formula)(G), atol=1e-8)
    assert not grad(G, np.stack([H, H]) * np.nan).any()


@pytest.mark.slow
def test_sparse_coding_with_a_small_weight_has_a_finite_gradient_in_float32(rng):
    atoms = rng.normal(size=(8, 12)).astype(np.float32)
    atoms, signals = np.c_[atoms, atoms], rng.normal(size=(32, 8)).astype(np.float32)

    def loss(D, fallback):
        f = lambda y: losses.least_squares(D, y)
        solve = lambda y: minimize(f(y), 0 * D[0], prox=prox.l1(0.002), diff_fallback=fallback)
        results = jax.vmap(solve)(jnp.r_[signals, 0.001 * signals[:1]])
        return jnp.sum(jnp.where(results.converged[:, None], results.x, 0) ** 2)

    grad = jax.jit(jax.grad(loss), static_argnums=1)
    assert np.isfinite(grad(atoms, "zero")).all()


@pytest.mark.slow
def test_the_gradient_of_a_linear_program_in_its_costs_is_exactly_zero():
    A, b, c = (v.astype(np.float32) for v in (G, H, C))

    def vertex(c, b):
        g = projections.polyhedron(A, b) + projections.box(-2.0, 2.0)
        return minimize(lambda x: c @ x, 0 * c, prox=g).x

    of_c, of_b = jax.jacrev(vertex, (0, 1))(c, b)
    assert not of_c.any() and not jax.jacfwd(vertex)(c, b).any()
    x = np.asarray(vertex(c, b))
    rows, bounds = np.abs(A @ x - b) < 1e-5, np.abs(x) == 2
    inverse = np.linalg.inv(np.r_[A[rows], np.eye(5)[bounds]])
    assert_allclose(of_b[:, rows], inverse[:, : rows.sum()], rtol=1e-3, atol=1e-5)


def barrier_point(objective, x):
    """By damped Newton steps in plain JAX, the last two of which carry the derivatives."""

    def newton(x, _=None):
        grad = jax.grad(objective)(x)
        d = jnp.linalg.solve(jax.hessian(objective)(x), grad)
        return x - d / jax.lax.stop_gradient(1 + jnp.sqrt(jnp.abs(grad @ d) / MU)), None

    x = jax.lax.stop_gradient(jax.lax.scan(lambda x, _: newton(x), x, length=300)[0])
    return newton(newton(x)[0])[0]


MU = 0.02


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "error"), [(np.float64, 1e-6), (np.float32, 5e-3)])
@pytest.mark.parametrize("curved", [False, True])
def test_smoothing_gives_the_derivative_of_the_central_point(curved, dtype, error):
    f = lambda x, c: c @ x + (jnp.sum(jnp.cosh(x)) if curved else 0)

    def solution(c, A, b, solver=None):
        g = projections.polyhedron(A, b) + projections.box(-2.0, 2.0)
        g += projections.hyperplane(jnp.ones(5, dtype), 0.0)
        return minimize(f, 0 * c, args=(c,), prox=g, solver=solver or solvers.interior_point(MU)).x

    def central(c, A, b):
        basis = np.r_[np.eye(4), -np.ones((1, 4))]
        slacks = lambda x: jnp.r_[b - A @ x, 2 - x, 2 + x]
        objective = lambda u: f(basis @ u, c) - MU * jnp.log(slacks(basis @ u)).sum()
        return basis @ barrier_point(objective, jnp.zeros(4))

    data = [v.astype(dtype) for v in (C, G, H)]
    assert_allclose(solution(*data), solution(*data, solvers.interior_point()), atol=error / 100)
    found, expected = (
        jax.jacrev(solution, (0, 1, 2))(*data),
        jax.jacfwd(central, (0, 1, 2))(C, G, H),
    )
    for a, b in zip(found, expected, strict=True):
        assert_allclose(a, b, atol=error * np.abs(b).max())


@pytest.mark.slow
def test_smoothing_of_a_kink_in_a_batch_to_second_order():
    """With `|x| ≤ t`, the barrier of `w·|x|` has the slope `w²x / (μ + √(μ² + w²x²))`."""

    def solution(b, w):
        f = losses.quadratic(jnp.eye(1), -b[None])
        return minimize(f, jnp.zeros(1), prox=prox.l1(w), solver=solvers.interior_point(MU)).x[0]

    def central(b, w):
        root = lambda x: jnp.sqrt(MU**2 + w**2 * x**2)
        objective = lambda x: jnp.sum((x - b) ** 2 / 2 + root(x) - MU * jnp.log(MU + root(x)))
        return barrier_point(objective, jnp.zeros(1))[0]

    b = jnp.array([0.5, 1.0, 2.0])
    for derivative in lambda fn: jax.grad(fn, (0, 1)), lambda fn: jax.jacfwd(jax.grad(fn)):
        found, expected = (
            jax.vmap(derivative(fn), (0, None))(b, 1.0) for fn in (solution, central)
        )
        assert_allclose(found, expected, rtol=1e-4)
    with pytest.raises(ValueError, match="smoothing"):
        solvers.interior_point(-1.0)


@pytest.mark.slow
def test_a_softmax_with_a_tiny_entry_has_its_gradient_in_float32():
    g = projections.affine_set(np.ones((1, 3), "f4"), np.ones(1, "f4")) + projections.non_negative()
    f = lambda x, v: jnp.sum(x * jnp.log(x)) - v @ x
    solution = lambda v: minimize(f, np.full(3, 1 / 3, "f4"), args=(v,), prox=g).x[0]
    v = np.array([0, -1, -24], "f4")
    assert_allclose(jax.grad(solution)(v), jax.grad(lambda v: jax.nn.softmax(v)[0])(v), atol=1e-5)
