import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxprox.linalg.row_norms import EXACT, row_norms


def test_few_columns_give_exact_lengths(rng):
    A, weights = rng.normal(size=(50, EXACT)), rng.normal(size=EXACT)
    found = row_norms(lambda v: A @ v, jnp.asarray(weights))
    assert_allclose(found, np.linalg.norm(A * weights, axis=1))


@pytest.mark.parametrize("kind", ["dense", "differences"])
def test_many_columns_give_lengths_within_a_factor_of_two(rng, kind):
    A = rng.normal(size=(500, 500)) if kind == "dense" else np.diff(np.eye(501), axis=0)
    A *= 10.0 ** rng.uniform(-25, 25, (500, 1))  # whose squares float32 cannot hold
    found = row_norms(lambda v: A.astype(v.dtype) @ v, jnp.ones(A.shape[1], jnp.float32))
    off = np.abs(np.log2(found / np.linalg.norm(A, axis=1)))
    assert np.mean(off < 1) > 0.9 and off.max() < 3


def test_the_probes_are_not_stacked():
    x = jax.ShapeDtypeStruct((10**6,), float)
    program = jax.jit(lambda v: row_norms(jnp.diff, v)).lower(x).compile()
    assert program.memory_analysis().temp_size_in_bytes < 8 * (8 * 10**6)
