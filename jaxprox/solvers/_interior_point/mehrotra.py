"""Mehrotra's predictor and corrector.

Each row has a confined quantity `a` and a complementary one `b`: `(r, y)` for an interval, and
`(y, r − corner)` for a kink. With slacks `s` and their multipliers `z`, the central path is

    ∇f + Aᵀy = 0,    s = (a − lower, upper − a),    b = z₁ − z₀,    s·z = μ.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprox._jax import control
from jaxprox.base import tree
from jaxprox.linalg import reductions
from jaxprox.solvers._interior_point.newton import Program, factorise, solve
from jaxprox.solvers._interior_point.rows import Rows

_TO_BOUNDARY = 0.99


class Iterate(NamedTuple):
    x: Array
    y: Array
    s: Array  # 1 where there is no barrier
    z: Array  # and 0


class Direction(NamedTuple):
    change: Iterate
    size: Array  # the step along it that keeps `s` and `z` positive
    side: Array  # -1 or 1 for a row that is heading for its lower or upper end, else 0
    curvature: Array  # of the Newton model along `change.x`


class PathResiduals(NamedTuple):
    """Of the central path's linear equations."""

    dual: Array
    slack: Array
    a: Array  # beyond the value of a fixed row
    b: Array  # for the others


def start(model: Program, x: Array, inside: bool) -> Iterate:
    """A centred point. With `inside`, bounds on `x` itself hold from the start, and so always."""
    rows, (length, force, _) = model.rows, model.sizes
    y = rows.if_kink(jnp.clip(0, *rows.ends), 0 * rows.corner)
    slack = _slack(rows, rows.if_kink(y, rows.apply(x)))
    least = rows.if_kink(force, jnp.where(rows.is_entry & inside, 0, length))
    s = jnp.where(rows.barriers, jnp.maximum(slack, least[None]), 1)
    z = jnp.where(rows.barriers, length * force / s, 0)
    return Iterate(x, rows.if_kink(y, z[1] - z[0]), s, z)


def residuals(rows: Rows, point: Iterate, grad: Array) -> PathResiduals:
    (_, y, s, z), r = point, rows.apply(point.x)
    a, b = rows.if_kink(y, r), rows.if_kink(r - rows.corner, y)
    return PathResiduals(
        grad + rows.adjoint(y),
        jnp.where(rows.barriers, _slack(rows, a) - s, 0),
        jnp.where(rows.fixed, a - rows.ends[0], 0),
        jnp.where(rows.fixed, 0, b + z[0] - z[1]),
    )


def direction(model: Program, point: Iterate, off: PathResiduals) -> Direction:
    rows, (x, _, s, z) = model.rows, point
    barriers, fixed, sign, softness = rows.barriers, rows.fixed, _signs(x), model.softness

    # Without `s` and `z`, each row reads `p·dy − q·dr = e`. Its softness adds `δ·q` to `p`.
    p, q = 1 - fixed.astype(x.dtype), jnp.where(fixed, 1, _both(z / s))
    p, q = rows.if_kink(q, p), rows.if_kink(p, q)
    pivot = p + softness * q
    factor, _ = factorise(model, q / pivot)

    def newton(count: Array, carry: tuple[Array, Direction]) -> tuple[Array, Direction]:
        """The step that changes `s·z` by `wanted`, and the change to ask of the next."""
        wanted, earlier = carry
        e = off.a - off.b - _both(sign * (wanted - z * off.slack) / s)
        e = rows.if_kink(-e, e)
        rhs = -off.dual - rows.adjoint(e / pivot)
        dx = solve(factor, rhs)
        dr = rows.apply(dx)
        dy = (q * dr + e) / pivot
        da = rows.if_kink(dy, (p * dr - softness * e) / pivot)
        ds = jnp.where(barriers, sign * da[None] + off.slack, 0)
        dz = (wanted - z * ds) / s

        falls = (jnp.where(barriers & (d < 0), d / v, 0).ravel() for d, v in ((ds, s), (dz, z)))
        size = 1 / jnp.maximum(jnp.maximum(*reductions.peaks(*falls)) / _TO_BOUNDARY, 1)
        products = s * z, (s + size * ds) * (z + size * dz), barriers.astype(x.dtype)
        gap, left, number, curvature = reductions.sums(*map(_both, products), rhs * dx)
        centre = tree.ratio(left, gap) ** 3 * tree.ratio(gap, number)
        heading = barriers & (ds * z < dz * s)  # Tapia's indicator, which has no units
        side = jnp.where(heading[0] & ~(heading[1] & (s[1] < s[0])), -1, heading[1].astype(x.dtype))
        side = jnp.where(count == 0, side, earlier.side)
        found = Direction(Iterate(dx, dy, ds, dz), size, side, curvature)
        return jnp.where(barriers, centre - s * z - ds * dz, 0), found

    zero, blank = jnp.zeros((), x.dtype), tree.zeros_like(point)
    return control.fori_loop(0, 2, newton, (-s * z, Direction(blank, zero, blank.y, zero)))[1]


def errors(model: Program, point: Iterate, off: PathResiduals, grad: Array) -> tuple[Array, Array]:
    """The largest residual beside the model's sizes, and the gap beside the objective's terms."""
    rows, (length, force, _), (x, y, s, z) = model.rows, model.sizes, point
    unit = rows.if_kink(force, length + 0 * y)
    primal = jnp.abs(off.a) / unit + _both(jnp.abs(off.slack) / (unit[None] + s))
    worst = reductions.peaks(primal + jnp.abs(off.b) * unit / length / force, off.dual / force)
    slopes = jnp.abs(x) * (jnp.abs(grad) + jnp.abs(model.q))
    gap, smooth, kinks, number = reductions.sums(
        _both(s * z),
        slopes,
        rows.if_kink(jnp.abs(y) * _both(z), 0 * y),
        _both(rows.barriers.astype(x.dtype)),
    )
    error = jnp.maximum(jnp.maximum(*worst), tree.ratio(gap, number) / length / force)
    return error, tree.ratio(gap, smooth + kinks)


def damped(found: Direction, x: Array, grad: Array, gradient: Callable[[Array], Array]) -> Array:
    """The step, halved until `f` is finite and curves little more than the Newton model does."""
    dx = found.change.x

    def too_long(size: Array) -> Array:
        ahead = gradient(x + size * dx)
        secant, noise = reductions.sums((ahead - grad) * dx, jnp.abs(grad * dx))
        return ~(secant <= 1.5 * size * found.curvature + tree.eps(x) ** 0.5 * noise) & (size > 0)

    return control.while_loop(too_long, lambda size: size / 2, found.size)


def _slack(rows: Rows, a: Array) -> Array:
    return _signs(a) * (a[None] - rows.ends)


def _signs(like: Array) -> np.ndarray:
    return np.array([[1], [-1]], like.dtype)


def _both(pair: Array) -> Array:
    return pair[0] + pair[1]
