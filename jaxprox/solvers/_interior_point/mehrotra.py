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
from jaxprox.linalg.equilibration import uneven_signs
from jaxprox.solvers._interior_point import newton
from jaxprox.solvers._interior_point.program import Program
from jaxprox.solvers._interior_point.rows import Rows

_TO_BOUNDARY = 0.99
SHORT = 0.1  # a predictor that is cut to less than this says little about the central path
_LEAST_CENTRING = 0.01  # for a non-convex `f`, whose predictor promises more than a step can keep


class Iterate(NamedTuple):
    x: Array
    y: Array
    s: Array  # `(2, rows)`: the slacks of the lower and the upper ends; 1 where there is no barrier
    z: Array  # their multipliers; 0 where there is no barrier


class Predictor(NamedTuple):
    """The step that aims at `μ = 0`."""

    dx: Array
    size: Array
    side: Array  # -1 or 1 for a row that is heading for its lower or upper end, else 0


class Direction(NamedTuple):
    change: Iterate
    size: Array  # the step along it that keeps `s` and `z` positive
    curvature: Array  # of the Newton model along `change.x`
    damping: Array  # of the factor
    predictor: Predictor


class PathResiduals(NamedTuple):
    """Of the central path's linear equations."""

    dual: Array
    slack: Array
    a: Array  # `a − lower`, on the fixed rows
    b: Array  # `b − (z₁ − z₀)`, on the other rows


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


class _Aim(NamedTuple):
    """What a step is to change."""

    products: Array  # the change in `s·z`
    share: Array  # of the residuals


def row_equation(rows: Rows, point: Iterate) -> tuple[Array, Array]:
    """With `ds` and `dz` eliminated, each row reads `p·dy − q·dr = e`. These are `p` and `q`.

    They are `(1, Σz/s)` for an interval and `(0, 1)` for an equation. A kink swaps them.
    """
    p, q = 1 - rows.fixed.astype(point.x.dtype), jnp.where(rows.fixed, 1, _both(point.z / point.s))
    return rows.if_kink(q, p), rows.if_kink(p, q)


def direction(
    model: Program, point: Iterate, off: PathResiduals, last_damping: Array, mu: Array | None = None
) -> Direction:
    """Towards the central point for `mu`, or else the solution.

    `last_damping` is that of the last factor that had any.
    """
    rows, (x, _, s, z) = model.rows, point
    barriers, sign, delta = rows.barriers, _signs(x), newton.dual_regularisation(model)
    p, q = row_equation(rows, point)
    pivot = p + delta * q
    factor = newton.factorise(model, q / pivot, last_damping)
    nonconvex = (factor.damping > 0) | (last_damping > 0)
    # Steps leave a saddle geometrically, but not from exactly on it.
    tilt = jnp.where(factor.damping > 0, tree.eps(x) ** 0.5 * model.sizes.force, 0)
    off = off._replace(dual=off.dual + tilt * uneven_signs(x, 0))

    def predict_or_correct(count: Array, carry: tuple[_Aim, Direction]) -> tuple[_Aim, Direction]:
        aim, earlier = carry
        dual, slack, a, b = tree.scale(aim.share, off)
        e = a - b - _both(sign * (aim.products - z * slack) / s)
        e = rows.if_kink(-e, e)
        dx, dy = newton.solve(model, factor, -dual, e / pivot)
        dr = rows.apply(dx)
        da = (p * dr - delta * e) / pivot
        if model.system.iterative:
            # On a row that binds, `dz` would multiply the solve's error in `dr` by a large `z/s`.
            # So take `da` from `dy`, which gives the same in exact arithmetic.
            binds = q > p * model.sizes.weight
            da = jnp.where(binds, (p * dy - e) / jnp.where(binds, q, 1), da)
        da = rows.if_kink(dy, da)
        ds = jnp.where(barriers, sign * da[None] + slack, 0)
        dz = (aim.products - z * ds) / s

        falls = (jnp.where(barriers & (d < 0), d / v, 0).ravel() for d, v in ((ds, s), (dz, z)))
        size = 1 / jnp.maximum(jnp.maximum(*reductions.peaks(*falls)) / _TO_BOUNDARY, 1)
        terms = s * z, (s + size * ds) * (z + size * dz), barriers.astype(x.dtype)
        gap, gap_after, number, curvature = reductions.sums(
            *map(_both, terms), jnp.concatenate([-dual * dx, -dr * e / pivot])
        )
        heading = barriers & (ds * z < dz * s)  # Tapia's indicator, which has no units
        side = jnp.where(heading[0] & ~(heading[1] & (s[1] < s[0])), -1, heading[1].astype(x.dtype))
        found = Direction(
            change=Iterate(dx, dy, ds, dz),
            size=size,
            curvature=curvature,
            damping=factor.damping,
            predictor=tree.where(count == 0, Predictor(dx, size, side), earlier.predictor),
        )

        sigma = jnp.clip(tree.ratio(gap_after, gap) ** 3, nonconvex * _LEAST_CENTRING, 1)
        # The second-order term need not lead downhill, and is huge after a short predictor.
        second_order = jnp.where(nonconvex, 0, jnp.minimum(size / SHORT, 1)) * ds * dz
        target = sigma * tree.ratio(gap, number) if mu is None else mu
        products = jnp.where(barriers, target - s * z - second_order, 0)
        # Residuals that fall faster than `μ` make the multipliers grow if there is no interior
        # (Haeser, Hinder and Ye, 2021).
        return _Aim(
            products=products, share=jnp.where(nonconvex | (mu is not None), 1, 1 - sigma)
        ), found

    zero, blank = jnp.zeros((), x.dtype), tree.zeros_like(point)
    predictor = Predictor(dx=blank.x, size=zero, side=blank.y)
    unset = Direction(change=blank, size=zero, curvature=zero, damping=zero, predictor=predictor)
    first = _Aim(-s * z if mu is None else jnp.where(barriers, mu - s * z, 0), zero + 1)
    return control.fori_loop(0, 2, predict_or_correct, (first, unset))[1]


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
    dx, least = found.change.x, tree.eps(x) ** 2

    def too_long(size: Array) -> Array:
        ahead = gradient(x + size * dx)
        secant, noise = reductions.sums((ahead - grad) * dx, jnp.abs(grad * dx))
        return ~(secant <= 1.5 * size * found.curvature + tree.eps(x) ** 0.5 * noise) & (
            size > least
        )

    size = control.while_loop(too_long, lambda size: size / 2, found.size)
    return jnp.where(size > least, size, 0)


def _slack(rows: Rows, a: Array) -> Array:
    return _signs(a) * (a[None] - rows.ends)


def _signs(like: Array) -> np.ndarray:
    return np.array([[1], [-1]], like.dtype)


def _both(pair: Array) -> Array:
    return pair[0] + pair[1]
