import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxprox.base import tree
from jaxprox.linalg import reductions


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "span"), [(np.float32, 30), (np.float64, 300)])
def test_norms_neither_overflow_nor_underflow(dtype, span):
    for size in 10.0 ** np.linspace(-span, span, 41):
        x = {"a": jnp.array([3 * size], dtype), "b": jnp.array(4 * size, dtype)}
        assert_allclose([tree.norm(x), *reductions.norms(x)], 5 * size, rtol=1e-6)
