import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxprox import losses
from jaxprox.diagnostics import curvature


def diagonal(x, d):
    return jnp.sum(d * x**2) / 2


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_known_spectra_at_every_scale(dtype):
    spectra = [[1, 2, 3, 9], [2, 2, 2, 2], [0, 0, 1, 5], [-7, -1, 0, 3], [0, 0, 0, 0]]
    for d in np.array(spectra, dtype):
        for scale in (1e-12, 1, 1e12):
            L, mu = curvature(diagonal, np.ones(4, dtype), args=(scale * d,))
            assert L.dtype == mu.dtype == dtype
            expected = scale * np.array([abs(d).max(), d.min()])
            np.testing.assert_allclose([L, mu], expected, atol=40 * np.finfo(dtype).eps * L)
            assert (mu == 0) == (d.min() == 0)


def test_estimates_lie_inside_the_spectrum_and_close_in(rng):
    A = rng.normal(size=(300, 200))
    spectrum = np.linalg.eigvalsh(A.T @ A)
    loss = losses.least_squares(A, np.zeros(300))
    rough, fine = (curvature(loss, np.zeros(200), num_steps=n) for n in (10, 300))
    assert 0.9 * spectrum[-1] < rough.lipschitz < spectrum[-1]
    assert rough.strong_convexity > spectrum[0]
    np.testing.assert_allclose(fine, spectrum[[-1, 0]], rtol=1e-10)


def test_complex_pytree(rng):
    A = rng.normal(size=(8, 3)) + 1j * rng.normal(size=(8, 3))
    f = lambda p: losses.least_squares(A, np.ones(8))(p["z"]) + 0.01 * p["b"] ** 2
    found = curvature(f, {"z": np.zeros(3, complex), "b": 1.0})
    np.testing.assert_allclose(found, [np.linalg.norm(A, 2) ** 2, 0.02], rtol=1e-10)


def test_it_is_local_and_passes_through_jit_and_vmap():
    x = jnp.array([0.0, 2.0, jnp.nan])
    L, mu = jax.jit(jax.vmap(lambda x: curvature(jnp.cosh, x)))(x)
    np.testing.assert_allclose([L, mu], [np.cosh(x)] * 2)


def test_its_derivative_is_not_a_silent_zero():
    assert np.isnan(jax.jit(jax.grad(lambda x: curvature(jnp.cosh, x).lipschitz))(1.0))


def test_memory_is_a_few_vectors():
    x = jax.ShapeDtypeStruct((10**6,), float)
    program = jax.jit(lambda x, d: curvature(diagonal, x, args=(d,))).lower(x, x).compile()
    assert program.memory_analysis().temp_size_in_bytes < 12 * 8 * 10**6


def test_edges_and_errors():
    assert curvature(jnp.sum, np.zeros(0)) == (0, 0)
    assert curvature(None, [1.0], num_steps=1) == (0, 0)
    with pytest.raises(ValueError, match="has kinks"):
        curvature(losses.hinge([[1.0]], [1]), [0.0])
    with pytest.raises(ValueError, match="`num_steps` must be an integer of at least 1"):
        curvature(jnp.cosh, 0.0, num_steps=0)
    with pytest.raises(ValueError, match="Lower `num_steps`"):
        curvature(jnp.cosh, 0.0, num_steps=10**6)
