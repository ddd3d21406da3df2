"""Labelled inputs, JAX's checks of tracers and transfers, export, and the cause of a NaN."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from jaxprox import (
    ConvergenceWarning,
    Problem,
    losses,
    minimize,
    models,
    projections,
    prox,
    solvers,
)

RNG = np.random.default_rng(0)
A, B = RNG.normal(size=(4, 3)), RNG.normal(size=4)
FRAME = pd.DataFrame(A, index=list("pqrs"), columns=list("abc"))
BY_ROW, BY_COLUMN = pd.Series(B, FRAME.index), pd.Series([1.0, 2.0, 3.0], FRAME.columns)
GRAM, LOSS = FRAME.T @ FRAME, losses.least_squares(FRAME, BY_ROW)


def squares(x, A, b):
    return jnp.sum((A @ x - b) ** 2) / 2


def start(g=None, x0=BY_COLUMN):
    return solvers.proximal_gradient(0.1).init(Problem(LOSS, g), x0)


PAIRINGS = {
    "polyhedron": (lambda s: projections.polyhedron(FRAME, s), BY_ROW),
    "affine_set": (lambda s: projections.affine_set(FRAME[:3], b=s), BY_ROW[:3]),
    "affine_image": (lambda s: projections.affine_image(FRAME, s), BY_ROW),
    "compose": (lambda s: prox.compose(prox.l1(), FRAME, s), BY_ROW),
    "compose, by g": (lambda s: prox.compose(projections.box(upper=s), FRAME), BY_ROW),
    "box": (lambda s: projections.box(-BY_COLUMN, s), BY_COLUMN),
    "quadratic": (lambda s: prox.quadratic(GRAM, s), BY_COLUMN),
    "quadratic_set": (lambda s: projections.quadratic_set(GRAM, s, 1.0), BY_COLUMN),
    "sum": (lambda s: prox.l1(s) + projections.halfspace(BY_COLUMN, 1.0), BY_COLUMN),
    "call": (lambda s: prox.l1(BY_COLUMN)(s), BY_COLUMN),
    "value": (lambda s: prox.linear(BY_COLUMN).value(s), BY_COLUMN),
    "x0": (lambda s: start(x0=s), BY_COLUMN),
    "loss and prox": (lambda s: start(2 * (prox.l1(s) + prox.squared_l2()), np.ones(3)), BY_COLUMN),
}


@pytest.mark.parametrize("name", PAIRINGS)
def test_the_same_labels_in_another_order_are_refused(name):
    make, series = PAIRINGS[name]
    with pytest.raises(ValueError, match="in another order"):
        make(series[::-1])
    labelled, bare = (jax.tree.leaves(make(s)) for s in (series, series.to_numpy()))
    chex.assert_trees_all_close(labelled, bare, rtol=1e-7)


def test_minimize_compares_the_labels_of_all_its_parts():
    turned = BY_COLUMN[::-1]
    with pytest.raises(ValueError, match="`x0` are those of the columns of `A` in least_squares"):
        minimize(LOSS, turned)
    with pytest.raises(ValueError, match="`weight` in l1"):
        minimize(LOSS, np.zeros(3), prox=prox.l1(turned))
    with pytest.raises(ValueError, match=r"the columns of `args\[0\]`"):
        minimize(squares, turned, args=(FRAME, BY_ROW))


@pytest.mark.parametrize("dtype", [float, int, bool, "Int64", "boolean"])
def test_a_frame_of_numbers_in_args_is_an_array_whatever_its_dtypes(dtype):
    frame = pd.DataFrame({"a": [0.5, 2.0], "b": pd.Series([1, 0]).astype(dtype)})
    problem = Problem(squares, args=(frame, np.zeros(2)))
    assert_allclose(problem.loss(np.array([2.0, 3.0])), (4**2 + 4**2) / 2)


def test_a_frame_of_mixed_types_in_args_still_offers_its_columns_by_name():
    frame = pd.DataFrame({"a": [0.5, 2.0], "b": [True, False]})
    f = lambda x, frame: jnp.sum((x - frame["a"].to_numpy()) ** 2)
    assert_allclose(minimize(f, np.zeros(2), args=frame).x, [0.5, 2.0])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["fista", "interior_point"])
def test_no_tracer_leaks(name):
    def fit(weight):
        solver = getattr(solvers, name)()
        return minimize(LOSS, np.zeros(3), prox=prox.l1(weight), solver=solver).x.sum()

    with jax.checking_leaks():
        assert jax.eval_shape(jax.grad(fit), 0.1).shape == ()


@pytest.mark.slow
def test_no_tracer_leaks_from_a_closure_outside_jit():
    with jax.checking_leaks():
        slope = jax.grad(lambda w: minimize(lambda x: (x - 2 * w) ** 2, 0.0).x)(1.0)
    assert_allclose(slope, 2.0)


def test_batches_under_strict_promotion():
    rows, wide = jnp.array([[2.0, 0.0], [0.0, 4.0]]), RNG.normal(size=(2, 400))
    with jax.numpy_dtype_promotion("strict"):
        assert_allclose(jax.vmap(projections.isotonic())(rows), [[1, 1], [0, 4]])
        assert_allclose(jax.vmap(prox.total_variation(0.5))(rows), [[1.5, 0.5], [0.5, 3.5]])
        fits = jax.eval_shape(jax.vmap(lambda y: models.lasso(wide, y, 0.1).coef), rows)
    assert fits.shape == (2, 400)


def shrink(b):
    return minimize(
        lambda x: jnp.sum((x - b) ** 2) / 2, 0 * b, prox=prox.l1(1.0), stop="residual"
    ).x


def test_a_solve_in_jit_moves_no_data():
    b = jnp.array([3.0, -0.5])
    with jax.transfer_guard("disallow"):
        x = jax.jit(shrink)(b)
    assert_allclose(x, [2, 0], atol=1e-7)


def test_export_with_a_symbolic_batch_size():
    shape = jax.ShapeDtypeStruct(jax.export.symbolic_shape("n, 2"), float)
    exported = jax.export.export(jax.jit(jax.vmap(shrink)))(shape)
    b = RNG.normal(size=(5, 2)) * 2
    assert_allclose(exported.call(b), b - np.clip(b, -1, 1), atol=1e-7)


def test_the_warning_names_the_argument_that_gave_nan():
    g = prox.compose(prox.l1(), lambda x: 2 * x, tight=1.0)
    solve = lambda x0: minimize(LOSS, x0, prox=g, solver=solvers.fista(), stop="residual")
    with pytest.warns(ConvergenceWarning, match="a wrong `tight`"):
        solve(np.ones(3))
    with pytest.warns(ConvergenceWarning, match="`x0` holds NaN"):
        solve(np.array([1, np.nan, 1]))
