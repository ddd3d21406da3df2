import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxprox import projections, prox
from jaxprox.diagnostics._check_prox import check_prox

X = np.array([1.5, -0.4, 0.0])
TURN = np.array([[0.0, 1.0, 0.0], [-1.0, 0.0, 0.0], [0.0, 0.0, 0.0]])


def soft(x, step):
    return jnp.sign(x) * jnp.maximum(jnp.abs(x) - step, 0)


def l1(x):
    return jnp.sum(jnp.abs(x))


def l0(x):
    return jnp.sum(x != 0)


def hard(factor):
    return lambda x, step: jnp.where(x**2 > factor * step, x, 0)


def unit_ball(x):
    return jnp.where(jnp.linalg.norm(x) <= 1 + 1e-9, 0, jnp.inf)


@pytest.mark.parametrize(
    "g", [soft, prox.custom(soft), prox.custom(soft, l1), prox.custom(hard(2), l0, convex=False)]
)
def test_right_operators_pass(g):
    assert check_prox(g, X) is None


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex64])
def test_pytrees_of_any_scale_and_dtype_pass(dtype):
    for scale in (1e-12, 1.0, 1e12):
        x = {"w": (scale * X).astype(dtype), "b": dtype(scale)}
        assert check_prox(prox.l2(scale), x, conjugate=projections.l2_ball(scale)) is None


@pytest.mark.parametrize(
    ("g", "failure"),
    [
        (lambda x, step: x / jnp.sum(x * 0), "finiteness"),
        (prox.custom(lambda x, step: jnp.clip(x, -1, 1), unit_ball), "membership"),
        (prox.custom(lambda x, step: soft(x, 1.02 * step), l1), "optimality"),
        (prox.custom(lambda x, step: 0 * x, l1), "optimality"),
        (prox.custom(lambda x, step: x / jnp.linalg.norm(x), unit_ball), "optimality"),
        (prox.custom(hard(1), l0, convex=False), "optimality"),
        (hard(2), "firm non-expansiveness"),
        (lambda x, step: soft(x, 0.5), "step consistency"),
        (lambda x, step: jax.lax.stop_gradient(soft(x, step)), "derivatives"),
        (lambda x, step: soft(x, jax.lax.stop_gradient(step)), "derivatives"),
        (lambda x, step: soft(x, step) + 0 * jnp.sqrt(x**2), "finite derivatives"),
        (lambda x, step: jnp.linalg.solve(jnp.eye(3) + step * TURN, x), "symmetry"),
    ],
)
def test_wrong_operators_fail_by_name(g, failure):
    with pytest.raises(AssertionError, match=f"check of {failure}:"):
        check_prox(g, X)


def test_a_wrong_conjugate_fails():
    with pytest.raises(AssertionError, match="Moreau's identity"):
        check_prox(prox.l1(1.0), X, conjugate=projections.l2_ball(1.0))


def test_derivatives_can_be_left_out():
    g = lambda x, step: jax.lax.stop_gradient(soft(x, step))
    assert check_prox(g, X, derivatives=False) is None


def test_bad_arguments():
    with pytest.raises(TypeError, match="Call it first"):
        check_prox(prox.l1, X)
    with pytest.raises(ValueError, match="`steps` must be positive"):
        check_prox(soft, X, steps=[0.0])
    with pytest.raises(ValueError, match="at least one entry"):
        check_prox(soft, X, steps=np.zeros(0))
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lambda x: check_prox(soft, x))(X)
