"""One contract, over every penalty and every set."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from jaxprox import projections, prox
from jaxprox.diagnostics._check_prox import check_prox
from tests.catalogue import CATALOGUE, PENALTIES, SETS

pytestmark = pytest.mark.contracts

every_case = pytest.mark.parametrize("name", CATALOGUE)


def test_every_public_operator_is_in_the_catalogue():
    assert set(prox.__all__) - set(PENALTIES) == {"soft_threshold"}
    # `constraint` has no projection, so only the solvers' tests can take it.
    assert set(projections.__all__) - {"constraint"} == {name.split(":")[0] for name in SETS}


@every_case
def test_contract(name, rng):
    case = CATALOGUE[name]
    g = case.build()
    check_prox(g, rng.normal(size=case.shape), samples=3)

    # Quarters give ties, zeros and kinks.
    @settings(max_examples=6, derandomize=True, deadline=None, database=None)
    @given(arrays(float, case.shape, elements=st.integers(-8, 8).map(lambda k: k / 4)))
    def at_awkward_points(x):
        check_prox(g, x, samples=0)

    at_awkward_points()


@every_case
def test_transformations_and_dtypes(name, rng):
    """The derivative includes `g(prox)`, which is what the envelope theorem needs."""
    case, h = CATALOGUE[name], 1e-6
    point = (*map(np.asarray, case.parameters), 1.5 * rng.normal(size=case.shape))
    way = tuple(rng.normal(size=v.shape) for v in point)
    probe = rng.normal(size=case.shape)

    def outputs(*point):
        g = case.make(*point[:-1])
        z = g(point[-1], 0.7)
        return jnp.vdot(probe, z) + g._value(z), z

    def slope(*point):
        (value, z), gradient = jax.value_and_grad(outputs, range(len(way)), has_aux=True)(*point)
        return value, sum(map(jnp.vdot, gradient, way)), z

    batch = [np.stack([v, v + h * d, v - h * d, v]) for v, d in zip(point, way, strict=True)]
    batch[-1][3].flat[1] = np.nan
    values, slopes, z = map(np.asarray, jax.jit(jax.vmap(slope))(*batch))
    np.testing.assert_allclose(slopes[0], (values[1] - values[2]) / (2 * h), rtol=1e-5, atol=1e-6)
    assert np.isnan(z[3]).any()

    g, x = case.build(), point[-1].astype(np.float32)
    single = g(x, 0.7)
    assert single.dtype == np.float32
    np.testing.assert_allclose(single, z[0], atol=3e-5)
    np.testing.assert_allclose(g(x, 0.0), g(x, 1e-12) if g._constrains else x, atol=3e-5)


@pytest.mark.parametrize("name", [name for name in PENALTIES if PENALTIES[name].build()._convex])
def test_subgradients_support_the_value(name, rng):
    case = PENALTIES[name]
    g = case.build()
    points = [g(size * rng.normal(size=case.shape)) for size in (0, 0.3, 1, 1, 3, 3)]
    both = jax.jit(lambda z: (g._value(z), g.subgradient(z)))
    rows = [(np.asarray(z), *map(np.asarray, both(z))) for z in points]
    for z, value, slope in rows:
        assert np.isfinite(slope).all()
        for u, other, _ in rows:
            assert other >= value + np.vdot(slope, u - z) - 1e-8


@pytest.mark.parametrize("name", [n for n in PENALTIES if PENALTIES[n].build()._separable])
def test_a_step_for_each_entry_meets_the_subdifferential(name, rng):
    g = PENALTIES[name].build()
    both = jax.jit(lambda x, step: (z := g(x, step), g.subdifferential(z)))
    for _ in range(10):
        x, step = 2 * rng.normal(size=6), rng.uniform(0.2, 4, size=6)
        z, (lower, upper) = jax.tree.map(np.asarray, both(x, step))
        assert np.all(lower - 1e-9 <= (x - z) / step) and np.all((x - z) / step <= upper + 1e-9)


@pytest.mark.parametrize("name", [n for n in PENALTIES if PENALTIES[n].build()._takes_complex])
def test_complex_input_is_optimal(name, rng):
    case = PENALTIES[name]
    x = rng.normal(size=case.shape) + 1j * rng.normal(size=case.shape)
    check_prox(case.build(), x, samples=3, derivatives=name in {"quadratic", "slope", "linf"})
