"""An `x` of many leaves is one vector inside a solve, and nothing of that shows."""

import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxprox import Problem, minimize, prox, solvers

RNG = np.random.default_rng(0)
TARGETS = {f"w{i}": RNG.normal(size=(i % 3 + 1,) * (i % 3)) for i in range(9)}
ZEROS = jax.tree.map(np.zeros_like, TARGETS)


def loss(x, targets=TARGETS):
    return sum(jnp.sum((x[name] - t) ** 2) for name, t in targets.items()) / 2


assert_trees_close = functools.partial(chex.assert_trees_all_close, rtol=1e-7, atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("free", [(), ("w1", "w2")])
def test_the_answer_its_multipliers_and_its_derivative_have_the_leaves(free):
    def solve(weight):
        by_leaf = {name: None if name in free else prox.l1(weight) for name in TARGETS}
        result = minimize(loss, ZEROS, prox=prox.tree(by_leaf) if free else prox.l1(weight))
        return result.x, result

    slopes, result = jax.jacfwd(solve, has_aux=True)(0.5)
    forces = {name: np.clip(t, -0.5, 0.5) * (name not in free) for name, t in TARGETS.items()}
    assert_trees_close(result.x, jax.tree.map(np.subtract, TARGETS, forces))
    assert_trees_close(result.multipliers, (forces,))
    assert_trees_close(slopes, jax.tree.map(lambda f: -np.sign(f) * (abs(f) == 0.5), forces))


@pytest.mark.slow
def test_its_state_goes_on_in_another_solve_or_by_hand():
    solver = solvers.fista(0.3)
    solve = lambda count, **options: minimize(
        loss, ZEROS, solver=solver, tol=0, max_steps=count, history=lambda x: x["w0"], **options
    )
    first, whole = solve(3), solve(4)
    assert_allclose(whole.history.extra[3], first.x["w0"])
    assert_trees_close(solve(1, state=first.state).x, whole.x)
    assert_trees_close(solver.step(Problem(loss), first.state).x, whole.x)


def test_the_solver_adds_few_operations_for_each_leaf():
    def size(count, transform):
        x0 = [np.ones(40)] * count
        f = lambda x: sum(jnp.sum(jnp.cosh(v)) for v in x)
        return jax.jit(transform(f)).lower(x0).as_text().count("stablehlo.")

    growth = lambda transform: size(20, transform) - size(10, transform)
    solve = lambda f: lambda x: minimize(f, x, prox=prox.l1(0.1), solver=solvers.fista()).x
    # Three gradients and three products with the Hessian, each with its slices.
    assert growth(solve) <= 6 * 2 * growth(jax.value_and_grad)
