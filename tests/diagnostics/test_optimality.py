import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxprox import losses, projections, prox
from jaxprox.diagnostics import optimality

B = np.array([3.0, -0.5, -2.0])


def misfit(x, b, scale=1.0):
    return scale * jnp.sum(jnp.real((x - b) * jnp.conj(x - b))) / 2


@pytest.mark.parametrize(
    ("g", "x", "expected"),
    [
        (None, [0, 0, 0], np.linalg.norm(B)),
        (prox.l1(1.0), [2, 0, -1], 0),
        (prox.l1(1.0), [0, 0, 0], np.hypot(2, 1)),
        (prox.l1(1.0), [2, 1e-30, -1], 1.5),  # off the kink, however near
        (prox.l1([1, np.inf, 0]), [2, 0, -1], 1),
        (prox.l1([1, np.inf, 0]), [2, 1, -1], np.inf),
        (prox.l1(1.0), [2, np.nan, -1], np.nan),
        (prox.l0(1.0), [3, 0, -2], 0),
        (projections.box(-1, 1), [1, -0.5, -1], 0),
        (projections.box(-1, 1), [-1, -0.5, -1], 4),
        (projections.box(-1, 1), [3, -0.5, -2], np.inf),
        (projections.box(-1, 1), [np.nan, 0, 0], np.nan),
        (prox.l1(1.0) + projections.non_negative(), [1, 0, 0], 1),
        (prox.log_barrier(1.0), [1, 0, 1], np.inf),
    ],
)
def test_distance_by_entries(g, x, expected):
    np.testing.assert_allclose(optimality(misfit, x, args=(B,), prox=g), expected, rtol=1e-14)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("penalty", [prox.l1, prox.l2])
def test_it_has_the_units_of_the_gradient(penalty, dtype):
    """At `x = b/2` both penalties have one subgradient, and `b` is on an axis."""
    for size, scale in [(1, 1), (1e-12, 1), (1e12, 1), (1, 1e-12), (1, 1e12)]:
        b, g = size * np.array([6, 0, 0], dtype), penalty(size * scale)
        distance = optimality(misfit, b / 2, args=(b, scale), prox=g)
        assert distance.dtype == dtype
        np.testing.assert_allclose(distance, 2 * size * scale, rtol=20 * np.finfo(dtype).eps)


def test_prox_residual():
    on_simplex = lambda x, **options: optimality(
        misfit, x, args=(B,), prox=projections.simplex(), **options
    )
    assert on_simplex([1, 0, 0]) < 1e-14
    np.testing.assert_allclose(on_simplex([0, 1, 0], step_size=2.0), np.sqrt(2) / 2)
    np.testing.assert_allclose(on_simplex([0, 1, 0]), 4.5 / np.sqrt(2))  # the slope along the edge
    by_step = optimality(misfit, [2, 1e-30, -1], args=(B,), prox=prox.l1(1.0), step_size=1.0)
    assert by_step < 1e-14


def test_a_nearly_linear_function_does_not_look_optimal():
    f = lambda x: x[0] + 1e-9 * jnp.sum(x**2)
    for x in ([0.0, 0.0], [0.5, 0.0]):
        np.testing.assert_allclose(optimality(f, x, prox=projections.l2_ball()), 1, rtol=1e-8)


def test_complex_entries_and_plain_functions():
    for g in (prox.l1(1.0), prox.soft_threshold):
        assert optimality(misfit, 2.4 + 3.2j, args=(3 + 4j,), prox=g) < 1e-14
        np.testing.assert_allclose(optimality(misfit, 0j, args=(3 + 4j,), prox=g), 4)


def test_a_loss_with_kinks():
    """`max(0, 1 − x) + x²/8` is least at the kink, and has slope −7/8 at ½."""
    at = lambda x: optimality(losses.hinge([[1.0]], [1]), [x], prox=prox.squared_l2(0.25))
    assert at(1.0) < 1e-9
    assert 0.5 < at(0.5) <= 7 / 8


def test_pytrees_under_jit_vmap_and_grad():
    def distance(weight):
        f = lambda p: misfit(p["w"], B) + (p["b"] - 2) ** 2
        g = prox.tree({"w": prox.l1(weight), "b": None})
        return optimality(f, {"w": np.zeros(3), "b": 2.0}, prox=g)

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(distance)))(jnp.array([2.5, 4.0, -1.0]))
    np.testing.assert_allclose(values, [0.5, 0, np.nan])
    np.testing.assert_allclose(slopes[:2], [-1, 0])


def test_edges_and_errors():
    assert optimality(jnp.sum, np.zeros(0), prox=prox.l2(1.0)) == 0
    assert optimality(None, [0.0, 2.0], prox=prox.l1(3.0)) == 3
    assert np.isnan(optimality(jnp.log, -1.0))
    assert optimality(jnp.log, -1.0, prox=projections.non_negative()) == np.inf
    with pytest.raises(ValueError, match="`fun` must return a scalar"):
        optimality(jnp.sin, B)
    with pytest.raises(ValueError, match="`step_size` must be positive"):
        optimality(jnp.sum, B, step_size=0)
