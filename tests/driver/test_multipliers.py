"""`result.multipliers`, against the dual variables of an independent solver."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxprox import losses, minimize, prox, solvers
from jaxprox import projections as sets
from jaxprox.driver.multipliers import from_gradient

RNG = np.random.default_rng(3)
TARGET, D = np.array([3.0, -2.0, 0.2, 1.5, -0.7, 2.4]), np.diff(np.eye(6), axis=0)
A, G, H = (RNG.normal(size=(m, 6)) * RNG.uniform(0.1, 30, (m, 1)) for m in (2, 4, 3))
LOSS, EYE = losses.quadratic(np.eye(6), -TARGET), np.eye(6)

# Each term as an operator, and as a matrix with a penalty and constraints on its image `z`.
TERMS = {
    "l1": (prox.l1(0.4), EYE, lambda z: [0.4 * cp.norm1(z)]),
    "l2": (prox.l2(0.5), EYE, lambda z: [0.5 * cp.norm2(z)]),
    "ridge": (prox.squared_l2(0.3), EYE, lambda z: [0.15 * cp.sum_squares(z)]),
    "net": (prox.elastic_net(0.4, 2.0), EYE, lambda z: [0.4 * cp.norm1(z) + cp.sum_squares(z)]),
    "linear": (prox.linear(0.1), EYE, lambda z: [0.1 * cp.sum(z)]),
    "variation": (prox.total_variation(0.2), EYE, lambda z: [0.2 * cp.norm1(D @ z)]),
    "floor": (sets.box(-0.5), EYE, lambda z: [0, z >= -0.5]),
    "cap": (sets.box(None, 0.9), EYE, lambda z: [0, z <= 0.9]),
    "simplex": (sets.simplex(2.0), EYE, lambda z: [0, z >= 0, cp.sum(z) == 2]),
    "plane": (sets.hyperplane(A[0], 1.0), A[0], lambda z: [0, z == 1]),
    "half": (sets.halfspace(9 * TARGET, 30.0), 9 * TARGET, lambda z: [0, z <= 30]),
    "affine": (sets.affine_set(A, [1.0, -1.0]), A, lambda z: [0, z == [1, -1]]),
    "G": (sets.polyhedron(G, 1.0), G, lambda z: [0, z <= 1]),
    "H": (sets.polyhedron(H, 0.5), H, lambda z: [0, z <= 0.5]),
    "fused": (prox.compose(prox.l1(0.23), D, 0.1), D, lambda z: [0.23 * cp.norm1(z + 0.1)]),
    "rows": (prox.compose(sets.box(-2.0, 2.0), G), G, lambda z: [0, cp.abs(z) <= 2]),
    "turned": (prox.compose(prox.l1(0.2), 2 * EYE[::-1], tight=4.0), 2 * EYE[::-1], None),
}
TERMS["turned"] = (*TERMS["turned"][:2], lambda z: [0.2 * cp.norm1(z)])


def by_clarabel(names):
    x, cost, rules, links = cp.Variable(6), 0, [], []
    for _, matrix, term in map(TERMS.get, names):
        z = cp.Variable(matrix.shape[:-1])
        value, *own = term(z)
        cost, rules, links = cost + value, rules + own, [*links, matrix @ x == z]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - TARGET) / 2 + cost), rules + links)
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12, tol_feas=1e-12)
    return x.value, [link.dual_value for link in links]


def check(found, expected):
    for y, right in zip(found, expected, strict=True):
        assert np.shape(y) == np.shape(right)
        assert_allclose(y, right, atol=1e-5)


@pytest.mark.parametrize(
    "names",
    [
        "cap l1",
        "floor net cap",
        "l2 linear l1",
        "cap variation",
        "plane floor cap",
        "floor half ridge",
        "cap simplex",
        "affine",
        "H ridge G",
        "turned",
    ],
)
def test_a_closed_sum_is_shared_among_its_terms_in_the_order_written(names):
    g, expected = sum(TERMS[name][0] for name in names.split()), by_clarabel(names.split())[1]
    share = lambda g, x: from_gradient(g, g, x, x - TARGET)
    check(jax.jit(lambda g: share(g, g(TARGET)))(g), expected)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("names", "solver"),
    [
        ("G cap affine fused H linear", None),
        ("cap rows l1 plane", solvers.admm()),
        ("fused cap", solvers.fista()),
    ],
)
def test_from_each_kind_of_solver(names, solver):
    x, expected = by_clarabel(names.split())
    g = sum(TERMS[name][0] for name in names.split())
    result = minimize(LOSS, np.zeros(6), prox=g, solver=solver)
    assert_allclose(result.x, x, atol=1e-6)
    check(result.multipliers, expected)


def test_trees_that_are_added():
    first = prox.tree({"a": prox.l1(1.0), "b": None})
    g = first + prox.tree({"a": sets.box(-1.0, 1.0), "b": sets.simplex()})
    target = {"a": jnp.array([3.0, 0.5]), "b": jnp.array([2.0, 0.0])}
    slope = lambda x: jax.tree.map(jnp.subtract, x, target)
    one, other = jax.jit(lambda: from_gradient(g, g, g(target), slope(g(target))))()
    assert_allclose(
        [one["a"], one["b"], other["a"], other["b"]], [[1, 0.5], [0, 0], [1, 0], [1, 0]]
    )


@pytest.mark.slow
@pytest.mark.parametrize("solver", [solvers.proximal_gradient(), solvers.interior_point()])
def test_a_multiplier_is_the_price_of_its_bound_and_has_a_derivative(solver):
    def outputs(budget):
        g = sets.halfspace(3 * np.ones(6), budget) + sets.box(-9.0)
        result = minimize(LOSS, np.zeros(6), prox=g, solver=solver)
        return (jnp.stack([result.value, result.multipliers[0]]),) * 2

    slopes, (_, price) = jax.jit(jax.jacfwd(outputs, has_aux=True))(1.0)
    assert_allclose(price, (3 * TARGET.sum() - 1) / 54, rtol=1e-8)  # x = target − 3·price
    assert_allclose(slopes, [-price, -1 / 54], rtol=1e-7)
