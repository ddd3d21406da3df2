"""`split` is `jnp.split` under every transform, and its offsets stay operands."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh, PartitionSpec

from jaxprox._jax.split import split

SIZES = 2, 0, 3, 2, 1
MESH = Mesh(np.array(jax.devices()[:1]), ("rows",))
ROWS = PartitionSpec("rows")
X = np.random.default_rng(0).normal(size=(8, 8))


def loss(cut):
    def f(x):
        a, _, b, c, _ = cut(x)  # an unused part has a symbolic zero for its cotangent
        return jnp.sum(jnp.sin(a * c)) * jnp.sum(b**3)

    return f


TRANSFORMS = {
    "value": lambda f: f(X[0]),
    "forward over reverse": lambda f: jax.hessian(f)(X[0]),
    "reverse over reverse": lambda f: jax.jacrev(jax.grad(f))(X[0]),
    "reverse over forward": lambda f: jax.jacrev(jax.jacfwd(f))(X[0]),
    "vmap over columns": lambda f: jax.vmap(jax.grad(f), in_axes=1)(X),
    "grad of vmap": lambda f: jax.grad(lambda x: jax.vmap(f)(x).sum())(X),
    "shard_map": lambda f: jax.shard_map(
        jax.vmap(jax.hessian(f)), mesh=MESH, in_specs=ROWS, out_specs=ROWS
    )(X),
}


@pytest.mark.parametrize("staged", [False, True])
@pytest.mark.parametrize("name", TRANSFORMS)
def test_it_agrees_with_jnp_split(name, staged):
    run = lambda cut: TRANSFORMS[name](loss(cut))
    ours = lambda: run(lambda x: split(x, SIZES))
    expected = jax.jit(lambda: run(lambda x: jnp.split(x, np.cumsum(SIZES)[:-1])))()
    chex.assert_trees_all_close((jax.jit(ours) if staged else ours)(), expected, rtol=1e-12)


def test_the_compiler_keeps_the_offsets_as_operands():
    program = jax.jit(lambda x: [jnp.sin(v) for v in split(x, [2] * 4)]).lower(X[0]).compile()
    assert program.as_text().count(" dynamic-slice(") == 4
