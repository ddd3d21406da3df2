"""Real data with raw columns, and independent solutions on it."""

import cvxpy as cp
import jax
import numpy as np
from sklearn.datasets import load_breast_cancer

_RAW, LABELS = load_breast_cancer(return_X_y=True)
# The columns' spreads run from 0.003 to 570. Three are replaced by what users also have.
X, Y = _RAW[:, 1:].copy(), _RAW[:, 0]
X[:, 0], X[:, 3], X[:, 4] = 7.1, 0.0, 2000 + X[:, 20]
X = np.delete(X, 20, axis=1)
WEIGHTS = np.random.default_rng(0).integers(0, 4, len(X)).astype(float)
SPREAD = np.where(np.ptp(X, axis=0) > 0, X.std(axis=0), 1)


def assert_same_coef(actual, expected, tol, spread=SPREAD):
    """Close both as they are and by their effect on the scores, so that no column hides."""
    for unit in (1, spread):
        a, b = np.asarray(actual).T * unit, np.asarray(expected).T * unit
        np.testing.assert_allclose(a, b, rtol=0, atol=tol * np.abs(b).max())


def convex(loss, penalty, X=X, weights=WEIGHTS, columns=None):
    """`coef`, `intercept` and the value of `mean loss(scores) + penalty(coef)`, by CVXPY."""
    spread, center = np.where(np.ptp(X, axis=0) > 0, X.std(axis=0), 1), X.mean(axis=0)
    shape = () if columns is None else (columns,)
    v, b = cp.Variable((X.shape[1], *shape)), cp.Variable((1, *shape))
    coef = np.diag(1 / spread) @ v
    scores = ((X - center) / spread) @ v + np.ones((len(X), 1)) @ b
    problem = cp.Problem(cp.Minimize(weights @ loss(scores) / weights.sum() + penalty(coef)))
    problem.solve("CLARABEL", tol_gap_abs=1e-12, tol_gap_rel=1e-12, tol_feas=1e-10)
    return coef.value, b.value[0] - center @ coef.value, problem.value


def differentiated(model, X, y, alpha, weights, tol=1e-5):
    """The fit, after checking a validation loss's gradients against one-sided differences.

    One side, because weights of 0 can only grow.
    """
    rng = np.random.default_rng(1)
    spread = np.where(np.ptp(X, axis=0) > 0, X.std(axis=0), 1)
    held_out = X[:20] + 0.03 * spread * rng.normal(size=X[:20].shape)

    def validation(X, y, alpha, weights):
        fit = model(X, y, alpha, sample_weight=weights)
        scores = (fit.predict if fit.classes is None else fit.decision_function)(held_out)
        return (jax.numpy.sin(scores / 4)).sum() + fit.result.value.sum(), fit

    real = y.dtype.kind == "f"
    moving = (0, 1, 2, 3) if real else (0, 2, 3)
    run = jax.jit(jax.value_and_grad(validation, moving, has_aux=True))
    point = [X, y, np.float64(alpha), weights]
    (value, fit), grads = run(*point)
    assert fit.result.converged.all()
    directions = [spread * rng.normal(size=X.shape), rng.normal(size=y.shape), alpha]
    directions.append(rng.uniform(size=len(X)))
    for i, grad in zip(moving, grads, strict=True):
        h = 1e-5 if i == 0 else 1e-4

        def at(step, i=i):
            return run(*point[:i], point[i] + step * directions[i], *point[i + 1 :])[0][0]

        slope = (4 * at(h) - at(2 * h) - 3 * value) / (2 * h)
        np.testing.assert_allclose(
            np.vdot(grad, directions[i]), slope, rtol=tol, atol=tol / 10, err_msg=f"argument {i}"
        )
    return fit
