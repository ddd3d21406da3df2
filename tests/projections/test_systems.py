import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

from jaxprox import projections as P
from tests.projections.checks import by_cvxpy, check_derivatives, projector


def hard_matrices(rng, m, n):
    """Plain, ill-conditioned, full of ties, in opposite pairs, nearly repeated, and of low rank."""
    A = rng.normal(size=(m, n))
    U, _, Vh = np.linalg.svd(A, full_matrices=False)
    half = A[: m // 2]
    near = half + 10 ** -rng.uniform(3, 16) * A[m // 2 :]
    ill = (U * np.logspace(0, -8, min(m, n))) @ Vh
    return A, ill, np.sign(A.round()), np.r_[half, -half], np.r_[half, near], A[:, :2] @ Vh[:2]


def test_affine_set_with_redundant_and_badly_scaled_rows(rng):
    B, x, point = rng.normal(size=(2, 4)), rng.normal(size=4), rng.normal(size=4)
    A = np.r_[B, [B[0] + B[1]], [np.zeros(4)]] * np.array([[1e-12], [1e12], [1], [1]])
    expected = x - np.linalg.pinv(B) @ B @ (x - point)
    np.testing.assert_allclose(P.affine_set(A, A @ point)(x), expected, atol=1e-14)
    np.testing.assert_allclose(P.affine_image(A.T, point)(x), x + point - expected, atol=1e-14)
    C = P.affine_set(A, 0.0)
    assert C.contains(C(B[0])) and not C.contains(x)


def test_complex_affine_sets(rng):
    A, x = rng.normal(size=(2, 4, 2)) @ [1, 1j], rng.normal(size=(4, 2)) @ [1, 1j]
    inverse = np.linalg.pinv(A)
    np.testing.assert_allclose(P.affine_set(A, 1j)(x), x - inverse @ (A @ x - 1j), atol=1e-14)
    np.testing.assert_allclose(P.affine_image(A.T, 0.0)(x), x @ inverse @ A, atol=1e-14)


def test_affine_derivatives_with_redundant_rows(rng):
    B, b, x = np.eye(2, 4), rng.normal(size=2), rng.normal(size=4)
    mix = rng.normal(size=(3, 2))
    check_derivatives(lambda B, b, M: P.affine_set(M @ B, M @ b), x, B, b, mix, second=True)
    check_derivatives(lambda B, b, M: P.affine_image((M @ B).T, b), x, B, x[::-1], mix)


def test_polyhedron_on_problems_built_from_their_answer(rng):
    project, m, n = projector(P.polyhedron), 12, 8
    for share, far, scale in itertools.product((0.2, 0.8), (1, 1e6), (1e-12, 1, 1e12)):
        for kind, A in enumerate(hard_matrices(rng, m, n)):
            expected, tight = rng.normal(size=n) * rng.integers(2), rng.random(m) < share
            b = A @ expected + ~tight * rng.random(m)
            x = expected + far * (tight * rng.random(m).round(1)) @ A
            rows = 10 ** rng.uniform(-10, 10, m)
            z, inside = project(scale * x, rows[:, None] * A, scale * rows * b)
            assert inside
            # Rounding moves the corner of two nearly parallel rows by up to √eps.
            tol = 1e-7 if kind in (1, 4) else 1e-12
            np.testing.assert_allclose(z / scale, expected, atol=tol * (1 + abs(x).max()))

    A, x = rng.normal(size=(m, n)), rng.normal(size=n)
    A[-1], b = -A[:3].sum(0), np.r_[np.ones(m - 1), -3 - 1e-6]
    assert np.isnan(project(x, A, b)[0]).all()
    assert np.isnan(project(np.nan * x, A, abs(b))[0]).all()


def test_polyhedron_against_cvxpy_in_float32(rng):
    A, b, x = rng.normal(size=(12, 6)), rng.random(12), 3 * rng.normal(size=6)
    A[abs(A) < 0.5], b[0] = 0, np.inf
    expected = by_cvxpy(x, lambda z: [A[1:] @ z <= b[1:]])
    with jax.enable_x64(False):
        z = P.polyhedron(scipy.sparse.csr_array(A), b)({"u": x[:2], "v": x[2:]})
    np.testing.assert_allclose(np.r_[z["u"], z["v"]], expected, atol=1e-5)


def test_large_sparse_polyhedron_is_split(rng):
    n = 2500
    x = np.arange(n) + rng.normal(size=n)
    C = P.polyhedron(scipy.sparse.eye(n - 1, n) - scipy.sparse.eye(n - 1, n, k=1), 0.0)
    assert C._terms(x)[0].g is not C
    np.testing.assert_allclose(C(x), P.isotonic()(x), atol=1e-6)


def test_polyhedron_derivatives(rng):
    A, b = rng.normal(size=(6, 4)), rng.random(6)
    check_derivatives(P.polyhedron, 3 * rng.normal(size=4), A, b)


def test_apex_of_a_pyramid_does_not_move():
    A = np.array([[1, 0, 1], [-1, 0, 1], [0, 1, 1], [0, -1, 1]])
    C = P.polyhedron(A[:2], 1.0) + P.polyhedron(A[2:], 1.0)
    np.testing.assert_allclose(jax.jit(jax.jacfwd(C))(jnp.array([0, 0, 5.0])), 0, atol=1e-14)


def test_hull_on_problems_built_from_their_answer(rng):
    project = projector(P.convex_hull)
    for corners, far, scale in itertools.product((1, 3, 16), (0, 1, 1e6), (1e-12, 1, 1e12)):
        for kind, points in enumerate(hard_matrices(rng, 16, 10)):
            normal = rng.normal(size=10)
            heights = points @ normal
            face = np.argsort(-heights)[:corners]
            points = points.copy()
            points[face] -= np.outer(heights[face] - heights[face[-1]], normal) / (normal @ normal)
            expected = rng.dirichlet(np.ones(corners)) @ points[face]
            z, inside = project(scale * (expected + far * normal), scale * points)
            assert inside
            tol = 1e-7 if kind in (1, 4) else 1e-11
            np.testing.assert_allclose(z / scale, expected, atol=tol * (1 + far))
    assert np.isnan(project(np.nan * normal, points)[0]).all()


def test_hull_derivatives(rng):
    points = rng.normal(size=(6, 3))
    check_derivatives(P.convex_hull, rng.normal(size=3) * 2, points)


def test_hull_jacobian_on_a_diagonal_of_a_cube():
    cube = P.convex_hull(np.array(list(itertools.product([0.0, 1.0], repeat=3))))
    jacobian = jax.jit(jax.jacfwd(cube))
    for x, free in [([0.5] * 3, [1, 1, 1]), ([0.5, 0.5, 2], [1, 1, 0]), ([2, 2, 2], [0, 0, 0])]:
        np.testing.assert_allclose(jacobian(np.array(x, float)), np.diag(free), atol=1e-14)
    assert not cube.contains([0.5, 0.5, 1.001])
    np.testing.assert_array_equal(P.convex_hull([[1.0, 2.0]])([5.0, 5.0]), [1, 2])


@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        (lambda: P.affine_set([[1, 1], [2, 2]], [1, 3]), ValueError, "empty"),
        (lambda: P.affine_set([[1, 1]], [1, 3]), ValueError, r"`b` must be .* shape \(1,\)"),
        (lambda: P.affine_set([[1, np.inf]], 0), ValueError, "`A` must be finite"),
        (lambda: P.convex_hull([[1, 1]])([1.0, 2.0, 3.0]), ValueError, "must have 2 entries"),
        (lambda: P.convex_hull(np.zeros((0, 2))), ValueError, "empty"),
        (lambda: P.polyhedron([[0, 0]], -1), ValueError, "empty"),
        (lambda: P.polyhedron([[1j, 0]], 1), TypeError, "`A` must be real"),
        (lambda: P.polyhedron(jnp.diff, 1), TypeError, "prox.compose"),
    ],
)
def test_bad_parameters(build, error, message):
    with pytest.raises(error, match=message):
        build()


def test_traced_equations_with_no_solution_give_nan():
    z, _ = projector(P.affine_set)(np.zeros(2), np.ones((2, 2)), np.array([1.0, 3.0]))
    assert np.isnan(z).all()
