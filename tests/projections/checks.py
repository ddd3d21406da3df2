"""Independent answers for the tests of the sets."""

import cvxpy as cp
import jax
import numpy as np


def by_cvxpy(x, constraints):
    z = cp.Variable(np.shape(x))
    problem = cp.Problem(cp.Minimize(cp.sum_squares(z - x)), constraints(z))
    problem.solve(solver="CLARABEL", tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-10)
    return z.value


def projector(factory):
    """`(x, *parameters) -> (projection, whether the set contains it)`, compiled once."""

    @jax.jit
    def project(x, *parameters):
        C = factory(*parameters)
        z = C(x)
        return z, C.contains(z)

    return project


def check_derivatives(factory, x, *parameters, directions=None, second=False):
    """Both modes against central differences, in `x` and every parameter at once."""
    rng = np.random.default_rng(1)
    point = [np.asarray(v, float) for v in (x, *parameters)]
    directions = [rng.normal(size=v.shape) for v in point] if directions is None else directions
    weights = rng.normal(size=point[0].shape)

    def along(t):
        x, *parameters = (v + t * d for v, d in zip(point, directions, strict=True))
        return (weights * factory(*parameters)(x)).sum()

    forward = lambda t: jax.jvp(along, (t,), (1.0,))

    # One program gives the value, the forward derivative and the reverse one.
    @jax.jit
    def orders(t):
        if second:
            (value, slope), pull = jax.vjp(forward, t)
            return value, slope, pull((1.0, 0.0))[0], pull((0.0, 1.0))[0]
        value, push = jax.linearize(along, t)
        return value, push(1.0), jax.linear_transpose(push, t)(1.0)[0]

    at = orders(0.0)
    difference = (np.array(orders(1e-6)) - np.array(orders(-1e-6))) / 2e-6
    np.testing.assert_allclose(at[1:3], difference[0], rtol=1e-6, atol=1e-7, equal_nan=False)
    if second:
        np.testing.assert_allclose(at[3], difference[1], rtol=1e-6, atol=1e-7, equal_nan=False)
