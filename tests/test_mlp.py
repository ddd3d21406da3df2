import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxprox import minimize, mlp, prox, solvers

KEY = jax.random.key(0)


def test_gradients_of_one_hidden_layer_match_the_closed_form(rng):
    W, u, x, y = rng.normal(size=(4, 3)), rng.normal(size=4), rng.normal(size=3), 0.7
    params = [{"w": W.T, "b": np.zeros(4)}, {"w": u[:, None], "b": np.zeros(1)}]
    grads = jax.jit(jax.grad(lambda p: (mlp.apply(p, x, jax.nn.sigmoid)[0] - y) ** 2))(params)
    s = 1 / (1 + np.exp(-W @ x))
    r = u @ s - y
    np.testing.assert_allclose(grads[1]["w"][:, 0], 2 * r * s, rtol=1e-12)
    np.testing.assert_allclose(grads[0]["w"].T, 2 * r * np.outer(s * (1 - s) * u, x), rtol=1e-12)


def test_gradients_of_a_deep_network_match_the_recursion(rng):
    shapes = [(3, 5), (5, 4), (4, 4), (4, 2)]
    params = [{"w": rng.normal(size=s), "b": rng.normal(size=s[1])} for s in shapes]
    x, y = rng.normal(size=(6, 3)), rng.normal(size=(6, 2))
    grads = jax.jit(jax.grad(lambda p: jnp.sum((mlp.apply(p, x, jnp.tanh) - y) ** 2)))(params)
    signals = [x]
    for layer in params[:-1]:
        signals.append(np.tanh(signals[-1] @ layer["w"] + layer["b"]))
    delta = 2 * (signals[-1] @ params[-1]["w"] + params[-1]["b"] - y)
    for layer, h, grad in zip(params[::-1], signals[::-1], grads[::-1], strict=True):
        np.testing.assert_allclose(grad["w"], h.T @ delta, rtol=1e-10)
        np.testing.assert_allclose(grad["b"], delta.sum(0), rtol=1e-10)
        delta = (delta @ layer["w"].T) * (1 - h**2)


def test_the_signal_keeps_its_size_through_many_layers(rng):
    params = mlp.init(KEY, [256] * 13)
    assert not np.array_equal(params[0]["w"], params[1]["w"])
    np.testing.assert_allclose(np.var(params[0]["w"]), 2 / 256, rtol=0.03)
    assert 0.5 < np.std(mlp.apply(params, rng.normal(size=(8, 256)))) < 4


def test_shapes_dtypes_and_initializer():
    ones = jax.nn.initializers.ones
    params = mlp.init(jax.random.PRNGKey(0), np.array([2, 3]), initializer=ones, dtype=jnp.bfloat16)
    with jax.numpy_rank_promotion("raise"):
        output = mlp.apply(params, jnp.ones((4, 0, 2), int))
    assert (output.shape, output.dtype) == ((4, 0, 3), jnp.bfloat16)
    np.testing.assert_array_equal(mlp.apply(params, [1, -3]), [-2, -2, -2])


LAYER = {"w": np.ones((2, 3)), "b": np.ones(3)}


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mlp.init(0, [2, 3]), "`key` must be a key"),
        (lambda: mlp.init(jax.random.split(KEY), [2, 3]), "must be one key"),
        (lambda: mlp.init(KEY, 3), "`sizes` must list"),
        (lambda: mlp.init(KEY, [3]), "`sizes` must list"),
        (lambda: mlp.init(KEY, [3, 0]), r"`sizes\[1\]` must be an integer"),
        (lambda: mlp.init(KEY, [3, 1], dtype=int), "`dtype` must be"),
        (lambda: mlp.apply(np.ones(2), [LAYER]), "`params` must be a list"),
        (lambda: mlp.apply([LAYER], np.ones(2), "relu"), "`activation` must be"),
        (lambda: mlp.apply([LAYER], np.ones((2, 5))), "takes 2 inputs.*`x` has shape"),
        (lambda: mlp.apply([LAYER, LAYER], np.ones(2)), "output of layer 0"),
        (lambda: mlp.apply([{"w": np.ones((4, 2, 3)), "b": 0}], np.ones(2)), "use jax.vmap"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_fista_with_a_group_penalty_drops_inputs(rng):
    x = rng.normal(size=(100, 4))
    y = np.tanh(2 * x[:, :1])
    fun = lambda params: jnp.mean((mlp.apply(params, x, jnp.tanh) - y) ** 2)
    # With free biases there is no minimum: an idle unit saturates, to share the output's bias.
    ridge = prox.squared_l2(0.01)
    g = prox.tree([{"w": prox.group_lasso(0.01, axis=1), "b": ridge}, ridge])
    result = minimize(fun, mlp.init(KEY, [4, 3, 1]), prox=g, solver=solvers.fista(), tol=1e-5)
    assert result.converged and fun(result.x) < 0.01
    w, slope = np.asarray(result.x[0]["w"]), np.asarray(jax.jit(jax.grad(fun))(result.x)[0]["w"])
    used = w.any(axis=1)
    assert used[0] and not used.all()
    # The optimality condition of a group: on the sphere of the weight if used, else inside it.
    direction = w[used] / np.linalg.norm(w[used], axis=1, keepdims=True)
    np.testing.assert_allclose(slope[used], -0.01 * direction, atol=1e-5)
    assert (np.linalg.norm(slope[~used], axis=1) <= 0.01).all()
