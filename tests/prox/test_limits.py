"""Extreme weights, scales and sizes, second derivatives, and bad input."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxprox import projections as sets
from jaxprox import prox
from tests.catalogue import PENALTIES

X = np.array([[1.7, -0.4], [0.0, 2.9], [-1.1, 0.6]])
INF = np.inf

# At a weight of `w·s^power`, the prox at `s·x` is `s` times that at `x`.
SCALING = {
    "l2": (prox.l2, 1),
    "linf": (prox.linf, 1),
    "group_lasso": (lambda w: prox.group_lasso(w, [[0], [1], [0]]), 1),
    "slope": (lambda w: prox.slope(w * jnp.linspace(1, 0.5, 6)), 1),
    "total_variation": (lambda w: prox.total_variation(w, axis=0), 1),
    "nuclear": (prox.nuclear, 1),
    "huber": (lambda w: prox.huber(w, INF), 0),
    "pinball": (prox.pinball, 1),
    "log_barrier": (prox.log_barrier, 2),
    "cubic": (prox.cubic, -1),
    "l0": (prox.l0, 2),
    "l_half": (prox.l_half, 1.5),
    "mcp": (prox.mcp, 1),
    "scad": (prox.scad, 1),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SCALING)
def test_extreme_scales_and_weights_in_float32(name):
    make, power = SCALING[name]

    @jax.jit
    def run(w, x):
        return make(w)(x), jax.grad(lambda w, x: make(w)(x).sum(), (0, 1))(w, x)

    with jax.enable_x64(False):
        at = lambda w, x: jax.tree.map(np.asarray, run(np.float32(w), np.float32(x)))
        z, (_, slope) = at(0.6, X)
        for s in (1e-12, 1e12):
            scaled, (by_weight, by_x) = at(0.6 * s**power, s * X)
            np.testing.assert_allclose(scaled / s, z, atol=2e-6)
            np.testing.assert_allclose(by_x, slope, atol=2e-5)
            assert np.isfinite(by_weight)

        assert np.isnan(at(-1, X)[0]).all()
        free, (_, slope) = at(0, X)
        if name in {"log_barrier", "cubic"}:
            np.testing.assert_allclose(free, np.maximum(X, 0), atol=1e-6)
        else:
            np.testing.assert_allclose(free, X, atol=1e-6)
            np.testing.assert_allclose(slope, 1, atol=1e-5)
        if name != "log_barrier":
            held, slopes = at(INF, X)
            level = X.mean(axis=0) if name == "total_variation" else 0
            np.testing.assert_allclose(held - level, 0, atol=1e-7)
            assert all(np.isfinite(v).all() for v in slopes)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_neg_entropy_solves_its_equation_at_every_scale(dtype):
    sizes = 10.0 ** np.arange(-12, 13, 2)
    z, w = np.meshgrid(sizes, sizes)
    x = (z + w * (1 + np.log(z))).astype(dtype)
    found = np.asarray(prox.neg_entropy(w)(x), float)
    residual = found + w * (1 + np.log(found)) - x
    assert np.all(np.abs(residual) <= 8 * np.finfo(dtype).eps * (np.abs(x) + w))


@pytest.mark.slow
@pytest.mark.parametrize(
    "g",
    [
        prox.l2(1.0),
        prox.linf(1.0),
        prox.slope(1.0),
        prox.group_lasso(1.0, 0),
        prox.total_variation(1.0) + prox.l1(1.0),
        prox.of_norm(prox.l1(1.0)),
        prox.along_axis(prox.l2(1.0)),
        prox.distance(sets.box(0, 0)),
    ],
    ids=lambda g: g._name,
)
def test_sizes_zero_and_one(g):
    assert g(np.zeros(0)).shape == (0,) and g.value(np.zeros(0)) == 0
    np.testing.assert_allclose(g([-3.0]), [-2.0])


@pytest.mark.parametrize("name", ["quadratic", "l2", "linf", "slope", "total_variation", "of_norm"])
def test_a_pytree_is_one_long_vector(name):
    g, x = PENALTIES[name].build(), X.ravel()
    parts = {"a": x[:4].reshape(2, 2), "b": x[4:].astype(np.float32)}
    z = g(parts)
    assert z["a"].shape == (2, 2) and z["b"].dtype == np.float32
    np.testing.assert_allclose(np.append(z["a"], z["b"]), g(x), atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    ["quadratic", "group_lasso", "slope", "total_variation", "neg_entropy", "l_half", "conjugate"],
)
def test_second_derivatives(name, rng):
    case, h = PENALTIES[name], 1e-5
    point = (*map(np.asarray, case.parameters), 1.5 * rng.normal(size=case.shape))
    way = [rng.normal(size=v.shape) for v in point]

    def along(t):
        *parameters, x = (v + t * d for v, d in zip(point, way, strict=True))
        g = case.make(*parameters)
        return jnp.sum(jnp.sin(g(x))) + g._value(g(x))

    both = jax.jit(lambda t: jax.jvp(jax.grad(along), (t,), (1.0,)))
    np.testing.assert_allclose(both(0.0)[1], (both(h)[0] - both(-h)[0]) / (2 * h), rtol=1e-6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: prox.l2([1, 2]), "`weight` must be a scalar"),
        (lambda: prox.mcp(1, 0), "`gamma` must be positive"),
        (lambda: prox.scad(1, 1), "`gamma` must be above 1"),
        (lambda: prox.log_sum(1, 0), "`scale` must be positive"),
        (lambda: prox.huber(1, 0), "`delta` must be positive"),
        (lambda: prox.pinball(1, 1.5), "`quantile` must be in"),
        (lambda: prox.log_barrier(INF), "`weight` must be finite"),
        (lambda: prox.slope([1, 2]), "largest to smallest"),
        (lambda: prox.slope([2, 1])(X), "one entry for each"),
        (lambda: prox.group_lasso(1, [0, 1], axis=0), "not both"),
        (lambda: prox.group_lasso(1, [0.5, 1]), "integer labels"),
        (lambda: prox.group_lasso([1, 2], [0, 1, 2]), "one for each label"),
        (lambda: prox.group_lasso(1, [0, 1, 2])(X), "`groups` has shape"),
        (lambda: prox.group_lasso([1, 2], axis=1)(X), "one weight for each group"),
        (lambda: prox.group_lasso(1, axis=2)(X), "`axis` must name"),
        (lambda: prox.total_variation([1, 2])(X), "several axes"),
        (lambda: prox.total_variation([1, 2, 3])([1, 2, 3]), "each pair of neighbours"),
        (lambda: prox.quadratic([[1, 0], [0, -1]]), "positive semidefinite"),
        (lambda: prox.quadratic(X), "square"),
        (lambda: prox.quadratic(np.eye(2))(X), "must have 2 entries"),
        (lambda: prox.nuclear()([1, 2]), "must hold matrices"),
        (lambda: prox.neg_log_det()(X), "square"),
        (lambda: prox.affine(prox.l1(), 0), "non-zero"),
        (lambda: prox.affine(prox.l2(), [1, 2]), "not separable"),
        (lambda: prox.perspective(prox.l1(), 0), "`t` must be positive"),
        (lambda: prox.along_axis(prox.l1(), 0.5), "`axis` must be a Python integer"),
        (lambda: prox.conjugate(prox.l0()), "must be convex"),
        (lambda: prox.distance(prox.l1()), "must be a set"),
        (lambda: prox.of_norm(prox.hinge()) + prox.l1(), "not convex"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
