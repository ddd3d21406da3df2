"""The verdict and the answer do not depend on the units of any variable or of the objective."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.special
from numpy.testing import assert_array_equal
from sklearn.linear_model import LassoLars

from jaxprox import losses, minimize, projections, prox, solvers

pytestmark = pytest.mark.optimised

ACCURACY = {np.float64: 1e-7, np.float32: 1e-3}
WEIGHT = 0.3


def draw(rng, size, condition):
    """A robust regression, whose solution has entries of about 1 and, under a penalty, zeros."""
    left, right = (np.linalg.qr(rng.normal(size=(rows, size)))[0] for rows in (3 * size, size))
    A = left * np.geomspace(1, condition**-0.5, size) @ right
    return A, A @ rng.normal(size=size) + 0.1 * rng.normal(size=3 * size) / condition


def softened(r, xp=jnp):
    return r + xp.sin(r) / 4


@functools.cache
def problems(size, count, condition=10):
    """Each problem, and its solution with bounds and L1 penalty, by SciPy on `x = p − q`."""
    rng, found = np.random.default_rng(size), []
    for _ in range(count):
        A, b = draw(rng, size, condition)

        def split(v, A=A, b=b):
            r = A @ (v[:size] - v[size:]) - b
            grad = A.T @ (softened(r, np) * (1 + np.cos(r) / 4))
            return np.sum(softened(r, np) ** 2) / 2 + WEIGHT * v.sum(), np.r_[grad, -grad] + WEIGHT

        bounds = [(0, 0.5)] * size + [(0, None)] * size
        v = scipy.optimize.minimize(split, np.zeros(2 * size), jac=True, bounds=bounds, tol=1e-15).x
        free = (v > 0) & (np.r_[v[:size] < 0.5, v[size:] > 0])

        def slopes(u, v=v, free=free, split=split):
            v[free] = u
            return split(v)[1][free]

        slopes(scipy.optimize.root(slopes, v[free], tol=1e-14).x if free.any() else [])
        found.append((A, b, v[:size] - v[size:]))
    return tuple(map(np.array, zip(*found, strict=True)))


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ACCURACY)
@pytest.mark.parametrize(
    ("size", "solver", "must_converge"),
    [
        (6, None, True),
        (6, solvers.levenberg_marquardt(), True),
        (6, solvers.lbfgs(), True),
        (6, solvers.fista(), False),
        (120, None, True),
    ],
    ids=lambda v: getattr(v, "_name", None),
)
def test_rescaling_changes_nothing(dtype, size, solver, must_converge):
    count, rng = 24 if size < 100 else 6, np.random.default_rng(1)
    A, b, expected = problems(size, count)
    units, scales = 10 ** rng.uniform(-6, 6, (count, size)), 10 ** rng.uniform(-6, 6, count)
    units[0], scales[0] = 1, 1
    starts = units * rng.normal(size=units.shape) * (np.arange(count) % 2)[:, None]

    def solve(A, b, unit, scale, x0):
        loss = losses.residuals(lambda x: softened(A @ (x / unit) - b), weights=scale)
        fun = loss if getattr(solver, "_name", "") == "levenberg_marquardt" else lambda x: loss(x)
        g = prox.l1(WEIGHT * scale / unit) + projections.box(upper=0.5 * unit)
        return minimize(fun, x0, prox=g, solver=solver, max_steps=1000)

    result = jax.jit(jax.vmap(solve))(*map(dtype, (A, b, units, scales, starts)))
    claimed, x = np.asarray(result.converged), np.asarray(result.x)
    assert claimed.all() if must_converge else claimed[0]
    assert np.abs(x / units - expected)[claimed].max() <= ACCURACY[dtype]
    assert_array_equal(x[claimed] == 0, expected[claimed] == 0)
    assert_array_equal((x == dtype(0.5) * dtype(units))[claimed], expected[claimed] == 0.5)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ACCURACY)
@pytest.mark.parametrize("solver", [None, solvers.lbfgs()], ids=["default", "lbfgs"])
def test_ill_conditioning_is_solved_or_admitted(dtype, solver):
    """Quadratics whose data are exact in `dtype`, so that the true solution is known."""
    rng, conditions = np.random.default_rng(2), np.repeat(10.0 ** np.arange(1, 9), 4)
    data = [draw(rng, 6, condition) for condition in conditions]
    Q, c = dtype([A.T @ A for A, _ in data]), dtype([-A.T @ b for A, b in data])
    expected = np.linalg.solve(np.float64(Q), -np.float64(c)[..., None])[..., 0]
    solve = lambda Q, c: minimize(lambda x: x @ Q @ x / 2 + c @ x, 0 * c, solver=solver)
    result = jax.jit(jax.vmap(solve))(Q, c)
    sizes = np.abs(expected) + np.einsum("kij,kj->ki", abs(Q), abs(expected)) / Q.diagonal(0, 1, 2)
    errors = np.abs((result.x - expected) / sizes).max(1)
    assert result.converged[conditions * np.finfo(dtype).eps < 1e-3].all()
    # Rounding `Q` changes its eigenvalues by eps, so below that it is as singular as any matrix.
    regular = conditions * np.finfo(dtype).eps < 1
    # In float32 rounding limits these, so the promise is √tol of each size, by a noisy estimate.
    allowed = {np.float64: 1e-7, np.float32: 4 * 5e-6**0.5}[dtype]
    assert errors[result.converged & regular].max() <= allowed
    miss = np.float64(result.x) - expected
    excess, least = (np.einsum("ki,kij,kj->k", v, np.float64(Q), v) for v in (miss, expected))
    assert (excess <= 8 * np.finfo(dtype).eps * least)[result.converged].all()


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ACCURACY)
@pytest.mark.parametrize("size", [6, 120])
def test_a_singular_problem_has_solutions_and_converges(dtype, size):
    rng = np.random.default_rng(3)
    A = rng.normal(size=(12, 2 * size, size))
    A[::2, :, 0], A[1::2, :, 0] = A[::2, :, 1], A[1::2, :, 1:4].sum(-1)
    b = rng.normal(size=(12, 2 * size))
    solve = lambda A, b: minimize(lambda x: jnp.sum((A @ x - b) ** 2), jnp.zeros(size, dtype))
    result = jax.jit(jax.vmap(solve))(dtype(A), dtype(b))
    assert result.converged.all()
    fitted = (A @ np.linalg.pinv(A, 1e-10) @ b[..., None])[..., 0]
    assert np.abs((A @ np.asarray(result.x)[..., None])[..., 0] - fitted).max() <= ACCURACY[dtype]


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ACCURACY)
def test_a_curve_of_solutions_converges(dtype):
    t, rng = np.linspace(0, 2, 20, dtype=dtype), np.random.default_rng(4)
    y = dtype(3 * np.exp(-t) + 0.05 * rng.normal(size=(24, 20)))
    misfit = lambda p, y: jnp.sum((p[0] * p[1] * jnp.exp(-p[2] * t) - y) ** 2)
    solve = lambda y, p: minimize(misfit, p, args=(y,))
    result = jax.jit(jax.vmap(solve))(y, dtype(rng.uniform(0.5, 2, (24, 3))))
    assert result.converged.all()
    for row, p in zip(y, np.asarray(result.x), strict=True):
        best = scipy.optimize.least_squares(
            lambda q, y=row: q[0] * np.exp(-q[1] * t) - y,
            [3, 1],
            ftol=1e-15,
            gtol=1e-15,
            xtol=1e-15,
        ).x
        np.testing.assert_allclose([p[0] * p[1], p[2]], best, rtol=ACCURACY[dtype])


def verdict_at(fun, x):
    return jax.jit(lambda x: minimize(fun, x, max_steps=0).converged)(x)


@pytest.mark.slow
def test_a_warm_start_in_a_valley_of_a_large_problem_is_not_taken_for_its_floor():
    valley = lambda x: jnp.sum(jnp.diff(x.reshape(2, -1), axis=0) ** 2) + 1e-11 * x @ x
    assert not verdict_at(valley, 1 + 1e-10 * np.sin(np.arange(200)))


@pytest.mark.slow
def test_a_slope_beneath_rounding_is_found_in_a_large_problem():
    rng = np.random.default_rng(6)
    best = rng.uniform(1, 2, 200).astype(np.float32)
    walls = lambda d: jnp.sum((d[:100] - d[100:]) ** 2) + 1e-6 * jnp.sum((d[:100] + d[100:]) ** 2)
    beside = best + np.float32(0.01) + np.spacing(best) * rng.integers(-2, 3, 200, np.int8)
    assert not verdict_at(lambda x: walls(x - best), beside)


def test_rounding_alone_keeps_no_ordinary_problem_from_converging():
    A, b = draw(np.random.default_rng(7), 6, 1e4)
    Q, c = np.float32(A.T @ A), np.float32(A.T @ b)
    best = np.float32(np.linalg.solve(np.float64(Q), np.float64(c)))
    assert verdict_at(lambda x: x @ Q @ x / 2 - c @ x, best)


@pytest.mark.slow
def test_a_curved_valley_whose_walls_rounding_cannot_leave():
    """Off the floor of a circular valley, the curvature along it is far more than on the floor."""
    valley = lambda x, steep: steep * (x @ x - 1) ** 2 + x[0] / 100
    solve = lambda x, steep, steps: minimize(valley, x, args=(steep,), max_steps=steps)
    solve, rng = jax.jit(jax.vmap(solve, (0, 0, None))), np.random.default_rng(9)
    # Beside an axis, the Hessian couples the small entry to the large one.
    angles = np.pi / 2 + rng.choice([-1, 1], 5000) * 10 ** rng.uniform(-4, 0, 5000)
    radii = 1 + rng.uniform(-2e-6, 2e-6, len(angles))
    starts = np.float32(radii * [np.cos(angles), np.sin(angles)]).T
    steep = np.float32(10 ** rng.uniform(4, 8, len(angles)))
    for steps in (0, 3):
        assert not solve(starts, steep, steps).converged.any()
    mild = solve(starts[:20], np.full(20, 1e3, np.float32), 10_000)
    assert mild.converged.all()
    assert (mild.x[:, 0] < -0.999).all()


@pytest.mark.slow
def test_a_flat_direction_with_no_gap_to_the_others_is_no_null_space():
    """Bennett's power law, whose scaled Hessian has eigenvalues near 3, 1e-4 and 1e-9."""
    t = np.linspace(7, 13, 60, dtype=np.float32)
    curve = lambda p: p[0] * (p[1] + t) ** (-1 / p[2])
    truth, rng = np.float32([-2500, 47, 0.93]), np.random.default_rng(5)
    loss = losses.residuals(
        lambda p, y: curve(p) - y, curve(truth) + np.float32(2e-3 * np.sin(9 * t))
    )
    starts = np.float32(truth * rng.uniform(0.8, 1.2, (100, 3)))
    result = jax.jit(jax.vmap(lambda p: minimize(loss, p)))(starts)
    assert (result.value[result.converged] <= 1.01 * result.value.min()).all()
    assert result.value.min() <= 1.01 * loss(truth)


