import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

from jaxprox.linalg.krylov import cg, minres


def test_krylov_solvers(rng):
    Q = np.linalg.qr(rng.normal(size=(6, 6)))[0]
    singular, definite = (Q * [3, -2, 1, 0.5, 0, 0]) @ Q.T, (Q * np.arange(1, 7)) @ Q.T
    b = jnp.array(singular @ rng.normal(size=6))
    assert_allclose(minres(lambda v: singular @ v, b, 1e-13, 20)[0], np.linalg.pinv(singular) @ b)
    assert_allclose(cg(lambda v: definite @ v, b, 1e-13, 20)[0], np.linalg.solve(definite, b))


def test_conjugate_gradients_stop_at_negative_curvature():
    matvec, b = lambda v: -2 * v, jnp.array([1.0, 3.0])
    assert_allclose(cg(matvec, b, 1e-13, 20)[0], 0)
    x, curvature = cg(matvec, b, 1e-13, 20, jnp.array([4.0, jnp.inf]), indefinite=True)
    assert_allclose([*x, curvature], [0.5, 0, -0.5])


def test_minres_takes_a_pytree():
    saddle = lambda u: {"x": 2 * u["x"] + u["y"], "y": jnp.sum(u["x"])}
    found = minres(saddle, {"x": jnp.array([3.0, 5.0]), "y": jnp.array(3.0)}, 1e-13, 20)[0]
    assert_allclose([*found["x"], found["y"]], [1, 2, 1])
