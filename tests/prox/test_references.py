"""Penalties against CVXPY, a brute-force search, and answers worked out by hand."""

import cvxpy as cp
import jax
import numpy as np
import pytest

from jaxprox import projections as sets
from jaxprox import prox
from tests.catalogue import GRAM, LABELS, OFFSET, ORTHONORMAL, PENALTIES, ROW, WEIGHTS, WIDE

W = WEIGHTS
GROUPS = [np.flatnonzero(np.equal(LABELS, label)) for label in sorted(set(LABELS))]


def huber(z, delta):
    return cp.huber(z, delta) / 2


def group_norms(z):
    return cp.hstack([cp.norm(z[group]) for group in GROUPS])


def variation(z, axis=0):
    return cp.sum(cp.abs(cp.diff(z, axis=axis)))


# Each gives the penalty of the catalogue's case, and then its constraints.
FORMULAS = {
    "linear": lambda z: [ROW @ z],
    "quadratic": lambda z: [cp.quad_form(z, GRAM) / 2 + ROW @ z],
    "l1": lambda z: [W @ cp.abs(z)],
    "l2": lambda z: [0.8 * cp.norm(z)],
    "linf": lambda z: [1.3 * cp.norm_inf(z)],
    "squared_l2": lambda z: [W @ z**2 / 2],
    "elastic_net": lambda z: [0.4 * cp.norm1(z) + 0.35 * cp.sum_squares(z)],
    "group_lasso": lambda z: [OFFSET @ group_norms(z)],
    "group_lasso:axis": lambda z: [OFFSET @ cp.norm(z, axis=1)],
    "slope": lambda z: [cp.dotsort(cp.abs(z), W)],
    "total_variation": lambda z: [W[:5] @ cp.abs(cp.diff(z))],
    "total_variation:image": lambda z: [0.2 * (variation(z, 0) + variation(z, 1))],
    "nuclear": lambda z: [0.7 * cp.normNuc(z)],
    "neg_log_det": lambda z: [-0.7 * cp.log_det(z), z == z.T],
    "huber": lambda z: [W @ huber(z, 0.6)],
    "hinge": lambda z: [W @ cp.pos(1 - z)],
    "pinball": lambda z: [W @ cp.maximum(0.3 * z, -0.7 * z)],
    "log_barrier": lambda z: [-W @ cp.log(z)],
    "neg_entropy": lambda z: [-W @ cp.entr(z)],
    "cubic": lambda z: [W @ cp.pos(z) ** 3, z >= 0],
    "along_axis": lambda z: [0.8 * cp.sum(cp.max(cp.abs(z), axis=0))],
    "affine": lambda z: [0.8 * cp.sum(cp.pos(1 - cp.multiply(ROW, z) - W))],
    "perspective": lambda z: [1.7 * 0.8 * cp.sum(huber(z / 1.7, 0.6))],
    "compose": lambda z: [0.4 * cp.norm1(WIDE @ z + OFFSET)],
    "compose:tight": lambda z: [0.4 * cp.norm1(ORTHONORMAL @ z)],
    "of_norm": lambda z: [0.8 * huber(cp.norm(z), 1.2)],
    "spectral": lambda z: [0.8 * cp.sigma_max(z)],
    "conjugate": lambda z: [cp.sum_squares(z) / 1.6, cp.abs(z) <= 0.8 * 0.9],
    "conjugate:l1": lambda z: [cp.Constant(0), cp.abs(z) <= W],
    "conjugate:norm": lambda z: [cp.Constant(0), cp.norm(z) <= 1.1],
    "conjugate:set": lambda z: [cp.sum(cp.maximum(-0.5 * z, cp.multiply(W, z)))],
    "distance": lambda z: [cp.pos(cp.norm(z) - 1.2)],
    "sum:sparse_group": lambda z: [
        W @ cp.abs(z) + 0.15 * cp.sum_squares(z) + 0.3 * cp.sum(group_norms(z))
    ],
    "sum:fused": lambda z: [0.2 * cp.norm1(z) + 0.3 * variation(z)],
    "sum:clipped": lambda z: [0.4 * cp.sum(cp.pos(z) ** 3), z >= 0.1, z <= 0.9],
    "sum:split": lambda z: [0.4 * cp.norm(z) + W @ z**2 / 2],
}


@pytest.mark.slow
@pytest.mark.parametrize("name", FORMULAS)
def test_convex_penalties_match_cvxpy(name, rng):
    case = PENALTIES[name]
    g, z = case.build(), cp.Variable(case.shape)
    penalty, *constraints = FORMULAS[name](z)
    for step in (0.3, 1.0, 4.0):
        x = 1.5 * rng.normal(size=case.shape)
        problem = cp.Problem(cp.Minimize(step * penalty + cp.sum_squares(z - x) / 2), constraints)
        problem.solve(cp.CLARABEL)
        ours = np.asarray(g(x, step))
        # A duality gap of 1e-8 fixes the minimiser to about its square root.
        np.testing.assert_allclose(ours, z.value, atol=3e-4)
        z.value = ours
        assert problem.objective.value <= problem.value + 1e-6
        np.testing.assert_allclose(g.value(ours), penalty.value, atol=1e-9)


