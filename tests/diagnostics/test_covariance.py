"""`covariance` against `curve_fit` and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal

from jaxprox import losses
from jaxprox.diagnostics import covariance

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

T = np.linspace(0, 2, 30)
Y = 2 * np.exp(-0.7 * T) + 0.3 + 0.02 * np.sin(40 * T)
LINE = np.stack([np.ones_like(T), T], axis=1)
PRECISIONS = pytest.mark.parametrize(("dtype", "rtol"), [(np.float64, 1e-7), (np.float32, 1e-3)])


def decay(p, t, y):
    return p[0] * jnp.exp(-p[1] * t) + p[2] - y


def curve_fit(sigma=None):
    model = lambda t, a, b, c: a * np.exp(-b * t) + c
    jac = lambda t, a, b, c: np.stack([np.exp(-b * t), -a * t * np.exp(-b * t), t**0], axis=1)
    return scipy.optimize.curve_fit(model, T, Y, [2, 1, 0], sigma, jac=jac, xtol=1e-14, ftol=1e-14)


def ordinary_least_squares(A, b):
    x = np.linalg.solve(A.T @ A, A.T @ b)
    return x, np.sum((A @ x - b) ** 2) / (A.shape[0] - A.shape[1]) * np.linalg.inv(A.T @ A)


def assert_only(matrix, entries, expected, rtol):
    known = np.isin(np.arange(len(matrix)), entries)
    assert_array_equal(np.isfinite(matrix), np.outer(known, known))
    assert_allclose(matrix[np.ix_(known, known)], expected, rtol=rtol)


@PRECISIONS
@pytest.mark.parametrize("units", [[1, 1, 1], [1e12, 1e-12, 1e-6]])
def test_a_weighted_fit_matches_curve_fit_in_any_units(dtype, rtol, units):
    sigma, units = 1 + T, np.array(units, float)
    x, expected = curve_fit(sigma)
    fun = lambda p, t, y, units: decay(p / units, t, y)
    loss = losses.residuals(fun, *(v.astype(dtype) for v in (T, Y, units)), weights=sigma**-2)
    found = covariance(loss, (x * units).astype(dtype))
    assert found.dtype == dtype
    assert_allclose(found, expected * np.outer(units, units), rtol=rtol)


def test_a_line_through_years_in_float32():
    """`AᵀA` has a condition number of 1e7 even with its columns scaled."""
    A = (LINE + [0, 2000]).astype(np.float32)
    x, expected = ordinary_least_squares(A.astype(float), Y)
    found = covariance(losses.least_squares(A, Y.astype(np.float32)), x.astype(np.float32))
    assert_allclose(found, expected, rtol=2e-3)


def test_a_row_of_weight_zero_counts_as_absent():
    x, expected = ordinary_least_squares(LINE[5:], Y[5:])
    loss = losses.least_squares(LINE, Y, weights=1.0 * (np.arange(30) >= 5))
    assert_allclose(covariance(loss, x), expected, rtol=1e-10)


def test_complex_entries_count_as_two():
    z = Y + 1j * T
    found = covariance(losses.least_squares(np.ones((30, 1), complex), z), z.mean(keepdims=True))
    assert_allclose(found, np.eye(2) * np.var(z) / 58, atol=1e-15)


@PRECISIONS
def test_a_normal_likelihood_gives_the_inverse_of_its_information(dtype, rtol):
    y = 1e6 * Y
    fun = lambda p, y: jnp.sum((y - p["mean"]) ** 2 / (2 * p["var"]) + jnp.log(p["var"]) / 2)
    found = covariance(fun, {"var": dtype(y.var()), "mean": dtype(y.mean())}, (y.astype(dtype),))
    errors = np.sqrt([y.var() / 30, 2 * y.var() ** 2 / 30])
    assert_allclose(found / np.outer(errors, errors), np.eye(2), atol=rtol)


@PRECISIONS
def test_a_product_and_an_unused_entry_are_not_identified(dtype, rtol):
    (a, b, c), expected = curve_fit()
    fun = lambda p, t, y: decay([p[0] * p[1], p[2], p[4]], t, y)
    loss = losses.residuals(fun, T.astype(dtype), Y.astype(dtype))
    with pytest.warns(RuntimeWarning, match=r"\[0, 1, 3\] .* not identified") as caught:
        found = covariance(loss, np.array([a / 3e5, 3e5, b, 1, c], dtype))
    assert caught[0].filename == __file__
    assert_only(found, [2, 4], expected[1:, 1:], rtol)


def test_dependent_columns_are_found_among_many_rows_in_float32(rng):
    group, t = rng.random(200_000) < 0.3, rng.normal(size=200_000)
    A, b = np.stack([group, ~group, t, t**0], axis=1), t + rng.normal(size=len(t))
    x, expected = ordinary_least_squares(A[:, :3], b)
    loss = losses.least_squares(A.astype(np.float32), b.astype(np.float32))
    with pytest.warns(RuntimeWarning, match=r"\[0, 1, 3\]"):
        found = covariance(loss, np.append(x, 0).astype(np.float32))
    assert_only(found, [2], expected[2, 2], 1e-3)


@pytest.mark.parametrize(("dtype", "off"), [(np.float64, 1e-9), (np.float32, 5e-6)])
@pytest.mark.parametrize("side", [-1, 1])
def test_a_curve_of_minima_is_found_from_a_point_that_is_within_tol(dtype, off, side):
    (a, b), _ = ordinary_least_squares(LINE, Y)
    fun = lambda p, t, y: jnp.sum((p[0] * p[1] + p[2] * t - y) ** 2) / 2
    x = np.array([a / 3 * (1 + side * off), 3, b], dtype)
    with pytest.warns(RuntimeWarning, match=r"\[0, 1\]"):
        found = covariance(fun, x, (T.astype(dtype), Y.astype(dtype)))
    assert_only(found, [2], np.linalg.inv(LINE.T @ LINE)[1, 1], 100 * off)


def test_a_small_curvature_that_is_real_is_kept():
    H = np.array([[1, 1 - 1e-11], [1 - 1e-11, 1]])
    assert_allclose(covariance(lambda x: x @ H @ x / 2, np.zeros(2)), np.linalg.inv(H), rtol=1e-4)


def test_a_saddle_gives_no_negative_variance():
    with pytest.warns(RuntimeWarning, match="is a minimum"):
        found = covariance(lambda x: x[0] ** 2 - x[1] ** 2, np.zeros(2))
    assert_only(found, [0], 0.5, 1e-12)


@pytest.mark.parametrize("rows", [1, 2])
def test_with_no_residual_to_spare_the_noise_is_unknown(rows):
    with pytest.warns(RuntimeWarning, match="too few"):
        found = covariance(losses.least_squares(LINE[:rows], Y[:rows]), np.ones(2))
    assert_array_equal(found, np.inf)


def test_nan_is_passed_on_and_a_kink_is_refused():
    assert np.isnan(covariance(losses.residuals(decay, T, Y * np.nan), np.ones(3))).all()
    with pytest.raises(ValueError, match="kinks"):
        covariance(losses.hinge(LINE, T > 1), np.ones(2))


def test_each_problem_of_a_batch_has_its_own_answer():
    x, expected = ordinary_least_squares(LINE, Y)
    each = jax.vmap(lambda A: covariance(losses.least_squares(A, Y), x))
    designs = np.stack([LINE, np.ones_like(LINE)])
    found = jax.jit(each)(designs)
    assert_allclose(found[0], expected, rtol=1e-10)
    assert_array_equal(found[1], np.inf)
    with pytest.warns(RuntimeWarning, match="at least one problem"):
        each(designs)


def test_it_has_derivatives():
    total = lambda c: jnp.trace(covariance(lambda x: c * (x @ x) / 2, np.ones(2)))  # 2 / c
    assert_allclose(jax.value_and_grad(total)(2.0), [1, -0.5], rtol=1e-12)


def test_an_all_but_exact_fit_loses_only_what_rounding_takes_from_s():
    """NIST's Lanczos1, whose only noise is that of keeping 13 digits, and its certified errors."""
    t, true = np.arange(24) / 20, np.array([0.0951, 1, 0.8607, 3, 1.5576, 5])
    certified = [5.3347304234e-11, 2.7473038179e-10, 1.3576062225e-10]
    certified += [3.3308253069e-10, 1.8815731448e-10, 1.1057500538e-10]
    model = lambda b, xp=np: xp.exp(-t[:, None] * b[1::2]) @ b[::2]
    y = np.array([float(f"{v:.12e}") for v in model(true)])
    tight = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15, "method": "lm"}
    x = scipy.optimize.least_squares(lambda b: model(b) - y, true, **tight).x
    ratios = (
        np.diag(covariance(losses.residuals(lambda b: model(b, jnp) - y), x)) ** 0.5 / certified
    )
    assert_allclose(ratios, ratios[0], rtol=1e-7)
    rounding = np.finfo(float).eps * np.linalg.norm(y) / 1.4307867721e-25**0.5
    assert_allclose(ratios[0], 1, atol=rounding)
