"""Curved constraints, against the optima that Hock and Schittkowski (1981) publish."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxprox import Status, minimize, projections, prox, solvers

INF, N, M, TERMS = np.inf, 5, 3, 9
ZERO, AT_LEAST_0, ONE = (0, 0), (0, INF), np.eye(N + 1)[N]


class Polynomial:
    """A sum of products of affine forms: data, so that one small program serves every problem."""

    def __init__(self, terms):
        affine = sum((term[0] for term in terms if len(term) == 1), 0 * ONE)
        self.terms = [term for term in terms if len(term) > 1] + [[affine]] * bool(affine.any())

    def __add__(self, other):
        more = other.terms if isinstance(other, Polynomial) else [[other * ONE]]
        return Polynomial(self.terms + more)

    def __mul__(self, other):
        if isinstance(other, Polynomial):
            return Polynomial([a + b for a in self.terms for b in other.terms])
        return Polynomial([[other * first, *rest] for first, *rest in self.terms])

    def as_array(self):
        terms = self.terms + [[0 * ONE]] * (TERMS - len(self.terms))
        return np.array([term + [ONE] * (N - len(term)) for term in terms])

    __radd__, __rmul__ = __add__, __mul__
    __neg__ = lambda self: -1 * self
    __sub__ = lambda self, other: self + -other
    __rsub__ = lambda self, other: -self + other
    __truediv__ = lambda self, number: self * (1 / number)
    __pow__ = lambda self, power: math.prod([self] * power)


def case(f, rows, start, value, lower=-INF, upper=INF):
    """`rows` pairs each function with its bounds. All are padded to one shape."""
    n, free = len(start), [(lambda *x: 0 * x[0], (-INF, INF))] * (M - len(rows))
    functions, bounds = zip(*rows, *free, strict=True)
    x = [Polynomial([[form]]) for form in np.eye(N + 1)[:N]]
    cost = f(*x[:n]) + sum((v - 1) ** 2 for v in x[n:])
    forms = np.array([p.as_array() for p in (cost, *(c(*x[:n]) for c in functions))])
    pad = lambda v, fill: np.pad(np.broadcast_to(v, n) * 1.0, (0, N - n), constant_values=fill)
    data = forms, pad(start, 1), *np.array(bounds, float).T, pad(lower, -INF), pad(upper, INF)
    return data, value


def evaluate(forms, x):
    factors = forms[..., :N] @ x + forms[..., N]
    return math.prod(factors[..., i] for i in range(N)).sum(-1)


HS = {
    6: case(lambda a, b: (1 - a) ** 2, [(lambda a, b: 10 * (b - a**2), ZERO)], [-1.2, 1], 0),
    10: case(
        lambda a, b: a - b,
        [(lambda a, b: -3 * a**2 + 2 * a * b - b**2 + 1, AT_LEAST_0)],
        [-10, 10],
        -1,
    ),
    11: case(
        lambda a, b: (a - 5) ** 2 + b**2 - 25,
        [(lambda a, b: b - a**2, AT_LEAST_0)],
        [4.9, 0.1],
        -8.498464223,
    ),
    12: case(
        lambda a, b: a**2 / 2 + b**2 - a * b - 7 * a - 7 * b,
        [(lambda a, b: 25 - 4 * a**2 - b**2, AT_LEAST_0)],
        [0, 0],
        -30,
    ),
    14: case(
        lambda a, b: (a - 2) ** 2 + (b - 1) ** 2,
        [(lambda a, b: 1 - a**2 / 4 - b**2, AT_LEAST_0), (lambda a, b: a - 2 * b + 1, ZERO)],
        [2, 2],
        9 - 2.875 * 7**0.5,
    ),
    18: case(
        lambda a, b: a**2 / 100 + b**2,
        [(lambda a, b: a * b, (25, INF)), (lambda a, b: a**2 + b**2, (25, INF))],
        [2, 2],
        5,
        [2, 0],
        50,
    ),
    19: case(
        lambda a, b: (a - 10) ** 3 + (b - 20) ** 3,
        [
            (lambda a, b: (a - 5) ** 2 + (b - 5) ** 2, (100, INF)),
            (lambda a, b: (a - 6) ** 2 + (b - 5) ** 2, (-INF, 82.81)),
        ],
        [20.1, 5.84],
        -6961.81381,
        [13, 0],
        100,
    ),
    27: case(
        lambda a, b, c: (a - 1) ** 2 / 100 + (b - a**2) ** 2,
        [(lambda a, b, c: a + c**2 + 1, ZERO)],
        [2, 2, 2],
        0.04,
    ),
    29: case(
        lambda a, b, c: -a * b * c,
        [(lambda a, b, c: a**2 + 2 * b**2 + 4 * c**2, (-INF, 48))],
        [1, 1, 1],
        -16 * 2**0.5,
    ),
    39: case(
        lambda a, b, c, d: -a,
        [(lambda a, b, c, d: b - a**3 - c**2, ZERO), (lambda a, b, c, d: a**2 - b - d**2, ZERO)],
        [2, 2, 2, 2],
        -1,
    ),
    40: case(
        lambda a, b, c, d: -a * b * c * d,
        [
            (lambda a, b, c, d: a**3 + b**2 - 1, ZERO),
            (lambda a, b, c, d: a**2 * d - c, ZERO),
            (lambda a, b, c, d: d**2 - b, ZERO),
        ],
        [0.8] * 4,
        -0.25,
    ),
    43: case(
        lambda a, b, c, d: a**2 + b**2 + 2 * c**2 + d**2 - 5 * a - 5 * b - 21 * c + 7 * d,
        [
            (lambda a, b, c, d: a**2 + b**2 + c**2 + d**2 + a - b + c - d, (-INF, 8)),
            (lambda a, b, c, d: a**2 + 2 * b**2 + c**2 + 2 * d**2 - a - d, (-INF, 10)),
            (lambda a, b, c, d: 2 * a**2 + b**2 + c**2 + 2 * a - b - d, (-INF, 5)),
        ],
        [0] * 4,
        -44,
    ),
    65: case(
        lambda a, b, c: (a - b) ** 2 + (a + b - 10) ** 2 / 9 + (c - 5) ** 2,
        [(lambda a, b, c: a**2 + b**2 + c**2, (-INF, 48))],
        [-5, 5, 0],
        0.9535288567,
        [-4.5, -4.5, -5],
        [4.5, 4.5, 5],
    ),
    71: case(
        lambda a, b, c, d: a * d * (a + b + c) + c,
        [
            (lambda a, b, c, d: a * b * c * d, (25, INF)),
            (lambda a, b, c, d: a**2 + b**2 + c**2 + d**2, (40, 40)),
        ],
        [1, 5, 5, 1],
        17.0140173,
        1,
        5,
    ),
    78: case(
        lambda a, b, c, d, e: a * b * c * d * e,
        [
            (lambda a, b, c, d, e: a**2 + b**2 + c**2 + d**2 + e**2, (10, 10)),
            (lambda a, b, c, d, e: b * c - 5 * d * e, ZERO),
            (lambda a, b, c, d, e: a**3 + b**3 + 1, ZERO),
        ],
        [-2, 1.5, 2, -1, -1],
        -2.91970041,
    ),
}
SQUARES = lambda a, b: a**2 + b**2
OTHERS = {
    "saddle": case(SQUARES, [(lambda a, b: a**2 + 4 * b**2, (4, 4))], [0, 0], 1),
    "apart": case(SQUARES, [(SQUARES, (-INF, 1)), (lambda a, b: a + b, (3, INF))], [0, 0], None),
    "unbounded": case(lambda a, b: -b, [(lambda a, b: b - a**2, AT_LEAST_0)], [1, 2], None),
}
CASES = HS | OTHERS


@jax.jit
def solve(forms, start, low, high, lower, upper, columns, rows, cost):
    curves = lambda u: rows * evaluate(forms[1:], columns * u)
    g = projections.constraint(curves, rows * low, rows * high)
    g += projections.box(lower / columns, upper / columns)
    return minimize(lambda u: cost * evaluate(forms[0], columns * u), start / columns, prox=g)


def solve_case(name, dtype=np.float64, units=None):
    arrays = *CASES[name][0], *(units or (np.ones(N), np.ones(M), 1))
    return solve(*(np.asarray(v, dtype) for v in arrays))


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("number", HS)
def test_hock_and_schittkowski_in_any_units(number, dtype, rng):
    (forms, _, low, high, _, _), value = HS[number]
    accuracy = 1e-7 if dtype is np.float64 else 1e-4
    for spread in (0, 3):
        columns, rows, cost = (10 ** rng.uniform(-spread, spread, size) for size in (N, M, ()))
        result = solve_case(number, dtype, (columns, rows, cost))
        assert result.converged
        x = columns * np.array(result.x, float)
        (found, *c), terms = evaluate(forms, x), evaluate(abs(forms[1:]), abs(x))
        assert_allclose(found, value, rtol=accuracy, atol=accuracy)
        # A row holds to `tol` of `|c| + Σ|xᵢ·∂c/∂xᵢ|`: for a quartic, at most 5 times its terms.
        tol = 1e-9 if dtype is np.float64 else 5e-6
        assert (abs(c - np.clip(c, low, high)) <= 5 * tol * terms).all()


@pytest.mark.slow
def test_the_multipliers_of_rosen_and_suzuki():
    assert_allclose(solve_case(43).multipliers[0], [1, 0, 2], atol=1e-8)


def test_a_saddle_sets_that_do_not_meet_and_no_lower_bound():
    result = solve_case("saddle")
    assert result.converged and abs(result.value - 1) < 1e-8
    assert solve_case("apart").status == Status.INFEASIBLE
    assert solve_case("unbounded").status == Status.DIVERGED


@pytest.mark.slow
def test_derivatives_of_a_projection_on_a_sphere_beside_other_terms():
    def outputs(r):
        sphere = projections.constraint(lambda p: {"size": p["x"] @ p["x"] / r**2}, 1.0, 1.0)
        g = (
            prox.tree({"x": prox.l1(1.0)})
            + sphere
            + prox.compose(prox.l1(0.0), lambda p: p["x"][0])
        )
        f = lambda p: jnp.sum((p["x"] - jnp.array([4.0, 5.0, 0.5])) ** 2) / 2
        result = minimize(f, {"x": jnp.ones(3)}, prox=g)
        return (jnp.hstack([result.x["x"], result.value, result.multipliers[1]["size"]]),) * 2

    # x = r·(3, 4, 0)/5, the value is r²/2 − 5r + 20.625, and the multiplier is r(5 − r)/2.
    slopes, values = jax.jit(jax.jacrev(outputs, has_aux=True))(2.0)
    assert_allclose(values, [1.2, 1.6, 0, 12.625, 3], atol=1e-8)
    assert_allclose(slopes, [0.6, 0.8, 0, -3, 0.5], atol=1e-7)


def test_what_cannot_take_a_constraint_says_so():
    disc = projections.constraint(lambda x: x @ x, upper=1.0)
    with pytest.raises(TypeError, match="no projection.*augmented_lagrangian"):
        disc(np.ones(2))
    for solver in (solvers.admm(), solvers.interior_point(), solvers.fista()):
        with pytest.raises((TypeError, ValueError), match="constraint.*augmented_lagrangian"):
            minimize(jnp.sum, np.ones(2), prox=disc + prox.l1(1.0), solver=solver)
    with pytest.raises(TypeError, match="not a comparison"):
        minimize(jnp.sum, np.ones(2), prox=projections.constraint(lambda x: x > 0))
    with pytest.raises(ValueError, match=r"broadcast against `fun\(x\)`"):
        minimize(jnp.sum, np.ones(2), prox=projections.constraint(jnp.sin, np.zeros(3)))
    assert disc.contains([0.6, 0.8]) and not disc.contains([0.6, 0.81])
