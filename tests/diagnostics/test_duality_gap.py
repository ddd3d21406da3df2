import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

from jaxprox import losses, prox
from jaxprox.diagnostics._duality_gap import duality_gap

_rng = np.random.default_rng(0)
A = np.c_[_rng.normal(size=(30, 7)), np.ones(30)]
B, W = A[:, :3].sum(1) + _rng.normal(size=30) + 1, np.r_[0, _rng.random(29)]
COUNTS, GROUPS = _rng.poisson(3, 30), np.array([0, 1, 0, 1, 2, 2, 2, 3])
FREE = np.r_[np.ones(7), 0]

LOSSES = {
    "squares": (losses.least_squares(A, B, weights=W), lambda z: W @ cp.square(z - B) / 2),
    "logistic": (
        losses.logistic(scipy.sparse.csr_matrix(A), B > 0),
        lambda z: cp.sum(cp.logistic(cp.multiply(-np.sign(B), z))),
    ),
    "huber": (losses.huber(A, B, 0.5), lambda z: cp.sum(cp.huber(z - B, 0.5)) / 2),
    "poisson": (losses.poisson(A, COUNTS), lambda z: cp.sum(cp.exp(z)) - COUNTS @ z),
}
PENALTIES = {
    "l1": (prox.l1(2.0), lambda x: 2 * cp.norm1(x)),
    "intercept": (prox.l1(FREE), lambda x: FREE @ cp.abs(x)),
    "net": (prox.elastic_net(FREE, 3 * FREE), lambda x: FREE @ (cp.abs(x) + 1.5 * cp.square(x))),
    "groups": (
        prox.group_lasso([3, 3, 3, 0], GROUPS),
        lambda x: 3 * sum(cp.norm2(x[g == GROUPS]) for g in range(3)),
    ),
}
CASES = [("squares", g) for g in PENALTIES] + [(f, "intercept") for f in list(LOSSES)[1:]]


@pytest.mark.parametrize(("loss", "penalty"), [*CASES, ("logistic", "l1")])
def test_bounds_the_error_everywhere_and_closes(loss, penalty, rng):
    (f, stated_f), (g, stated_g), v = LOSSES[loss], PENALTIES[penalty], cp.Variable(8)
    tight = {"tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11, "tol_feas": 1e-11}
    best = cp.Problem(cp.Minimize(stated_f(A @ v) + stated_g(v))).solve("CLARABEL", **tight)
    distances = np.r_[0, np.geomspace(1e-4, 30, 60)]
    points = v.value + distances[:, None] * rng.normal(size=(61, 8))
    both = jax.jit(jax.vmap(lambda x: (duality_gap(f, x, prox=g), f(x) + g.value(x))))
    gaps, values = map(np.asarray, both(points))
    assert np.all(gaps >= 0) and np.all(gaps * (1 + 1e-12) >= values - best - 1e-8)
    assert gaps[0] < 1e-4


def test_known_values():
    f = losses.least_squares([[1.0]], [3.0])
    assert duality_gap(f, [0.0], prox=prox.l1(1.0)) == pytest.approx(2)
    assert duality_gap(f, [2.0], prox=prox.l1(1.0)) == pytest.approx(0, abs=1e-15)
    assert duality_gap(f, [0.0], prox=prox.l1(np.inf)) == 0
    assert duality_gap(f, [1.0], prox=prox.l1(np.inf)) == np.inf
    assert duality_gap(f, [1.0]) == pytest.approx(2)
    assert np.isnan(duality_gap(f, [np.nan], prox=prox.l1(1.0)))


def test_traced_weights_of_zero():
    f = losses.least_squares(np.eye(2), [3.0, -2.0])
    gap = jax.jit(lambda w, x: duality_gap(f, x, prox=prox.l1(w)))
    assert gap(jnp.array([0.0, 1.0]), jnp.array([3.0, -1.0])) == pytest.approx(0, abs=1e-15)
    assert gap(jnp.array([0.0, 1.0]), jnp.array([1.0, -1.0])) == pytest.approx(2)


def test_refusals():
    with pytest.raises(TypeError, match="`fun` must be losses"):
        duality_gap(jnp.sum, [1.0], prox=prox.l1())
    with pytest.raises(TypeError, match=r"`prox` must be l1.*got mcp"):
        duality_gap(LOSSES["squares"][0], np.zeros(8), prox=prox.mcp())
