from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import isotonic_regression

from jaxprox.projections._pool_adjacent_violators import pool_adjacent_violators
from jaxprox.projections._roots import Sample, decreasing_root
from jaxprox.projections._threshold import above_threshold


def exact_simplex(x, total):
    x = [Fraction(float(v)) for v in x]
    sums = np.cumsum(sorted(x, reverse=True))
    threshold = max((s - Fraction(float(total))) / (k + 1) for k, s in enumerate(sums))
    return np.array([float(max(v - threshold, 0)) for v in x])


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_threshold_against_rational_arithmetic(rng, dtype):
    project = jax.jit(above_threshold)
    noise = rng.normal(size=60)
    graded = -np.cumprod(np.r_[np.linspace(1, 3, 59), 1])
    inputs = [
        noise,
        1e12 * noise,
        1e6 + noise,
        noise.round(),
        0 * noise,
        graded,
        0.5 ** np.arange(60),
    ]
    for x in inputs:
        for total in map(dtype, (0, 1e-12, 1, 1e12)):
            z, expected = project(x.astype(dtype), total)[0], exact_simplex(x.astype(dtype), total)
            np.testing.assert_allclose(z, expected, rtol=0, atol=2 * np.finfo(dtype).eps * total)


def test_threshold_keeps_a_million_small_entries_in_float32():
    x = np.full(1_000_001, 1e-7, np.float32)
    x[0] = 0.9
    np.testing.assert_allclose(jax.jit(above_threshold)(x, 1.0)[0], x, rtol=1e-4)


def test_threshold_derivative_at_a_total_of_zero():
    x = jnp.array([2.0, 2.0, 1.0])
    in_x, in_total = jax.jit(jax.jacrev(lambda *p: above_threshold(*p)[0], (0, 1)))(x, 0.0)
    np.testing.assert_array_equal(in_x, 0)
    np.testing.assert_allclose(in_total, [0.5, 0.5, 0])


def test_pooling_against_scipy(rng):
    ramp = np.arange(200.0)
    rows = np.array(
        [rng.normal(size=200) + ramp / 30, ramp, -ramp, np.r_[ramp[1:], -1e5], ramp % 3]
    )
    expected = [isotonic_regression(row).x for row in rows]
    np.testing.assert_allclose(
        jax.jit(jax.vmap(pool_adjacent_violators))(rows), expected, atol=1e-13
    )


def test_pooling_a_long_block_in_float32(rng):
    x = np.linspace(1001, 1000, 300_000, dtype=np.float32)
    np.testing.assert_allclose(jax.jit(pool_adjacent_violators)(x), 1000.5, rtol=2e-7)


def test_pooling_has_second_derivatives():
    squares = lambda x: jnp.sum(pool_adjacent_violators(x) ** 2) / 2
    hessian = jax.jit(jax.hessian(squares))(jnp.array([0.0, 3.0, 2.0]))
    np.testing.assert_allclose(hessian, [[1, 0, 0], [0, 0.5, 0.5], [0, 0.5, 0.5]])


def test_root_at_any_distance():
    @jax.jit
    def root(level):
        sample = lambda t, _: Sample(1 / (1 + t) - level, 1 / (1 + t) ** 2, 0.0)
        return decreasing_root(sample, float)

    for level in (0.5, 1e-12, 1e-100):
        np.testing.assert_allclose(root(level).t, 1 / level - 1, rtol=1e-14)
    assert not root(-1.0).exists
