"""Run by `test_train.py` in a process with four devices."""

import re

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec

from jaxprox import optim, prox
from jaxprox.training.train import train

ROWS = 1236  # more than one piece of an evaluation, and no multiple of the batch size
rng = np.random.default_rng(0)
data = rng.normal(size=(ROWS, 7)), rng.normal(size=ROWS)


def loss(w, x, y):
    return jnp.mean((x @ w - y) ** 2)


@jax.jit
@jax.value_and_grad
def fit(weight, data):
    optimizer = optim.proximal_sgd(0.01, prox.l1(weight))
    options = {"key": jax.random.key(0), "batch_size": 100, "epochs": 2}
    return train(loss, jnp.ones(7), data, optimizer=optimizer, **options).value


if __name__ == "__main__":
    expected = fit(0.1, data)
    for kind in (AxisType.Auto, AxisType.Explicit):
        mesh = jax.make_mesh((4,), ("rows",), axis_types=(kind,))
        sharded = jax.device_put(data, NamedSharding(mesh, PartitionSpec("rows")))
        with jax.set_mesh(mesh):
            program = fit.lower(0.1, sharded).compile()
            np.testing.assert_allclose(program(0.1, sharded), expected, rtol=1e-10)
        text = program.as_text()
        assert f"f64[{ROWS // 4},7]" in text, kind
        assert not re.search(rf"all-gather|f64\[{ROWS}[,\]]", text), kind
