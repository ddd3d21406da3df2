import itertools

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxprox import projections as P
from jaxprox import prox
from tests.projections.checks import by_cvxpy, check_derivatives, projector

X = np.array([0.4, -1.7, 2.2, 0.9, -0.3])
A = np.array([1.0, -2.0, 0.5, 0.0, 3.0])
CENTER = np.array([0.5, 0.1, -0.2, 0.3, 0.0])
BOUNDS = (np.array([-1.0, -np.inf, 0.0, 0.2, -2.0]), np.array([1.0, 0.5, 1.5, 0.6, np.inf]))


def in_box(z, lower, upper):
    return [z >= np.maximum(lower, -99), z <= np.minimum(upper, 99)]


# name: (parameters at the scale s, constraints at the scale 1)
SETS = {
    "l1_ball": (lambda s: (s, s * CENTER), lambda z: [cp.norm1(z - CENTER) <= 1]),
    "l2_ball": (lambda s: (s, s * CENTER), lambda z: [cp.norm2(z - CENTER) <= 1]),
    "linf_ball": (lambda s: (s, s * CENTER), lambda z: [cp.norm_inf(z - CENTER) <= 1]),
    "simplex": (lambda s: (2 * s,), lambda z: [z >= 0, sum(z) == 2]),
    "hyperplane": (lambda s: (s * A, s * s), lambda z: [A @ z == 1]),
    "halfspace": (lambda s: (A / s, 1.0), lambda z: [A @ z <= 1]),
    "box_hyperplane": (
        lambda s: (s * BOUNDS[0], s * BOUNDS[1], s * A, s * s),
        lambda z: [*in_box(z, *BOUNDS), A @ z == 1],
    ),
    "box_halfspace": (
        lambda s: (s * BOUNDS[0], s * BOUNDS[1], A / s, 1.0),
        lambda z: [*in_box(z, *BOUNDS), A @ z <= 1],
    ),
    "second_order_cone": (lambda s: (), lambda z: [cp.norm2(z[1:]) <= z[0]]),
    "isotonic": (lambda s: (), lambda z: [cp.diff(z) >= 0]),
}


@pytest.mark.parametrize("name", SETS)
def test_against_cvxpy_at_every_scale(name):
    dtype = np.float32  # whose range the scales strain
    parameters, constraints = SETS[name]
    project = projector(getattr(P, name))
    at = lambda x, s: project(*(np.asarray(v, dtype) for v in (x, *parameters(s))))
    for x in (X, -X, X / 10 + CENTER):
        expected = by_cvxpy(x, constraints)
        for s in (1.0, 1e-12, 1e12):
            z, inside = at(s * x, s)
            assert inside and z.dtype == dtype
            np.testing.assert_allclose(z / s, expected, atol=5e-6)
    for x in (1e12 * X, 1e12 * A, 1e20 * A, 0 * X):
        assert at(x, 1.0)[1]
    z, inside = at(np.r_[X[:4], np.nan], 1.0)
    assert np.isnan(z[4]) and not inside


@pytest.mark.parametrize("name", SETS)
def test_derivatives(name):
    check_derivatives(getattr(P, name), X, *SETS[name][0](1.0), second=name == "box_hyperplane")


@pytest.mark.parametrize("name", SETS)
def test_far_and_infinite_points_are_outside(name):
    C = getattr(P, name)(*SETS[name][0](1.0))
    assert not C.contains(X) and not C.contains(np.r_[np.inf, X[1:]])


@pytest.mark.parametrize(
    "factory", [P.hyperplane, P.halfspace, lambda a, b: P.box_hyperplane(-1.0, 1.0, a, b)]
)
def test_projection_that_cancels_to_zero(rng, factory):
    project = projector(factory)
    for _ in range(30):
        a = rng.normal(size=3)
        z, inside = project(rng.uniform(0, 9) * a, a, 0.0)
        assert inside and abs(z).max() < 1e-14


def test_box_hyperplane_on_hard_input(rng):
    project = projector(P.box_hyperplane)
    for _ in range(300):
        a = rng.choice([-1, 0, 1, 1], 8) * 10 ** rng.uniform(-rng.choice([0, 6]), 0, 8)
        lower = rng.integers(-2, 1, 8) * 1.0
        upper = lower + rng.integers(0, 3, 8)
        expected = np.clip(rng.normal(size=8) * rng.choice([1, 50]), lower, upper)
        outward = (expected == upper) * 1.0 - (expected == lower)
        x = expected + (rng.normal() * a + outward * rng.random(8)) * rng.choice([1, 1e6])
        z, inside = project(x, lower, upper, a, a @ expected)
        assert inside
        np.testing.assert_allclose(z, expected, atol=1e-8)


def test_long_box_hyperplane_is_the_simplex(rng):
    dtype = np.float32
    x = rng.normal(size=40_000).astype(dtype)
    for total in (1.0, 1e4):
        z = P.box_hyperplane(0.0, None, 1.0, total)(x)
        np.testing.assert_allclose(z, P.simplex(total)(x), atol=20 * np.finfo(dtype).eps)


def test_box_hyperplane_flags_each_empty_set_of_a_batch():
    project = lambda b: (P.box(0.0, 1.0) + P.hyperplane(1.0, b))(jnp.array([2.0, 0.5]))
    z = jax.jit(jax.vmap(project))(jnp.array([1.0, 2.0, 2.001, -1.0]))
    np.testing.assert_allclose(z, [[1, 0], [1, 1], [np.nan] * 2, [np.nan] * 2])


