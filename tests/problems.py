"""Small problems with known answers, and independent solvers for the others."""

import cvxpy as cp
import jax.numpy as jnp
import numpy as np

B = np.array([3.0, -0.5, -2.0])
SOLUTION = np.array([2.0, 0.0, -1.0])  # of `distance` to B plus ‖x‖₁


def distance(x, b, scale=1.0, offset=0.0):
    return scale * jnp.sum(jnp.abs(x - b) ** 2) / 2 + offset


def squares(x, A, b):
    return jnp.sum((A @ x - b) ** 2) / 2


def regression(rows=20, columns=8, seed=0):
    rng = np.random.default_rng(seed)
    return rng.normal(size=(rows, columns)), 2 * rng.normal(size=rows)


def correlated(rows, columns, seed=0):
    """Neighbouring columns are nearly alike, as in gene expression data."""
    A, b = regression(rows, columns, seed)
    for j in range(1, columns):
        A[:, j] = 0.95 * A[:, j - 1] + 0.3 * A[:, j]
    return A, b


def by_cvxpy(size, build):
    """`build(x)` gives the objective and then any constraints."""
    x = cp.Variable(size)
    objective, *constraints = build(x)
    problem = cp.Problem(cp.Minimize(objective), constraints)
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12, tol_feas=1e-12)
    return x.value, problem.value


def central(fn, at, h=1e-5):
    return (np.asarray(fn(at + h)) - np.asarray(fn(at - h))) / (2 * h)
