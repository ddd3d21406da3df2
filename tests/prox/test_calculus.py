"""Closed-form sums, and the rules that make one operator from another."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxprox import projections as sets
from jaxprox import prox
from jaxprox.core.algebra import Sum
from jaxprox.core.dual_ascent import prox_by_splitting
from jaxprox.core.operator import is_whole
from jaxprox.diagnostics._check_prox import check_prox
from tests.catalogue import GRAM, LABELS, ROW, WEIGHTS

X = np.array([1.9, -0.4, 0.1, 2.7, -1.6, 0.8])


@pytest.mark.parametrize(
    "parts",
    [
        [prox.l1(WEIGHTS), prox.group_lasso(0.3, LABELS), prox.squared_l2(0.5), prox.linear(ROW)],
        [2 * prox.elastic_net(0.1, 0.2), 0.5 * prox.l2(0.6), prox.squared_l2(0.1)],
        [prox.l1(0.2), prox.total_variation(0.3), prox.squared_l2(0.5), prox.linear(ROW)],
        [2 * prox.elastic_net(0.1, 0.2), prox.total_variation(0.3), sets.box(-0.2, 1)],
    ],
)
def test_closed_sums_are_found_in_any_order(parts):
    expected = Sum(tuple(parts))(X, 0.8)
    sums = [sum(order) for order in itertools.permutations(parts)]
    assert all(is_whole(g, X) for g in sums)
    for g in sums[::5]:
        np.testing.assert_allclose(g(X, 0.8), expected, atol=1e-9)


@pytest.mark.parametrize(
    "g",
    [
        prox.l1(WEIGHTS) + prox.total_variation(),
        prox.elastic_net(0.1, WEIGHTS) + prox.group_lasso(),
        prox.elastic_net(0.1, WEIGHTS) + prox.total_variation(),
        prox.l1() + prox.total_variation() + sets.box(0, WEIGHTS),
    ],
)
def test_other_sums_are_split(g):
    assert not is_whole(g, X)


@pytest.mark.parametrize(
    "g",
    [
        prox.total_variation(0.3) + prox.l1(0.2),
        prox.along_axis(prox.compose(prox.l1(0.3), jnp.diff, 0.1) + prox.linf(0.2), 0),
        prox.affine(prox.total_variation(0.3) + prox.linf(0.2), -2.0, 0.4),
    ],
)
def test_terms_add_up_to_the_operator(g):
    x = jnp.asarray(X.reshape(3, 2))
    assert not is_whole(g, x)
    np.testing.assert_allclose(jax.jit(prox_by_splitting)(g, x, jnp.ones(())), g(x), atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("g", "dual"),
    [
        (prox.l1(WEIGHTS), sets.box(-WEIGHTS, WEIGHTS)),
        (prox.linf(1.3), sets.l1_ball(1.3)),
        (prox.pinball(2.0, 0.3), sets.box(-1.4, 0.6)),
        (prox.huber(2.0, 0.3), prox.squared_l2(0.5) + sets.box(-0.6, 0.6)),
        (prox.quadratic(GRAM), prox.quadratic(np.linalg.inv(GRAM))),
        (sets.l2_ball(0.7), prox.l2(0.7)),
        (sets.non_negative(), sets.box(upper=0)),
    ],
)
def test_conjugates_match_known_ones(g, dual):
    check_prox(g, X, conjugate=dual, derivatives=False, samples=2)
    star = prox.conjugate(g)
    np.testing.assert_allclose(star(X, 0.7), dual(X, 0.7), atol=1e-12)
    value = jax.jit(lambda y: star.value(y))
    for y in (X, 0 * X, np.asarray(dual(X)), 1e-9 * X, 1e9 * X):
        np.testing.assert_allclose(value(y), dual.value(y), rtol=1e-8, atol=1e-30)
    np.testing.assert_allclose(prox.conjugate(star)(X), g(X))


def test_of_norm_at_zero():
    jacobian = jax.jacrev(prox.of_norm(prox.squared_l2(3.0)))(np.zeros(2))
    np.testing.assert_allclose(jacobian, np.eye(2) / 4)
    assert np.linalg.norm(prox.of_norm(sets.box(1, 2))(np.zeros(2))) == 1


def test_spectral_never_passes_off_reordered_values():
    x = np.diag([3.0, 2.5])
    np.testing.assert_allclose(prox.spectral(prox.l1([1.0, 2.0]))(x), np.diag([2, 0.5]))
    assert np.isnan(prox.spectral(prox.l1([2.0, 1.0]))(x)).all()


def test_matrix_penalties_add_up_over_leaves_and_stacks():
    g, x = prox.nuclear({"a": 1.0, "b": 0.0}), {"a": np.ones((3, 2, 2)), "b": np.eye(2)}
    np.testing.assert_allclose(g(x)["a"], 0.5)
    np.testing.assert_allclose(g(x)["b"], np.eye(2))
    np.testing.assert_allclose(g.value(x), 6)


def test_a_shifted_kink_survives_rounding():
    g = prox.affine(prox.l0(1e8), ROW, WEIGHTS)
    assert g.value(g(X)) == 0


def test_quadratic_is_factorised_once():
    program = str(jax.make_jaxpr(lambda g, step: g(X, step))(prox.quadratic(GRAM), 0.5))
    assert "dot_general" in program and "eigh" not in program
