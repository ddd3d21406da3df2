"""Each test fails if JAX changes something that `jaxprox._jax` relies on, or its fallback does."""

import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose, assert_array_equal

from jaxprox import losses, minimize, prox
from jaxprox._jax import batching, jaxpr, tracers
from jaxprox._jax.closure import lift
from jaxprox.solvers._fista import FistaState
from jaxprox.solvers._working_set.solver import WorkingSetState
from tests.problems import regression, squares


def test_a_tracer_shows_the_size_of_its_batch():
    seen = []
    look = lambda v: seen.append((tracers.is_traced(v), tracers.batch_size({"a": v})))
    look(jnp.ones(3))
    jax.jit(look)(jnp.ones(3))
    jax.vmap(look, in_axes=1)(jnp.ones((3, 7)))
    assert seen == [(False, 0), (True, 0), (True, 7)]


def test_only_a_large_batch_on_one_matrix_leaves_the_working_set():
    A, _ = regression(8, 20)

    def state(size):
        solve = lambda b: minimize(losses.least_squares(A, b), np.zeros(20), prox=prox.l1(1.0))
        return jax.eval_shape(jax.vmap(solve), np.ones((size, 8))).state

    assert isinstance(state(4), WorkingSetState) and isinstance(state(128), FistaState)


def test_a_reduction_across_nested_batches_is_not_batched():
    largest = lambda v: batching.across_batch(jnp.max, v)
    assert jax.vmap(jax.vmap(largest, out_axes=None), out_axes=None)(jnp.eye(3) * 2) == 2


def test_batched_loops_keep_each_problems_own_count():
    count = lambda n: batching.thinning_while(lambda k: k < n, lambda k: k + 1, 0 * n)
    limits = np.r_[np.full(125, 3), 50, 0, 7, 90]
    assert_array_equal(jax.vmap(count)(limits), limits)
    one_by_one = jax.vmap(batching.sequential_map(count))
    assert_array_equal(one_by_one(limits), limits)
    assert "scan" in str(jax.make_jaxpr(one_by_one)(limits))


def test_lifting_finds_closed_over_tracers_with_and_without_a_jaxpr_evaluator(monkeypatch):
    def doubled(weight):
        pure, constants = lift(lambda x: weight * x, jnp.ones(2))
        return pure([2 * c for c in constants], jnp.ones(2)).sum()

    assert jax.value_and_grad(doubled)(3.0) == (12, 4)
    monkeypatch.delattr(jax.core, "eval_jaxpr")
    assert jax.value_and_grad(doubled)(3.0) == (12, 4)


def test_a_jaxpr_is_read_and_one_that_cannot_be_is_solved_all_the_same(monkeypatch):
    A, b = regression(64, 1024)
    found = jaxpr.as_row_sum(lambda x: squares(x, A, b), jnp.zeros(1024), 1)
    assert_array_equal(found.A, A)
    assert_allclose(found.tail(found.image, found.constants), b @ b / 2)

    def solve():
        jax.clear_caches()
        return minimize(lambda x: squares(x, A, b), np.zeros(1024), prox=prox.l1(20.0))

    recognised = solve()
    monkeypatch.setattr(jaxpr, "needed", lambda eqns, outputs: [object()])
    plain = solve()
    assert isinstance(recognised.state, WorkingSetState)
    assert not isinstance(plain.state, WorkingSetState)
    assert_allclose(plain.x, recognised.x, atol=1e-6)
