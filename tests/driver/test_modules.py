"""An Equinox module or an NNX state goes in as it is, and comes back whole."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

from jaxprox import losses, minimize, optim, prox, train
from tests.flax_nnx import import_nnx

KEY, X = jax.random.key(0), np.random.default_rng(0).normal(size=(20, 2))
Y = np.tanh(X @ [1.0, -0.5] + 0.25)


def equinox_case():
    dropout = eqx.nn.Dropout(0.25, inference=True)
    model = eqx.nn.Sequential([eqx.nn.Linear(2, 1, key=KEY), dropout, eqx.nn.Lambda(jnp.tanh)])

    def weights(model):
        assert model[2].fn is jnp.tanh and model[1].p == 0.25 and model[1].inference is True
        return [*model[0].weight[0], *model[0].bias]

    return model, lambda model, x: jax.vmap(model)(x)[:, 0], weights


def nnx_case():
    nnx = import_nnx()

    class Net(nnx.Module):
        def __init__(self, rngs):
            self.linear = nnx.Linear(2, 1, param_dtype=float, rngs=rngs)
            self.dropout = nnx.Dropout(0.5, deterministic=True, rngs=rngs)
            self.shift = nnx.BatchStat(jnp.zeros(()))

        def __call__(self, x):
            return jnp.tanh(self.dropout(self.linear(x)) + self.shift[...])[:, 0]

    graph, state = nnx.split(Net(nnx.Rngs(0)))

    def weights(state):
        net = nnx.merge(graph, state)
        assert net.shift[...] == 0 and net.dropout.rngs.count.dtype == jnp.uint32
        assert jnp.issubdtype(net.dropout.rngs.key.dtype, jax.dtypes.prng_key)
        return [*net.linear.kernel[...][:, 0], *net.linear.bias[...]]

    return state, lambda state, x: nnx.merge(graph, state)(x), weights


@pytest.mark.slow
@pytest.mark.parametrize("case", [equinox_case, nnx_case])
def test_minimize_and_train_take_a_whole_model(case):
    model, apply, weights = case()
    loss = lambda model, x, y: jnp.mean((apply(model, x) - y) ** 2)
    solved = minimize(loss, model, args=(X, Y), prox=prox.l1(0.0))
    fitted = minimize(
        losses.residuals(lambda m: apply(m, X) - Y), model, history=lambda m: loss(m, X, Y)
    )
    optimizer = optim.proximal_sgd(0.5, prox.l1(0.0))
    trained = train(loss, model, (X, Y), key=KEY, optimizer=optimizer, epochs=400)
    streamed = train(loss, trained.x, [(X, Y)], key=KEY, optimizer=optax.sgd(0.5), epochs=2)
    for result in (solved, fitted, trained, streamed):
        assert jax.tree.structure(result.x) == jax.tree.structure(model)
        assert_allclose(weights(result.x), [1, -0.5, 0.25], atol=1e-6)


def test_a_module_under_the_filtered_transformations():
    model, apply, weights = equinox_case()

    @eqx.filter_jit
    @eqx.filter_grad
    def slope(shift, model):
        targets = jnp.tanh(X @ np.array([1.0, -0.5]) + shift)
        return weights(minimize(lambda m: jnp.sum((apply(m, X) - targets) ** 2), model).x)[2]

    assert_allclose(slope(jnp.array(0.25), model), 1, rtol=1e-6)