def scad(a, w=0.8, gamma=3.7):
    middle = (2 * gamma * w * a - a**2 - w**2) / (2 * (gamma - 1))
    return np.select([a <= w, a <= gamma * w], [w * a, middle], (gamma + 1) * w**2 / 2)


@pytest.mark.parametrize(
    ("g", "penalty"),
    [
        (prox.l0(0.8), lambda a: 0.8 * (a > 0)),
        (prox.l_half(0.8), lambda a: 0.8 * np.sqrt(a)),
        (prox.mcp(0.8, 3.0), lambda a: np.where(a < 2.4, 0.8 * a - a**2 / 6, 0.96)),
        (prox.scad(0.8, 3.7), scad),
        (prox.log_sum(0.8, 0.5), lambda a: 0.8 * np.log1p(a / 0.5)),
        (prox.log_sum(0.8, 2.0), lambda a: 0.8 * np.log1p(a / 2.0)),
        (2 * prox.scad(0.8) + prox.squared_l2(0.3), lambda a: 2 * scad(a) + 0.15 * a**2),
    ],
)
def test_non_convex_penalties_reach_the_global_minimum(g, penalty):
    x, grid = np.linspace(-7, 7, 281), np.arange(-1400, 1401) / 200
    for step in (0.05, 1.0, 2.7, 3.0, 3.5, 4.7, 9.0):
        cost = lambda z, x, step=step: step * penalty(np.abs(z)) + (z - x) ** 2 / 2
        z = np.asarray(g(x, step))
        assert np.all(cost(z, x) <= cost(grid, x[:, None]).min(axis=1) + 1e-12)
    np.testing.assert_allclose(g.value(x), penalty(np.abs(x)).sum(), rtol=1e-12)


@pytest.mark.parametrize(
    ("g", "x", "expected"),
    [
        (sets.l2_ball(), [0.3, 0.4], [0.3, 0.4]),
        (sets.l1_ball(0.0), [1.0, -2.0], [0, 0]),
        (jax.vmap(sets.simplex()), np.array([[2.0, 0], [0, 0]]), [[1, 0], [0.5, 0.5]]),
        (prox.l0(0.5), [0.8, 1.2], [0, 1.2]),
        (lambda x: prox.scad(1, 3.7)(x, 3), [3.5, 3.9], [0.5, 3.9]),
        (prox.huber(1, 1), [3, 1], [2, 0.5]),
        (prox.total_variation(1), [0, 0, 4, 4], [0.5, 0.5, 3.5, 3.5]),
        (prox.slope([2, 1]), [3, 2.8], [1.4, 1.4]),
        (prox.squared_l2([0, 1]), [2, 2], [2, 1]),
        (sets.psd_cone(), [[1, 2], [2, 1]], np.full((2, 2), 1.5)),
        (sets.psd_cone(), np.zeros((2, 2)), np.zeros((2, 2))),
        (prox.nuclear(1), np.zeros((2, 2)), np.zeros((2, 2))),
    ],
)
def test_known_answers(g, x, expected):
    np.testing.assert_allclose(g(x), expected, rtol=1e-14)


def test_a_box_clips_every_leaf():
    z = sets.box(0, 1)({"w": [2, -1], "b": 5})
    assert z["w"].tolist() == [1, 0] and z["b"] == 1


def test_sums_are_not_one_prox_after_the_other():
    both = sets.box(0, 1) + sets.halfspace([1, 1], 1)
    np.testing.assert_allclose(both([2, 0.5]), [1, 0], atol=1e-9)
    np.testing.assert_allclose((prox.l1([1, 0]) + prox.total_variation(1))([1, 1]), 0.5, atol=1e-9)
    ridged = prox.l2(1) + prox.squared_l2([0, 3])
    np.testing.assert_allclose(ridged([3, 3]), [2.050, 0.672], atol=5e-4)
    with pytest.raises(ValueError, match="not convex"):
        prox.l0(0.5) + sets.box(0, 0.3)


@pytest.mark.slow
def test_known_jacobians():
    zero = np.zeros(2)
    for jacobian in (jax.jacfwd, jax.jacrev):
        np.testing.assert_array_equal(jacobian(prox.group_lasso(1.0))(zero), np.zeros((2, 2)))
        np.testing.assert_array_equal(jacobian(sets.l2_ball())(zero), np.eye(2))
    way = np.array([[0.0, 1.0], [0.0, 0.0]])
    change = jax.jvp(prox.nuclear(1.0), (2 * np.eye(2),), (way,))[1]
    np.testing.assert_allclose(change, [[0, 0.75], [0.25, 0]], atol=1e-14)
