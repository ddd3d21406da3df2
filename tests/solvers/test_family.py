"""Every solver against an independent one, with a cap on its steps."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
import scipy.sparse
from numpy.testing import assert_allclose

from jaxprox import Problem, Status, losses, minimize, projections, prox, solvers, steps
from tests.problems import by_cvxpy, distance, regression, squares

pytestmark = pytest.mark.contracts

A, b = regression()
y, D, X0 = np.sign(b), np.diff(np.eye(8), axis=0), np.zeros(8)
LOW, HIGH = np.linalg.eigvalsh(A.T @ A)[[0, -1]]
fit = lambda x: cp.sum_squares(A @ x - b) / 2
logit = lambda x: cp.sum(cp.logistic(-cp.multiply(y, A @ x)))
margins = lambda x: cp.sum(cp.pos(1 - cp.multiply(y, A @ x)))
fused = lambda D: prox.l1(0.5) + prox.compose(prox.l1(1.0), D) + projections.box(-0.3, 0.4)
fused_terms = lambda f, x: (f(x) + 0.5 * cp.norm1(x) + cp.norm1(D @ x), x >= -0.3, x <= 0.4)
LEAST, LOGISTIC = losses.least_squares(A, b), losses.logistic(A, y)

PROBLEMS = {
    "squares": (LEAST, None, lambda x: [fit(x)]),
    "smooth": (
        lambda x: LOGISTIC(x) + x @ x / 2,
        None,
        lambda x: [logit(x) + cp.sum_squares(x) / 2],
    ),
    "lasso": (LEAST, prox.l1(3.0), lambda x: [fit(x) + 3 * cp.norm1(x)]),
    "logistic": (LOGISTIC, prox.l1(0.5), lambda x: [logit(x) + 0.5 * cp.norm1(x)]),
    "simplex": (LEAST, projections.simplex(), lambda x: [fit(x), x >= 0, cp.sum(x) == 1]),
    "fused": (LEAST, fused(D), lambda x: fused_terms(fit, x)),
    "fused sparse": (LEAST, fused(scipy.sparse.csr_array(D)), lambda x: fused_terms(fit, x)),
    "fused logistic": (LOGISTIC, fused(jnp.diff), lambda x: fused_terms(logit, x)),
    "svm": (
        losses.hinge(A, y),
        prox.squared_l2(1.0),
        lambda x: [margins(x) + cp.sum_squares(x) / 2],
    ),
    "deviations": (None, prox.compose(prox.l1(1.0), A, -b), lambda x: [cp.norm1(A @ x - b)]),
    "pursuit": (
        None,
        prox.l1(1.0) + prox.compose(projections.box(b[:4], b[:4]), A[:4]),
        lambda x: [cp.norm1(x), A[:4] @ x == b[:4]],
    ),
}


@pytest.mark.parametrize(
    ("name", "solver", "cap"),
    [
        ("smooth", solvers.gradient_descent(), 150),
        ("smooth", solvers.gradient_descent(steps.exact()), 150),
        ("smooth", solvers.gradient_descent(momentum=0.5), 150),
        ("smooth", solvers.gradient_descent(nesterov=True), 100),
        ("squares", solvers.gradient_descent(1 / HIGH, 0.6), 200),
        ("squares", solvers.gradient_descent(1 / HIGH, 0.6, True), 200),
        ("squares", solvers.proximal_newton(), 6),
        ("lasso", solvers.proximal_gradient(steps.barzilai_borwein()), 100),
        ("lasso", solvers.fista(1 / HIGH, False, LOW), 150),
        ("lasso", solvers.fista(optax.linear_schedule(0.0, 1 / HIGH, 10)), 150),
        ("lasso", solvers.admm(), 150),
        ("lasso", solvers.primal_dual(), 400),
        ("logistic", solvers.fista(), 150),
        ("logistic", solvers.proximal_newton(), 15),
        ("logistic", solvers.proximal_point(10.0), 30),
        ("simplex", solvers.projected_gradient(), 150),
        ("simplex", solvers.proximal_newton(), 8),
        ("fused", None, 300),
        ("fused", solvers.fista(), 100),
        ("fused sparse", solvers.douglas_rachford(), 500),
        ("fused sparse", solvers.primal_dual(), 1000),
        ("fused logistic", solvers.admm(), 300),
        ("fused logistic", solvers.primal_dual(), 1000),
        ("svm", None, 2000),
        ("deviations", solvers.admm(), 4000),
        ("pursuit", solvers.primal_dual(), 3000),
    ],
    ids=lambda v: getattr(v, "_name", None),
)
def test_against_cvxpy(name, solver, cap):
    f, g, reference = PROBLEMS[name]
    result = minimize(f, X0, prox=g, solver=solver, max_steps=cap)
    x, value = by_cvxpy(8, reference)
    assert_allclose(result.x, x, atol=2e-6)
    assert_allclose(result.value, value, rtol=1e-7)
    if name.startswith("fused"):
        assert result.x.min() >= -0.3 and result.x.max() <= 0.4


def iterates(solver, f=LEAST, g=None, x0=X0, count=6):
    problem = Problem(f, g)
    advance = lambda state, _: (solver.step(problem, state),) * 2
    return jax.jit(lambda: jax.lax.scan(advance, solver.init(problem, x0), length=count)[1].x)()


def test_methods_coincide_in_special_cases():
    step = 1 / HIGH
    plain = iterates(solvers.gradient_descent(step))
    for same in (
        solvers.proximal_gradient(step),
        solvers.gradient_descent(step, 0.0),
        solvers.gradient_descent(step, 0.0, True),
        solvers.subgradient(step, output="last"),
    ):
        assert_allclose(iterates(same), plain, atol=1e-14)
    assert_allclose(
        iterates(solvers.gradient_descent(step, None, True)), iterates(solvers.fista(step, False))
    )
    assert_allclose(
        iterates(solvers.proximal_point(0.3), None, prox.l1(1.0), b),
        iterates(solvers.proximal_gradient(0.3), None, prox.l1(1.0), b),
    )


def test_iterates_are_the_textbook_ones():
    grad, step = lambda x: A.T @ (A @ x - b), 1 / HIGH
    shrink = lambda v, t: np.sign(v) * np.maximum(np.abs(v) - t, 0)
    resolve = lambda v: np.linalg.solve(np.eye(8) + 0.1 * A.T @ A, v + 0.1 * A.T @ b)
    x = ahead = steep = ball = previous = v = backward = X0
    t = 1
    for _ in range(6):
        new, t, old = shrink(ahead - step * grad(ahead), step), (1 + np.sqrt(1 + 4 * t**2)) / 2, t
        x, ahead = new, new + (old - 1) / t * (new - x)
        g = grad(steep)
        steep = steep - g @ g / np.sum((A @ g) ** 2) * g
        ball, previous = ball - step * grad(ball) + 0.5 * (ball - previous), ball
        v = v + resolve(2 * shrink(v, 0.1) - v) - shrink(v, 0.1)
        backward = resolve(backward)
    assert_allclose(iterates(solvers.fista(step, False), g=prox.l1(1.0))[-1], x, atol=1e-13)
    assert_allclose(iterates(solvers.gradient_descent(steps.exact()))[-1], steep)
    assert_allclose(iterates(solvers.gradient_descent(step, 0.5))[-1], ball)
    assert_allclose(iterates(solvers.douglas_rachford(0.1), g=prox.l1(1.0))[-1], shrink(v, 0.1))
    assert_allclose(iterates(solvers.proximal_point(0.1))[-1], backward, atol=1e-8)


def test_backtracking_meets_armijo_at_every_step():
    f = lambda x: jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)
    slope = lambda x: jnp.sum(jax.grad(f)(x) ** 2)
    solver = solvers.gradient_descent(steps.backtracking(sufficient_decrease=0.3))
    h = minimize(f, [-1.2, 1.0], solver=solver, tol=0, max_steps=50, history=slope).history
    assert (np.diff(h.value) <= -0.299 * h.step_size[1:] * h.extra[:-1]).all()


def test_four_ways_to_split_an_elastic_net():
    expected, _ = by_cvxpy(8, lambda x: [fit(x) + 2 * cp.norm1(x) + 1.5 * cp.sum_squares(x)])
    smooth, one = lambda x: LEAST(x) + 1.5 * x @ x, lambda x: 2 * jnp.abs(x).sum()
    assert_allclose(minimize(LEAST, X0, prox=prox.elastic_net(2, 3)).x, expected, atol=1e-7)
    assert_allclose(minimize(smooth, X0, prox=prox.l1(2)).x, expected, atol=1e-7)
    solver = solvers.subgradient(steps.diminishing(0.1, 1.0))
    for f, g in (
        (lambda x: LEAST(x) + one(x), prox.squared_l2(3)),
        (lambda x: smooth(x) + one(x), None),
    ):
        assert_allclose(
            minimize(f, X0, prox=g, solver=solver, max_steps=10**5).x, expected, atol=1e-4
        )


def test_admm_recovers_from_any_first_rho():
    g = prox.compose(prox.l1(1.0), jnp.diff)
    for rho in 10.0 ** np.arange(-3, 4):
        args = (np.array([0.0, 0, 3, 3]),)
        result = minimize(
            distance, np.zeros(4), args=args, prox=g, solver=solvers.admm(rho), max_steps=300
        )
        assert_allclose(result.x, [0.5, 0.5, 2.5, 2.5], rtol=1e-7)
        assert result.state.primal_residual < 1e-7 and result.state.dual_residual < 1e-7


@pytest.mark.parametrize(
    "solver", [solvers.admm(), solvers.primal_dual(), solvers.proximal_newton()]
)
def test_pytrees_in_float32_under_vmap(solver):
    f = lambda p, t: distance(p["u"], t * b) + distance(p["v"], t)
    g = prox.tree({"u": prox.l1(1.0), "v": None}) + projections.box(-1, 1)
    x0 = {"u": jnp.zeros(20, jnp.float32), "v": jnp.zeros((2, 2), jnp.float32)}
    scales = np.array([0.5, 2.0], np.float32)
    x = jax.vmap(lambda t: minimize(f, x0, args=(t,), prox=g, solver=solver).x)(scales)
    targets = np.outer(scales, b)
    assert_allclose(x["u"], np.clip(targets - np.clip(targets, -1, 1), -1, 1), atol=1e-4)
    assert_allclose(x["v"][:, 0, 0], [0.5, 1], atol=1e-4)


def test_newton_where_the_hessian_is_indefinite_flat_or_large():
    newton = solvers.proximal_newton()
    result = minimize(lambda x: (x - 3) ** 2 / 2, 3.0, prox=prox.l_half(1.0), solver=newton)
    assert_allclose(result.x, 2.695453, atol=1e-6)
    wells = lambda x: (x[0] ** 2 - 1) ** 2 + jnp.logaddexp(x[1] - 1, 1 - x[1])
    assert_allclose(minimize(wells, [0.1, 50.0], solver=newton, max_steps=60).x, [1, 1], rtol=1e-7)
    wide, target = regression(30, 300)
    loss, g = losses.logistic(wide, np.sign(target)), prox.l1(0.5)
    value = by_cvxpy(
        300,
        lambda x: [cp.sum(cp.logistic(-cp.multiply(np.sign(target), wide @ x))) + cp.norm1(x) / 2],
    )[1]
    assert_allclose(minimize(loss, np.zeros(300), prox=g, solver=newton, max_steps=15).value, value)


def test_newton_projects_in_the_hessians_metric():
    result = minimize(
        squares, X0, args=(A, b), prox=projections.non_negative(), solver=solvers.proximal_newton()
    )
    assert_allclose(result.x, scipy.optimize.nnls(A, b)[0], rtol=1e-7, atol=0)


@pytest.mark.parametrize(
    ("f", "solver"),
    [
        (None, solvers.alternating_projections()),
        (LEAST, solvers.admm()),
        (LEAST, solvers.primal_dual()),
    ],
)
def test_sets_that_meet_and_sets_that_do_not(f, solver):
    def solve(radius):
        sets = (
            projections.l2_ball(radius)
            + prox.compose(projections.box(1.0), A[:2])
            + projections.box(-1, 1)
        )
        return minimize(f, np.ones(8), prox=sets, solver=solver)

    result = jax.jit(jax.vmap(solve))(np.array([1.0, 0.1]))
    assert result.status.tolist() == [Status.CONVERGED, Status.INFEASIBLE]
    assert np.linalg.norm(result.x[0]) <= 1 + 1e-8 and (A[:2] @ result.x[0] >= 1 - 1e-8).all()
    assert np.isfinite(result.value[0]) and result.value[1] == np.inf


def test_boxes_that_do_not_meet():
    sets = projections.box(0, 1) + projections.box(2, 3)
    assert jax.jit(lambda: minimize(LEAST, X0, prox=sets).status)() == Status.INFEASIBLE


@pytest.mark.parametrize(
    ("solver", "f", "g", "message"),
    [
        (
            solvers.gradient_descent(),
            LEAST,
            prox.l1(1),
            "gradient_descent cannot take l1.*proximal_gradient",
        ),
        (solvers.projected_gradient(), LEAST, prox.l1(1), "l1: it is a penalty.*proximal_gradient"),
        (solvers.fista(), losses.hinge(A, y), None, "fista cannot take the loss hinge.*admm"),
        (solvers.fista(steps.barzilai_borwein()), LEAST, None, "steps.barzilai_borwein"),
        (solvers.proximal_gradient(steps.exact()), LEAST, prox.l1(1), "steps.exact"),
        (solvers.admm(), LEAST, prox.l0(1), "admm cannot take l0: it is not convex.*fista"),
        (solvers.alternating_projections(), LEAST, projections.box(0), "`fun`"),
        (solvers.alternating_projections(), None, prox.l1(1), "needs sets"),
        (solvers.subgradient(min_norm=True), LEAST, prox.l2(1), "l2.*subdifferential"),
    ],
)
def test_refusals_name_the_solver_the_term_and_another(solver, f, g, message):
    with pytest.raises(ValueError, match=message):
        minimize(f, X0, prox=g, solver=solver)


@pytest.mark.parametrize("solver", [solvers.admm(), solvers.interior_point()])
def test_a_function_as_the_map_may_add_a_constant(solver):
    g = prox.compose(projections.non_negative(), lambda x: jnp.diff(x) - 1)
    result = minimize(losses.quadratic(np.eye(3)), np.zeros(3), prox=g, solver=solver)
    assert_allclose(result.x, [-1, 0, 1], atol=1e-8)


def test_swapped_arguments_and_a_curved_map_name_their_cause():
    problem, solver = Problem(LEAST), solvers.fista()
    state = jax.eval_shape(solver.init, problem, X0)
    with pytest.raises(TypeError, match=r"order.*step\(problem, state\)"):
        solver.step(state, problem)
    for curved in (jnp.square, jax.nn.softmax, jnp.sort):
        with pytest.raises(ValueError, match="`A` must be a linear function.*constraint"):
            minimize(LEAST, X0, prox=prox.compose(prox.l1(1.0), curved))
