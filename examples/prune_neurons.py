"""Remove whole hidden neurons with a group penalty, then cut them out of the network."""

import jax
import numpy as np
import optax
from sklearn.datasets import load_digits

import jaxprox
from jaxprox import mlp, optim, prox

pixels, digits = load_digits(return_X_y=True)
order = np.random.default_rng(0).permutation(len(digits))
X, y = pixels[order] / 16, digits[order]


def loss(params, x, labels):
    return optax.softmax_cross_entropy_with_integer_labels(mlp.apply(params, x), labels).mean()


# A neuron's incoming weights are a column of the first matrix, and its outgoing ones a row of the
# second. With only one of them penalised, the other would grow to make up for it.
incoming, outgoing = prox.group_lasso(0.01, axis=0), prox.group_lasso(0.01, axis=1)
penalty = prox.tree([{"w": incoming, "b": None}, {"w": outgoing, "b": None}])
result = jaxprox.train(
    loss,
    mlp.init(jax.random.key(0), [64, 64, 10]),
    (X[:1400], y[:1400]),
    key=jax.random.key(1),
    optimizer=optim.proximal_adam(optax.cosine_decay_schedule(0.02, 60 * 14), penalty),
    batch_size=100,
    epochs=60,
)

hidden, output = whole = jax.device_get(result.x)
used = output["w"].any(axis=1)
pruned = [
    {"w": hidden["w"][:, used], "b": hidden["b"][used]},
    {"w": output["w"][used], "b": output["b"]},
]

print("network   neurons   parameters   test accuracy")
for name, params in (("trained", whole), ("pruned", pruned)):
    guesses = np.argmax(jax.device_get(jax.jit(mlp.apply)(params, X[1400:])), axis=1)
    accuracy = np.mean(guesses == y[1400:])
    print(f"{name:7} {len(params[0]['b']):9} {optax.tree.size(params):12} {accuracy:15.1%}")
