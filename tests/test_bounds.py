"""The formulas against their definitions, and recorded histories against the formulas."""

import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.optimize import linprog

from jaxprox import bounds, losses, minimize, projections, prox, solvers, steps

STEPS = 300
K = np.arange(STEPS + 1)
SMOOTH = {"radius": 3.0, "step_size": 0.25}
KINKED = {"radius": 3.0, "max_slope": 2.0}
close = partial(np.testing.assert_allclose, rtol=1e-12)


def test_smooth_formulas():
    k, strong = K[1:], {**SMOOTH, "strong_convexity": 0.16}
    close(bounds.gradient_descent(K, **SMOOTH), 18 / np.maximum(K, 1))
    close(bounds.proximal_gradient(K, **SMOOTH), [np.inf, *(18 / k)])
    close(bounds.proximal_gradient(k, **strong), 18 * np.minimum(1 / k, 0.96**k))
    close(bounds.squared_distance(K, **strong), 9 * 0.96**K)
    close(bounds.fista(K, **SMOOTH), [np.inf, *(72 / (k + 1) ** 2)])
    close(bounds.fista(k, **strong), 72 * 0.8**k)
    close(bounds.squared_distance([0, 1], **SMOOTH, strong_convexity=4.0), [9, 0])


@pytest.mark.parametrize(
    ("rule", "size"),
    [
        (0.1, lambda j: 0.1 + 0 * j),
        (steps.diminishing(0.3), lambda j: 0.3 / np.sqrt(j + 1)),
        (steps.diminishing(0.3, 1), lambda j: 0.3 / (j + 1)),
        (steps.diminishing(0.3, 0), lambda j: 0.3 + 0 * j),
        (steps.geometric(0.3, 0.999), lambda j: 0.3 * 0.999**j),
        (steps.geometric(0.3, 1.0), lambda j: 0.3 + 0 * j),
        (lambda j: 1 / (j + 5.0), lambda j: 1 / (j + 5)),
    ],
)
def test_subgradient_formula_is_the_sum_over_its_steps(rule, size):
    k = np.array([1, 2, 1023, 1024, 1025, 30_000])
    sizes = size(np.arange(30_000, dtype=np.longdouble))
    total, squares = (np.cumsum(sizes**p)[k - 1].astype(float) for p in (1, 2))
    bound = partial(bounds.subgradient, **KINKED, step_size=rule)
    close(bound(k), (9 + 4 * squares) / (2 * total))
    close(bound(k, normalize=True), 2 * (9 + squares) / (2 * total))
    assert bound(0 * k).min() == np.inf


def test_other_subgradient_formulas():
    close(bounds.subgradient(K[1:], **KINKED, step_size=steps.polyak(0.0)), 6 / np.sqrt(K[1:]))
    close(bounds.subgradient(K, max_slope=2.0, strong_convexity=0.5), 16 / (K + 1))


@pytest.mark.parametrize(
    ("bound", "constants", "expected"),
    [
        (bounds.gradient_descent, SMOOTH, math.ceil(18 / 7e-5)),
        (bounds.gradient_descent, {**SMOOTH, "radius": 0.0}, 0),
        (bounds.proximal_gradient, {**SMOOTH, "radius": 0.0}, 1),
        (bounds.fista, SMOOTH, math.ceil(math.sqrt(72 / 7e-5) - 1)),
        (bounds.fista, {**SMOOTH, "strong_convexity": 0.16}, math.ceil(math.log(7e-5 / 72, 0.8))),
        (
            bounds.squared_distance,
            {**SMOOTH, "strong_convexity": 4e-10},
            math.ceil(math.log(7e-5 / 9) / math.log1p(-1e-10)),
        ),
        (bounds.subgradient, {**KINKED, "step_size": steps.polyak(0.0)}, math.ceil(36 / 49e-10)),
        (bounds.subgradient, {"max_slope": 2.0, "strong_convexity": 0.5}, math.ceil(16 / 7e-5 - 1)),
    ],
)
def test_steps_needed_inverts_each_bound_even_without_x64(bound, constants, expected):
    with jax.enable_x64(False):
        assert bounds.steps_needed(bound, 7e-5, **constants) == expected


def test_steps_needed_with_a_schedule():
    constants = {**KINKED, "step_size": optax.constant_schedule(0.5)}
    assert bounds.steps_needed(bounds.subgradient, 2.3, **constants) == 7  # 9/k + 1