@pytest.mark.parametrize(
    ("C", "x", "expected"),
    [
        (lambda: P.halfspace(1.0, 1.0) + P.box(0, 1), [2.0, 0.5], [1, 0]),
        (lambda: P.non_negative() + P.linf_ball() + P.halfspace(1.0, 1.0), [2.0, 0.5], [1, 0]),
        (lambda: P.simplex() + P.box(None, 0.6), [2.0, 0.5], [0.6, 0.4]),
        (lambda: P.isotonic() + P.box(0, 1), [3.0, -2.0], [0.5, 0.5]),
        (lambda: P.box(0, 1) + P.hyperplane([1.0, 1.0], 5.0), [2.0, 0.5], [np.nan] * 2),
        (lambda: P.simplex() + P.box(None, -1.0), [2.0, 0.5], [np.nan] * 2),
        (lambda: P.box(0, 1) + P.box(2, 3), [2.0, 0.5], [np.nan] * 2),
        (lambda: prox.l1([1.0, np.inf]) + P.box(1, 2), [2.0, 0.5], [np.nan] * 2),
    ],
)
def test_sums_with_an_exact_rule(C, x, expected):
    assert len(C()._terms(jnp.array(x))) == 1
    np.testing.assert_allclose(C()(x), expected, atol=1e-15)


def test_pytree_is_one_vector():
    x = {"b": 0.5, "w": [2.0, 0.0]}
    z = P.box_hyperplane(0.0, {"b": 1.0, "w": [0.75, 1.0]}, {"b": 1.0, "w": 1.0}, 1.0)(x)
    np.testing.assert_allclose(np.r_[z["b"], z["w"]], [0.25, 0.75, 0])
    z = P.hyperplane({"b": 2.0, "w": 1.0}, 0.0)(x)
    np.testing.assert_allclose(np.r_[z["b"], z["w"]], [-0.5, 1.5, -0.5])


@pytest.mark.parametrize(
    ("C", "expected"),
    [
        (lambda: P.l1_ball(1.0), [0.6 + 0.8j, 0]),
        (lambda: P.linf_ball(1.0), [0.6 + 0.8j, 0.5j]),
        (lambda: P.linf_ball(1.0, 3 + 0j), [3 + 1j, 3 + (0.5j - 3) / abs(0.5j - 3)]),
        (lambda: P.halfspace([1j, 0], 0.0), [3, 0.5j]),
        (lambda: P.sparse(1), [3 + 4j, 0]),
    ],
)
def test_complex_input(C, expected):
    np.testing.assert_allclose(C()([3 + 4j, 0.5j]), expected, atol=1e-15)


@pytest.mark.parametrize("ball", [P.l1_ball, P.l2_ball, P.linf_ball])
def test_extreme_radii(ball):
    np.testing.assert_array_equal(ball(0.0)(X), 0)
    np.testing.assert_array_equal(ball(np.inf)(X), X)
    np.testing.assert_array_equal(jax.jacrev(ball(1.0))(0 * X), np.eye(5))


def test_sphere():
    C = P.l2_sphere(2.0, 1.0)
    np.testing.assert_allclose(C([1.3, 1.4]), [2.2, 2.6])
    assert C.contains(C([1.0, 1.0])) and not C.contains([1.3, 1.4])
    check_derivatives(P.l2_sphere, X, 2.0, CENTER)


@pytest.mark.parametrize("k", [0, 2, 7])
def test_sparse_against_brute_force(rng, k):
    for x in (X, 1e-200 * X, 0 * X, *rng.integers(-2, 3, (10, 5)) * 1.0):
        supports = itertools.combinations(range(5), min(k, 5))
        best = list(max(supports, key=lambda s: abs(x[list(s)]).sum()))
        np.testing.assert_array_equal(P.sparse(k)(x), np.where(np.isin(range(5), best), x, 0))
    assert P.sparse(k).contains(X) == (k >= 5)
    assert np.isnan(P.sparse(k)(np.r_[X[:4], np.nan])).all()


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: P.l1_ball(-1.0), "`radius` must be non-negative"),
        (lambda: P.l2_sphere(np.inf), "`radius` must be finite"),
        (lambda: P.simplex(-1.0), "`total` must be non-negative"),
        (lambda: P.sparse(1.5), "`k` must be an integer"),
        (lambda: P.box({"w": [0.0, 2.0]}, 1.0), "2.0 > 1.0"),
        (lambda: P.hyperplane([0.0, 0.0], 1.0), "empty"),
        (lambda: P.halfspace(0.0, -1.0), "empty"),
        (lambda: P.hyperplane([1.0, 1.0], 1.0)(X), "`a` must be a scalar or match x"),
        (lambda: P.box_hyperplane(0.0, 1.0, [1.0, 1.0], 2.5), "empty"),
        (lambda: P.box_halfspace(0.0, 1.0, 1.0, -1.0), "empty"),
        (lambda: P.box_halfspace([0.0] * 3, 1.0, [1.0, 1.0], 1.0), "`a` must match"),
    ],
)
def test_bad_parameters(build, message):
    with pytest.raises(ValueError, match=message):
        build()
