"""The optimizers end at the minimiser of `f + g`, and are optax's own when `g = 0`."""

import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.optimize import brentq

from jaxprox import optim, projections, prox
from tests.optim.runs import PROXIMAL, descend, one_step

C = np.array([1.0, 6.0, 0.4, 2.0])  # unequal, so that a prox in the wrong metric shows
T = np.array([3.0, -1.0, 0.5, 0.2])


def root(fn, low=1e-9):
    return brentq(fn, low, 1e3, xtol=1e-14)


def group(c, t, weight):
    """From `c(x − t) + weight·x/‖x‖ = 0`."""
    if np.linalg.norm(c * t) <= weight:
        return 0 * t
    at = lambda norm: c * t / (c + weight / norm)
    return at(root(lambda norm: np.linalg.norm(at(norm)) / norm - 1))


def ball(c, t):
    at = lambda multiplier: c * t / (c + multiplier)
    return at(root(lambda m: np.linalg.norm(at(m)) - 1))


def simplex(c, t, total):
    at = lambda multiplier: np.maximum(t - multiplier / c, 0)
    return at(root(lambda m: at(m).sum() - total, -1e3))


def shrunk(c, t, weight):
    return np.sign(t) * np.maximum(abs(t) - weight / c, 0)


def by_row(solve, c=C, t=T):
    return np.stack([solve(*pair) for pair in zip(c.reshape(2, 2), t.reshape(2, 2), strict=True)])


def catalogue():
    """Each operator with its minimiser."""
    ridged = C + 0.5
    rows = by_row(lambda c, t: group(c, t, 1.0))
    return {
        "l1": (prox.l1(0.5), shrunk(C, T, 0.5)),
        "box": (projections.box(0.3, 2.0), np.clip(T, 0.3, 2)),
        "labels": (prox.group_lasso(1.0, [0, 0, 1, 1]), rows.ravel()),
        "axis": (prox.group_lasso(1.0, axis=1), rows),
        "sum": (
            prox.elastic_net(0.1, 0.5) + prox.group_lasso(1.0, axis=1),
            by_row(lambda c, t: group(c, t, 1.0), ridged, shrunk(ridged, C * T / ridged, 0.1)),
        ),
        "ball": (projections.l2_ball(), ball(C, T)),
        "simplex": (projections.simplex(3.0), simplex(C, T, 3.0)),
        "slices": (
            prox.along_axis(projections.simplex(), 1),
            by_row(lambda c, t: simplex(c, t, 1.0)),
        ),
        "free": (None, T),
    }


def decaying(rate):
    return optax.cosine_decay_schedule(rate, 16_000)


OPTIMIZERS = {
    "chain": lambda g: optax.chain(optax.sgd(0.1), optim.proximal(g, learning_rate=0.1)),
    "momentum": lambda g: optim.proximal_sgd(0.05, g, momentum=0.9),
    "nesterov": lambda g: optim.proximal_sgd(0.05, g, momentum=0.9, nesterov=True),
    "adam": lambda g: optim.proximal_adam(decaying(0.05), g),
    "adagrad": lambda g: optim.proximal_adagrad(0.5, g),
    "rmsprop": lambda g: optim.proximal_rmsprop(decaying(0.02), g),
    "rmsprop momentum": lambda g: optim.proximal_rmsprop(decaying(0.01), g, momentum=0.8),
    "rmsprop centered": lambda g: optim.proximal_rmsprop(decaying(0.02), g, centered=True),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", OPTIMIZERS)
def test_ends_at_the_minimiser(name):
    cases = catalogue()
    g = prox.tree({k: operator for k, (operator, _) in cases.items()})
    expected = {k: x for k, (_, x) in cases.items()}
    shaped = lambda v: {k: jnp.reshape(v, x.shape) for k, x in expected.items()}
    x, _ = descend(OPTIMIZERS[name](g), shaped(np.ones(4)), shaped(T), 16_000, shaped(C))
    chex.assert_trees_all_close(x, expected, atol=1e-6)
    for k in cases:
        np.testing.assert_array_equal(x[k] == 0, expected[k] == 0, k)


@pytest.mark.parametrize("scale", [1e-12, 1.0, 1e12])
def test_adam_at_a_constant_rate_in_float32(scale):
    with jax.enable_x64(False):
        optimizer = optim.proximal_adam(0.01, prox.l1(0.5 * scale), eps=1e-8 * scale)
        x, _ = descend(optimizer, jnp.ones(2), jnp.array([3, 0.3]), 2000, jnp.full(2, scale))
    np.testing.assert_allclose(x, [2.5, 0], rtol=1e-4)


def test_complex_parameters():
    x, _ = descend(optim.proximal_adam(0.1, prox.l1(1.0)), jnp.array(0j), jnp.array(3 + 4j), 1000)
    np.testing.assert_allclose(x, 2.4 + 3.2j)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("sgd", {}),
        ("sgd", {"momentum": 0.8, "nesterov": True}),
        ("adam", {}),
        ("adam", {"b1": 0.5, "b2": 0.9, "eps": 0.1, "eps_root": 0.2, "nesterov": True}),
        ("adagrad", {"initial_accumulator_value": 0.0}),
        ("rmsprop", {"momentum": 0.7, "nesterov": True, "initial_scale": 1.0}),
        ("rmsprop", {"centered": True, "eps_in_sqrt": False, "eps": 0.1}),
        ("rmsprop", {"bias_correction": True, "decay": 0.5}),
    ],
)
def test_equals_optax_without_a_penalty(name, options):
    rate = lambda count: 0.01 * (count % 7).astype(float)
    run = functools.partial(descend, x=jnp.array([1, 1, 1, 0.2]), target=T, steps=20, curvature=C)
    ours = getattr(optim, f"proximal_{name}")(rate, prox.zero(), **options)
    np.testing.assert_allclose(run(ours)[0], run(getattr(optax, name)(rate, **options))[0], 1e-12)


