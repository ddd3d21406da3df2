"""Solve the optimality conditions on an active set, by repeated steps with one factor."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox.base import tree
from jaxprox.base.loop import iterate
from jaxprox.linalg import reductions
from jaxprox.solvers._interior_point import newton
from jaxprox.solvers._interior_point.program import Program

_MOST_STEPS = 30
_GAIN = 0.8  # a residual above this fraction of the last is rounding


class Equations(NamedTuple):
    """`stationarity(x, y) = 0`, and `Ax = target` on the rows that have a weight in the factor."""

    stationarity: Callable[[Array, Array], Array]  # `∇f + Aᵀy`
    target: Array
    gradient_terms: Any  # the residuals are relative to these
    row_terms: Any
    move: Callable[[Array, Array], Array] = jnp.add  # `x` after a correction


class Refined(NamedTuple):
    x: Array
    y: Array
    dx: Array  # the Newton step from there
    dy: Array
    rhs: Array  # `(H + ρ + AᵀWA) dx`
    residual: Array


def refine(
    model: Program, factor: newton.Factor, equations: Equations, x: Array, y: Array
) -> Refined:
    """Proximal steps from `(x, y)` to the nearest solution. Held entries must start on target.

    A step is kept only if it lowers the residual. Where the solutions are not unique, a step that
    answers mere rounding runs far along them, and would break the bounds that are not held.
    """
    rows, weights = model.rows, factor.weights
    is_pinned = sum(rows.on_entries(weights), 0 * x) > 0

    def step(carry: tuple[Refined, Array]) -> tuple[Refined, Array]:
        old = carry[0]
        x, y = equations.move(old.x, old.dx), old.y + old.dy
        excess = jnp.where(rows.is_entry | (weights == 0), 0, rows.apply(x) - equations.target)
        b = -equations.stationarity(x, y)
        dx, dy = newton.solve(model, factor, b, weights * excess)
        relative = tree.ratio(b, equations.gradient_terms), tree.ratio(excess, equations.row_terms)
        new = Refined(
            x=x,
            y=y,
            dx=jnp.where(is_pinned, 0, dx),
            dy=jnp.where(weights == 0, 0, dy),
            rhs=b - rows.adjoint(weights * excess),
            residual=jnp.maximum(*reductions.peaks(*relative)),
        )
        better = (new.residual < old.residual) | jnp.isinf(old.residual)
        going = (new.residual < _GAIN * old.residual) & (new.residual > tree.eps(x) / 4)
        return tree.where(better, new, old), going

    infinity = jnp.full((), jnp.inf, x.dtype)
    start = Refined(x=x, y=y, dx=0 * x, dy=0 * y, rhs=0 * x, residual=infinity)
    return iterate(step, (start, jnp.array(True)), lambda carry: carry[1], _MOST_STEPS)[0][0]