def test_traced_constants_and_float32():
    bound = jax.jit(jax.vmap(lambda step: bounds.fista(2, radius=3.0, step_size=step)))
    close(bound(jnp.array([0.5, -1.0])), [4, np.nan])
    with jax.enable_x64(False):
        slow = bounds.squared_distance(1e9, radius=1e12, step_size=1e-12, strong_convexity=1e3)
    np.testing.assert_allclose(slow, 1e24 / math.e, rtol=1e-5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: bounds.fista(-1, **SMOOTH), "`k` must be non-negative"),
        (lambda: bounds.fista(1e-3, **SMOOTH), "`k` must be a whole number"),
        (lambda: bounds.fista(1, radius=[1.0, 2.0], step_size=1), "`radius` must be a scalar"),
        (lambda: bounds.fista(1, radius=1, step_size=steps.backtracking()), "for a fixed step"),
        (lambda: bounds.fista(1, **SMOOTH, strong_convexity=5), "at most 1"),
        (lambda: bounds.subgradient(1, **KINKED), "both `radius` and `step_size`"),
        (lambda: bounds.subgradient(1, **KINKED, strong_convexity=1), "leave out `radius`"),
        (lambda: bounds.subgradient(1, **KINKED, step_size=steps.exact()), "steps.polyak"),
        (lambda: bounds.subgradient(1e9, **KINKED, step_size=lambda j: 1.0), "step by step"),
        (lambda: bounds.steps_needed(solvers.fista, 0.1, **SMOOTH), "such as bounds.fista"),
        (lambda: bounds.steps_needed(bounds.fista, 0, **SMOOTH), "`accuracy` must be positive"),
        (lambda: bounds.steps_needed(bounds.subgradient, 1, **KINKED, step_size=1), "still 2 "),
        (lambda: jax.jit(partial(bounds.steps_needed, bounds.fista))(0.1), "outside `jit`"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def itself(x):
    return x


def run(fun, x0, solver, g=None):
    record = minimize(fun, x0, prox=g, solver=solver, tol=0, max_steps=STEPS, history=itself)
    assert record.num_steps == STEPS
    return np.asarray(record.history.value), np.asarray(record.history.extra)


def assert_under(errors, bound, rounding=1e-12):
    assert np.all(errors <= np.asarray(bound) + rounding)
    assert errors[-1] < errors[0]


def planted(rng, subgradient, mu):
    """A quadratic with eigenvalues from `mu` to 4, whose sum with `g` is least at a known point."""
    best = np.maximum(rng.normal(size=12), 0)
    basis = np.linalg.qr(rng.normal(size=(12, 12)))[0]
    Q = basis * (mu + (4 - mu) * np.linspace(0, 1, 12) ** 4) @ basis.T
    return losses.quadratic(Q, -Q @ best - subgradient(best)), best


L1 = prox.l1(0.3), lambda x: np.where(x > 0, 0.3, -0.1)
CONE = projections.non_negative(), lambda x: np.where(x > 0, 0, -0.5)
FREE = prox.zero(), np.zeros_like


@pytest.mark.slow
@pytest.mark.parametrize(
    ("solver", "bound", "case"),
    [
        (solvers.gradient_descent, bounds.gradient_descent, FREE),
        (solvers.proximal_gradient, bounds.proximal_gradient, L1),
        (solvers.projected_gradient, bounds.proximal_gradient, CONE),
        (solvers.fista, bounds.fista, L1),
    ],
)
def test_gradient_methods_stay_under_their_bounds(solver, bound, case, rng):
    g, subgradient = case
    for mu, step in [(0, 0.25), (0, 0.05), (0.01, 0.25), (0.3, 0.1), (3.9, 0.25)] * 3:
        (f, best), x0 = planted(rng, subgradient, mu), 3 * rng.normal(size=12)
        options = {"restart": False, "strong_convexity": mu} if solver is solvers.fista else {}
        values, points = run(f, x0, solver(step, **options), g)
        constants = {"radius": np.linalg.norm(x0 - best), "step_size": step, "strong_convexity": mu}
        assert_under(values - float(f(best) + g.value(best)), bound(K, **constants))
        if solver is not solvers.fista:
            distances = np.sum((points - best) ** 2, axis=1)
            assert_under(distances, bounds.squared_distance(K, **constants))


def test_the_bound_of_the_proximal_gradient_method_is_within_two_of_the_worst_case():
    """On `cx` over `x ≥ 0` with `c = R/(2γk)`, the error after `k` steps is `R²/(4γk)`."""
    f = losses.quadratic([[0.0]], [3 / (2 * 0.25 * STEPS)])
    values, _ = run(f, [3.0], solvers.projected_gradient(0.25), projections.non_negative())
    close(2 * values[-1], bounds.proximal_gradient(STEPS, **SMOOTH))


@pytest.mark.parametrize(
    ("rule", "options"),
    [
        (0.01, {}),
        (steps.diminishing(0.05), {"output": "average"}),
        (steps.geometric(0.3, 0.99), {"normalize": True}),
        (steps.diminishing(0.3), {"normalize": True, "output": "average"}),
        (steps.polyak, {}),
    ],
)
def test_projected_subgradient_stays_under_its_bound(rule, options, rng):
    A, b, eye = rng.normal(size=(20, 4)), 3 * rng.normal(size=20), np.eye(20)
    ranges = [(-0.5, 0.5)] * 4 + [(0, None)] * 40
    best = linprog(np.r_[np.zeros(4), np.ones(40)], None, None, np.c_[A, eye, -eye], b, ranges)
    rule = rule(best.fun) if rule is steps.polyak else rule
    f, solver = lambda x: jnp.sum(jnp.abs(A @ x - b)), solvers.subgradient(rule, **options)
    values, _ = run(f, np.zeros(4), solver, projections.box(-0.5, 0.5))
    bound = bounds.subgradient(
        K,
        radius=np.linalg.norm(best.x[:4]),
        max_slope=np.linalg.norm(A, 2) * math.sqrt(20),
        step_size=rule,
        normalize="normalize" in options,
    )
    assert_under(values - best.fun, bound)


def test_strongly_convex_subgradient_stays_under_its_bound():
    """`‖x‖₁ + ¼‖x‖²` on the unit box has `μ = ½`, and slopes up to 1.5 in each entry."""
    f = lambda x: jnp.sum(jnp.abs(x) + x**2 / 4)
    solver = solvers.subgradient(steps.diminishing(2 / 0.5, power=1))
    values, _ = run(f, [0.9, -0.3, 0.55, 0.7], solver, projections.box(-1.0, 1.0))
    assert_under(values, bounds.subgradient(K, max_slope=3.0, strong_convexity=0.5))
