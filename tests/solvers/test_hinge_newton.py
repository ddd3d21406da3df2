"""The SVM's solver. Its answers are checked in `tests/models`."""

import numpy as np
from numpy.testing import assert_allclose

from jaxprox import Problem, losses, prox
from jaxprox.solvers._hinge_newton import HingeNewton, moved_to


def test_a_rough_polish_leaves_the_true_slack_of_rows_that_it_puts_on_the_margin(rng):
    # Steps only add to the slack, so an error in it would never be mended.
    A, y, x = rng.normal(size=(8, 3)), np.array([1.0, -1.0] * 4), rng.normal(size=3)
    problem = Problem(losses.hinge(A, y, weights=np.ones(8)), prox.squared_l2(np.ones(3)))
    solver = HingeNewton(None, None)
    state = moved_to(problem, solver.init(problem, np.zeros(3)), x, -y / 2)
    assert_allclose(state.anchor, 0.5)
    assert_allclose(state.slack, 1 - y * (A @ x))
