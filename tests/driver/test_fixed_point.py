import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

from jaxprox import ConvergenceWarning, Status, fixed_point, minimize, prox, solvers

RNG = np.random.default_rng(0)
W, B = RNG.normal(size=(40, 40)) * 0.9 / 40**0.5, RNG.normal(size=40)
quietly = pytest.mark.filterwarnings("ignore::jaxprox.ConvergenceWarning")


def layer(z, W, b):
    return jnp.tanh(W @ z + b)


def equilibrium(W, b):
    """The fixed point, and its Jacobian in `b`."""
    z = scipy.optimize.root(lambda z: np.tanh(W @ z + b) - z, 0 * b, tol=1e-14).x
    slopes = np.diag(1 - z**2)
    return z, np.linalg.solve(np.eye(len(b)) - slopes @ W, slopes)


@pytest.mark.parametrize(("dtype", "error"), [(np.float64, 1e-8), (np.float32, 2e-5)])
def test_an_equilibrium_layer_and_its_derivatives(dtype, error):
    (z, jacobian), (w, b) = equilibrium(W, B), (W.astype(dtype), B.astype(dtype))
    solve = lambda b: fixed_point(layer, 0 * B.astype(dtype), args=(w, b))
    result = solve(b)
    assert result.converged and result.x.dtype == dtype
    assert_allclose(result.x, z, atol=error)
    assert_allclose(jax.grad(lambda b: solve(b).x.sum())(b), jacobian.sum(0), atol=10 * error)
    assert_allclose(jax.jvp(lambda b: solve(b).x, (b,), (b,))[1], jacobian @ B, atol=10 * error)


@pytest.mark.slow
def test_memory_saves_steps_and_second_derivatives_are_right():
    slow = lambda x, a: 0.99 * x + 0.01 * a**3
    plain, fast = (fixed_point(slow, 0.0, args=2.0, memory=m, max_steps=5000) for m in (0, 5))
    assert plain.converged and fast.converged and fast.num_steps < 10 < 1000 < plain.num_steps
    assert_allclose([plain.x, fast.x], 8, rtol=2e-9)
    assert_allclose(jax.hessian(lambda a: fixed_point(slow, 0.0, args=a).x)(2.0), 12, rtol=1e-8)


@quietly
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_map_with_no_fixed_point_is_never_converged(dtype):
    def fun(x, k):
        maps = (
            x + 0.1,
            x + jnp.exp(-x),
            x + 1 / x,
            x * x + 1,
            x + 1e-6,
            2 + jnp.sin(x) + x,
            x / 2 + 1,
        )
        return jnp.stack([jnp.stack(maps)[k, 0], jnp.cos(x[1])])

    results = jax.vmap(lambda k: fixed_point(fun, np.ones(2, dtype), args=k))(jnp.arange(7))
    assert results.converged.tolist() == [False] * 6 + [True]


def test_a_set_of_fixed_points_zeros_and_unlike_units():
    inside = fixed_point(lambda x: jnp.clip(x, 1, 2), jnp.array([0.0, 1.5, 3.0]))
    assert inside.converged and inside.x.tolist() == [1, 1.5, 2]
    assert fixed_point(lambda x: jnp.tanh(W @ x), B).converged
    fun = lambda x: {"a": x["a"] / 2 + 1e8, "b": 0.95 * x["b"] + 1e-8j}
    result = fixed_point(fun, {"a": 0.0, "b": 0j})
    assert_allclose([result.x["a"], result.x["b"]], [2e8, 2e-7j], rtol=1e-8)


@pytest.mark.slow
def test_a_point_from_elsewhere_with_eigenvalues_all_around():
    J = 3 * W
    x = np.linalg.solve(np.eye(40) - J, B)
    judge = lambda b, x0=x: fixed_point(lambda x: J @ x + b, x0, max_steps=0)
    assert judge(B).converged
    expected = np.linalg.solve(np.eye(40) - J.T, np.ones(40))
    assert_allclose(jax.grad(lambda b: judge(b).x.sum())(B), expected, rtol=1e-7)
    with pytest.warns(ConvergenceWarning, match="MAX_STEPS"):
        judge(B, 1.001 * x)


@pytest.mark.slow
def test_a_denoiser_whose_jacobian_is_not_symmetric():
    denoise = lambda v: jnp.tanh(W @ v)
    restored = lambda y: fixed_point(lambda x: denoise(x - 0.5 * (x - y)), 0 * y).x
    expected = equilibrium(W / 2, W @ B / 2)[1] @ W / 2
    assert_allclose(jax.jacrev(restored)(B), expected, atol=1e-8)
    f, g = lambda x: jnp.sum((x - B) ** 2) / 2, prox.custom(lambda v, _: denoise(v))
    with pytest.warns(ConvergenceWarning, match="jaxprox.fixed_point"):
        minimize(f, 0 * B, prox=g, solver=solvers.proximal_gradient(0.5))


def test_each_problem_of_a_batch_has_a_status_and_a_failed_one_can_be_left_out():
    def loss(W, inputs):
        solve = lambda b: fixed_point(layer, 0 * B, args=(W, b), diff_fallback="zero")
        results = jax.vmap(solve)(inputs)
        return results.x.sum(), results.status

    grad, status = jax.jit(jax.grad(loss, has_aux=True))(W, np.stack([B * np.nan, B]))
    assert status.tolist() == [Status.NON_FINITE, Status.CONVERGED]
    z, jacobian = equilibrium(W, B)
    assert_allclose(grad, np.outer(jacobian.sum(0), z), atol=1e-8)


def test_bad_input():
    with pytest.raises(ValueError, match="must return the shapes of `x0`"):
        fixed_point(jnp.sum, B)
    with pytest.raises(ValueError, match="`memory`"):
        fixed_point(jnp.cos, 0.0, memory=-1)
    with pytest.raises(ValueError, match="`diff_fallback`"):
        fixed_point(jnp.cos, 0.0, diff_fallback="none")


def test_a_whole_batch_as_one_matrix_converges_in_float32(rng):
    w, inputs = rng.normal(size=(256, 256)) * 0.9 / 16, rng.normal(size=(128, 256))
    fun = lambda z, w, inputs: jnp.tanh(z @ w + inputs)
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        result = fixed_point(
            fun, np.zeros((128, 256), "f4"), args=(np.float32(w), np.float32(inputs))
        )
    z = 0 * inputs
    for _ in range(200):
        z = np.tanh(z @ w + inputs)
    assert result.converged
    assert_allclose(result.x, z, atol=1e-5)