@pytest.mark.slow
def test_newton_tests_a_dense_hessian_with_enough_products_to_find_its_flat_directions():
    rng = np.random.default_rng(8)
    bases = np.linalg.qr(rng.normal(size=(8, 50, 50)))[0]
    conditions = np.repeat([1e4, 1e8], 4)
    Q = np.float32(bases * np.geomspace(1, 1 / conditions, 50).T[:, None] @ bases.mT)
    Q, best = (Q + Q.mT) / 2, np.float32(rng.normal(size=(8, 50)))
    solve = lambda Q, c: minimize(lambda x: x @ Q @ x / 2 - c @ x, 0 * c)
    result = jax.jit(jax.vmap(solve))(Q, np.einsum("kij,kj->ki", Q, best))
    assert result.converged[:4].all()
    assert np.abs(result.x - best)[result.converged].max() < 0.02


@pytest.mark.slow
def test_short_steps_that_still_lower_the_objective_are_no_stall():
    rng = np.random.default_rng(5)
    A = rng.normal(size=(80, 160)) + 2 * rng.normal(size=(80, 1))
    B = rng.normal(size=(8, 4)) @ A[:, :4].T + rng.normal(size=(8, 80))

    weights = 1e-3 * np.abs(B @ A).max(axis=1)

    def solve(A, b, weight):
        loss, g = losses.least_squares(A, b), prox.l1(weight)
        return minimize(loss, 0 * A[0], prox=g, solver=solvers.fista())

    result = jax.jit(jax.vmap(solve, (None, 0, 0)))(*map(np.float32, (A, B, weights)))
    # At this conditioning, rounding may keep one or two just above `tol`.
    assert result.converged.sum() >= 6
    for b, weight, x in zip(B, weights, np.float64(result.x), strict=True):
        best = LassoLars(weight / 80, fit_intercept=False, max_iter=5000).fit(A, b).coef_
        found, least = (np.sum((A @ v - b) ** 2) / 2 + weight * np.abs(v).sum() for v in (x, best))
        assert found <= least * (1 + 1e-5)