@pytest.mark.parametrize(
    "g",
    [
        lambda: prox.group_lasso(0.1, axis=1),
        lambda: prox.l1(0.1) + 2 * prox.group_lasso(0.1, [[0], [1]]),
        lambda: prox.along_axis(prox.l2(0.1), -1),
    ],
)
def test_each_group_keeps_a_step_of_its_own(g):
    x = jnp.ones((2, 2))
    moved = x - one_step(optim.proximal_adam(0.01, g()), x, jnp.array([[1e2, 1e2], [1e6, 1e6]]))
    np.testing.assert_allclose(moved, 0.01, rtol=0.01)


@pytest.mark.parametrize("make", PROXIMAL)
def test_a_rate_of_zero_only_projects(make):
    g = prox.tree([prox.l1(1.0), prox.group_lasso(1.0), projections.l2_ball()])
    x = [jnp.array([3.0, 4.0])] * 3
    z = one_step(make(optax.linear_schedule(0, 1, 10), g), x, [jnp.array([1.0, 0.0])] * 3)
    np.testing.assert_allclose(z, [[3, 4], [3, 4], [0.6, 0.8]])


@pytest.mark.parametrize("make", PROXIMAL[1:])
def test_zero_gradients_with_no_eps(make):
    g = prox.tree([prox.l1(1.0), prox.group_lasso(1.0), None])
    x = [jnp.array([0.1, -0.2])] * 3
    z = one_step(make(0.1, g, eps=0.0), x, optax.tree.zeros_like(x))
    np.testing.assert_array_equal(z, [[0, 0], [0, 0], [0.1, -0.2]])


@pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.float16, jnp.float32])
@pytest.mark.parametrize("wrap", [jax.jit, lambda fn: fn], ids=["jit", "eager"])
def test_zeros_are_exact_and_bounds_hold_after_a_long_move(dtype, wrap, rng):
    g = prox.tree([prox.l1(1e4), projections.box(0.1, 0.9), projections.l2_ball(0.5)])
    x = [jnp.asarray(3 * rng.normal(size=500), dtype)] * 3
    optimizer = optim.proximal_adam(np.float64(0.1), g)
    sparse, boxed, short = z = wrap(lambda x: one_step(optimizer, x, x))(x)
    chex.assert_trees_all_equal_dtypes(x, z)
    assert not sparse.any()
    assert ((boxed >= dtype(0.1)) & (boxed <= dtype(0.9))).all()
    assert np.linalg.norm(np.asarray(short, float)) <= 0.5 * (1 + 2 * float(jnp.finfo(dtype).eps))


def test_derivative_in_the_penalty_weight():
    def fit(weight):
        optimizer = optim.proximal_adam(optax.linear_schedule(0, 0.1, 5), prox.l1(weight))
        return descend(optimizer, jnp.zeros(3), jnp.array([3, 0.3, 0]), 600)[0]

    np.testing.assert_allclose(jax.jacrev(fit)(0.5), [-1, 0, 0], atol=1e-8)
