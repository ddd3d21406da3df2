"""An unrolled derivative is that of the steps that ran, so central differences must agree."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxprox import Problem, losses, minimize, projections, prox, solvers, steps

RNG = np.random.default_rng(0)
A, B, X0 = RNG.normal(size=(9, 5)) * [1, 2, 0.7, 1, 3], RNG.normal(size=9), RNG.normal(size=5)
D, SHIFT, PROBE = RNG.normal(size=(4, 5)), RNG.normal(size=(9, 5)), RNG.normal(size=5)


def squares(matrix, weight):
    return losses.least_squares(matrix, B)


def cosh(matrix, weight):
    return lambda x: jnp.sum(jnp.cosh((matrix @ x - B) / 3)) + weight * x @ x


def curve(matrix, weight):
    return losses.residuals(lambda x: jnp.append(jnp.sinh(matrix @ x / 3) - B, weight * x))


def nothing(matrix, weight):
    return None


def l1(matrix, weight):
    return prox.l1(weight)


def box(matrix, weight):
    return projections.box(-weight, 2 * weight)


def fused(matrix, weight):
    return prox.compose(prox.l1(weight), D + matrix[:4] / 4) + projections.box(-1.0, 1.0)


def sets(matrix, weight):
    return projections.l2_ball(weight) + prox.compose(projections.box(0.2, 1.0), matrix[:2])


# The splitting methods tune their step after each ten.
CASES = {
    "default": (None, squares, l1, 16),
    "fista": (solvers.fista(), cosh, l1, 12),
    "nesterov": (solvers.gradient_descent(nesterov=True), cosh, nothing, 12),
    "heavy_ball": (solvers.gradient_descent(momentum=0.5), cosh, nothing, 8),
    "exact": (solvers.gradient_descent(steps.exact()), cosh, nothing, 4),
    "polyak": (solvers.gradient_descent(steps.polyak(9.0)), cosh, nothing, 4),
    "proximal_gradient": (solvers.proximal_gradient(steps.backtracking(50.0)), cosh, l1, 6),
    "barzilai_borwein": (solvers.projected_gradient(steps.barzilai_borwein()), squares, box, 5),
    "proximal_point": (solvers.proximal_point(0.1), squares, l1, 3),
    "subgradient": (solvers.subgradient(output="last"), squares, l1, 6),
    "min_norm": (solvers.subgradient(steps.exact(), min_norm=True), squares, l1, 8),
    "min_norm_in_a_box": (solvers.subgradient(steps.exact(), min_norm=True), squares, box, 6),
    "admm": (solvers.admm(), squares, fused, 24),
    "douglas_rachford": (solvers.douglas_rachford(), cosh, fused, 14),
    "primal_dual": (solvers.primal_dual(), cosh, fused, 24),
    "alternating_projections": (solvers.alternating_projections(), nothing, sets, 3),
    "proximal_newton": (solvers.proximal_newton(), cosh, l1, 2),
    "newton_in_a_box": (solvers.proximal_newton(), cosh, box, 1),
    "levenberg_marquardt": (solvers.levenberg_marquardt(), curve, nothing, 3),
}


def by_minimize(solver, f, g, x0, count):
    return minimize(f, x0, prox=g, solver=solver, tol=0, max_steps=count, diff="unroll").x


def by_scan(solver, f, g, x0, count):
    problem, solver = Problem(f, g), solver or solvers.fista()
    step = lambda state, _: (solver.step(problem, state), None)
    return jax.lax.scan(step, solver.init(problem, x0), length=count)[0].x


def assert_matches_differences(fn, point, h=1e-6):
    both = jax.jit(jax.value_and_grad(fn))
    expected = [(both(point + e)[0] - both(point - e)[0]) / (2 * h) for e in h * np.eye(len(point))]
    assert np.abs(expected).max() > 1e-3
    assert_allclose(both(point)[1], expected, rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize("run", [by_minimize, by_scan])
@pytest.mark.parametrize("name", CASES)
def test_in_the_weight_the_data_and_the_start(name, run):
    solver, f, g, count = CASES[name]

    def output(p):
        data = A + p[1] * SHIFT, 0.3 + p[0]
        return PROBE @ run(solver, f(*data), g(*data), X0 + p[2] * PROBE, count)

    assert_matches_differences(output, np.zeros(3))
