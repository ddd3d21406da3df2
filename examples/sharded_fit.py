"""Sparse logistic regression with the rows of the data spread over four devices.

The devices here are four views of one CPU. Nothing in the solve changes: JAX's own sharding splits
each product with the data, and adds up the parts.
"""

import re

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from sklearn.datasets import load_digits

import jaxprox
from jaxprox import losses, prox

jax.config.update("jax_num_cpu_devices", 4)  # before the first array is made
jax.config.update("jax_enable_x64", True)

pixels, digits = load_digits(return_X_y=True)
data = pixels[:1796] / 16, digits[:1796] % 2  # odd or even; the rows must divide by 4


@jax.jit
def fit(X, y):
    return jaxprox.minimize(losses.logistic(X, y), jnp.zeros(64), prox=prox.l1(10.0))


mesh = Mesh(jax.devices("cpu"), ("rows",))
X, y = jax.device_put(data, NamedSharding(mesh, PartitionSpec("rows")))
program = fit.lower(X, y).compile()
spread, single = program(X, y), fit(*data)

print("rows on each device:", [len(shard.data) for shard in X.addressable_shards])
print("four devices:", spread)
print("one device:  ", single)
print(f"largest difference: {np.abs(np.asarray(spread.x) - np.asarray(single.x)).max():.1e}")
print("some device holds all the rows:", bool(re.search(r"[\[,]1796[,\]]", program.as_text())))
