"""`Σ exp(x + s + dᵢ) − x` is least at `x = −s − logsumexp(d)`. Here `d` is split over devices."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec
from numpy.testing import assert_allclose
from scipy.special import logsumexp, softmax

from jaxprox import minimize

D, ROWS, SHARED = np.linspace(-3, 0.5, 8) ** 3 / 9, PartitionSpec("rows"), PartitionSpec()


def _solve(exp, s, d, total=lambda v: v):
    return minimize(lambda x, s, d: total(jnp.sum(exp(x + s + d))) - x, 0.0, args=(s, d)).x


def _check(solve, d, problems):
    """The sum of the solutions, and its gradient."""
    x, (by_s, by_d) = jax.jit(jax.value_and_grad(lambda *v: solve(*v).sum(), (0, 1)))(0.5, d)
    parts = D.reshape(problems, -1)
    assert_allclose([x, by_s], [np.sum(-0.5 - logsumexp(parts, 1)), -problems], rtol=1e-7)
    assert_allclose(by_d, -softmax(parts, 1).ravel(), rtol=1e-7)


def sharded(exp, mesh):
    _check(lambda s, d: _solve(exp, s, d), jax.device_put(D, NamedSharding(mesh, ROWS)), 1)


def closed_over(exp, mesh):
    solve = lambda s, d: minimize(lambda x: jnp.sum(exp(x + s + d)) - x, 0.0).x
    _check(solve, jax.device_put(D, NamedSharding(mesh, ROWS)), 1)


def apart(exp, mesh):
    """A problem for each device. It closes over `s`, which they share."""
    solve = lambda s, d: _solve(lambda v: exp(v + s), 0.0, d)[None]
    _check(jax.shard_map(solve, mesh=mesh, in_specs=(SHARED, ROWS), out_specs=ROWS), D, mesh.size)


def _summed(exp, mesh):
    solve = lambda s, d: _solve(exp, s, d, lambda v: jax.lax.psum(v, "rows"))
    return jax.shard_map(solve, mesh=mesh, in_specs=(SHARED, ROWS), out_specs=SHARED)


def together(exp, mesh):
    """One problem, whose loss is summed over the devices."""
    _check(_summed(exp, mesh), D, 1)


def together_twice(mesh):
    hessian, p = jax.jit(jax.hessian(_summed(jnp.exp, mesh), 1))(0.5, D), softmax(D)
    assert_allclose(hessian, np.outer(p, p) - np.diag(p), atol=1e-9)
