"""The regularised Newton system, reduced to `x`: `(H + ρ + AᵀWA) dx = b`, with `W ≤ 1/δ`.

`ρ` and `δ` are proximal terms about the present point (Schwan et al., 2023). They let redundant
rows and a singular `H` through, and move no solution.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from jaxprox._jax import control
from jaxprox.base import tree
from jaxprox.base.loop import iterate
from jaxprox.core.operator import rounding
from jaxprox.linalg import reductions
from jaxprox.linalg.linear_maps import dot
from jaxprox.solvers._interior_point.rows import Rows

_RETRY = 16  # the factor on the margin, where rounding or `f` makes the matrix indefinite
_REFINEMENTS = 30
_GAIN = 0.8  # a correction above this fraction of the last is rounding


class Sizes(NamedTuple):
    length: Array  # of `x`
    force: Array  # of the terms of the gradient
    weight: Array  # how far the multipliers have to go, beside how far `x` has


class Program(NamedTuple):
    """The problem in the solver's units, with `∇f ≈ Hx + q`."""

    rows: Rows
    transposed: Array  # `rows.A.T`, stored so: the product `AᵀWA` is then twice as fast on CPU
    H: Array
    q: Array
    curvature: Array  # the size of the diagonal of `H`
    across: Array  # the curvature that a move of each row meets
    sizes: Sizes

    def gradient(self, x: Array) -> Array:
        return dot(self.H, x) + self.q

    @property
    def softness(self) -> Array:
        """`δ`. Rounding in `AᵀWA` acts as `ρ = eps/δ`, so `√eps` keeps both small."""
        eps = tree.eps(self.H)
        # A weight on the diagonal rounds nothing else away, so it may be far larger.
        fraction = jnp.where(self.rows.is_entry, eps**1.5, eps**0.5).astype(self.H.dtype)
        return fraction / (self.across + self.sizes.weight)


def model_of(rows: Rows, H: Array, q: Array, sizes: Any) -> Program:
    curvature = jnp.abs(diagonal(H))
    inverse = 1 / jnp.maximum(curvature, jnp.finfo(H.dtype).tiny ** 0.5)
    give = rows.apply(inverse, rows.A**2)
    return Program(rows, rows.A.T, H, q, curvature, jnp.where(give > 0, 1 / give, 0), sizes)


def diagonal(matrix: Array) -> Array:
    return matrix.ravel()[:: len(matrix) + 1]


def is_indefinite(model: Program) -> Array:
    """Whether `H` is, by more than rounding."""
    info = jnp.finfo(model.H.dtype)
    margin = info.eps**0.5 * model.curvature + info.tiny
    return jnp.isnan(jnp.linalg.cholesky(model.H + jnp.diag(margin))[-1, -1])


def factorise(model: Program, weights: Array) -> tuple[Array, Array]:
    """The Cholesky factor for `W = diag(weights)`, and whether `f` made the matrix indefinite."""
    rows, eps = model.rows, tree.eps(weights)
    matrix = model.H + dot(model.transposed * rows.dense(weights)[None], rows.A)
    size = jnp.abs(diagonal(matrix))
    shift = sum(rows.by_entry(weights), eps**0.75 * model.sizes.weight + 0 * model.q)

    def attempt(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        raised = matrix + jnp.eye(len(matrix), dtype=matrix.dtype) * (shift + carry[1] * size)[None]
        # The transpose is the layout that LAPACK takes.
        return lax.linalg.cholesky(raised.T, symmetrize_input=False), _RETRY * carry[1]

    failed = lambda carry: (jnp.isnan(carry[0][-1, -1]) | (carry[1] == eps)) & (carry[1] < 1 / eps)
    start = jnp.zeros_like(matrix), jnp.asarray(eps, size.dtype)
    factor, margin = control.while_loop(failed, attempt, start)
    return factor, margin > _RETRY * rounding(factor)


def solve(factor: Array, b: Array) -> Array:
    return cho_solve((factor, True), b)


class Refined(NamedTuple):
    x: Array
    y: Array
    dx: Array  # the last correction
    rhs: Array  # and what it answered


def solve_on_rows(
    rows: Rows, weights: Array, factor: Array, gradient: Any, target: Array, start: Any, size: Any
) -> Refined:
    """`gradient(x) + Aᵀy = 0` and `Ax = target` on the rows that have a weight, by proximal steps.

    They lead from `start = (x, y)` to the nearest solution, and go on while their length beside
    `size` falls. Entries of `x` that are themselves such rows must start at their targets.
    """

    def refine(carry: tuple[Refined, Array, Array]) -> tuple[Refined, Array, Array]:
        (x, y, *_), last, _ = carry
        excess = jnp.where(rows.is_entry | (weights == 0), 0, rows.apply(x) - target)
        rhs = -gradient(x) - rows.adjoint(y + weights * excess)
        dx = solve(factor, rhs)
        y += weights * (rows.apply(dx) + excess)
        dx = jnp.where(sum(rows.by_entry(weights), 0 * x) > 0, 0, dx)
        return Refined(x + dx, y, dx, rhs), reductions.peaks(tree.ratio(dx, size), dx)[0], last

    x, y = start
    eps, huge = tree.eps(x), jnp.asarray(jnp.finfo(x.dtype).max)
    gaining = lambda carry: (carry[1] > eps) & (carry[1] < _GAIN * carry[2])
    return iterate(refine, (Refined(x, y, x, x), huge / 2, huge), gaining, _REFINEMENTS)[0][0]
