"""Derivatives of a point on the central path, which do not vanish where those of `x` do."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprox._jax.batching import one_at_a_time, sequential_map
from jaxprox._jax.closure import detached
from jaxprox.base import tree
from jaxprox.base.loop import iterate
from jaxprox.core import implicit
from jaxprox.linalg import reductions
from jaxprox.solvers._interior_point import mehrotra, newton
from jaxprox.solvers._interior_point.mehrotra import Iterate
from jaxprox.solvers._interior_point.program import Program
from jaxprox.solvers._interior_point.rows import Rows
from jaxprox.solvers._interior_point.state import InteriorState, in_units
from jaxprox.solvers._interior_point.statement import Statement

_MOST_STEPS = 50


class _Centred(NamedTuple):
    point: Iterate
    model: Program
    damping: Array
    change: Array  # the largest relative one in a slack or a multiplier, by the last Newton step


def nearer(state: InteriorState, central: Iterate, smoothing: Array) -> Iterate:
    """The last iterate whose products `s·z` were above `smoothing` on average."""
    barriers = state.model.rows.barriers
    is_above = jnp.sum(state.point.s * state.point.z) >= smoothing * jnp.sum(barriers)
    return tree.where(is_above, state.point, central)


def central_point(
    stated: Statement, state: InteriorState, smoothing: Array, options: dict[str, Any]
) -> tuple[Array, Array]:
    """The flat `x` and the scaled `y` where each `s·z = smoothing`, as functions of the problem."""
    found = detached(lambda: one_at_a_time(lambda: _centred(stated, state, smoothing)))
    (columns, scales), model, point = state.units, found.model, found.point
    rows, step = stated.rows(), 1 / (jnp.max(model.curvature) + model.sizes.weight)

    def field(point: Any) -> Any:
        x, w = columns * point[0], scales * point[1]
        return columns * (step * stated.gradient(x) + rows.adjoint(w)), -scales * rows.apply(x)

    def resolvent(pair: Any) -> Any:
        ends = rows.ends * rows.if_kink(1 / scales, scales)[None]
        moves = (v - lax.stop_gradient(v) for v in (pair[1], ends, rows.corner * scales))
        barriers = model.rows.barriers
        return pair[0], step * (point.y + _response(model.rows, point, step, barriers, *moves))

    def factorise(arguments: Any) -> tuple[newton.Factor, Array]:
        model, point, step = arguments
        p, q = mehrotra.row_equation(model.rows, point)
        weights = q / (p + newton.dual_regularisation(model) * q)
        return newton.factorise(model, weights), step * q / (p + step * q)

    factor, slopes = detached(lambda: sequential_map(factorise)((model, point, step)))
    u, w = implicit.fixed_point(
        (point.x, step * point.y),
        field,
        resolvent,
        saddle=True,
        shortcut=(_direct, (model, factor, step, slopes)),
        iterates=False,
        **options | {"ok": options["ok"] & _is_centred(found)},
    )
    return columns * u, w / step


def _centred(stated: Statement, state: InteriorState, smoothing: Array) -> _Centred:
    """By Newton's method, from the iterate of the solve that was nearest."""
    columns = state.units[0]
    gradient = lambda x: columns * stated.gradient(columns * x)

    def step(old: _Centred) -> _Centred:
        point, model = old.point, old.model
        if stated.quadratic:
            grad = model.gradient(point.x)
        else:
            H, grad = stated.expansion(columns * point.x)
            model = in_units(stated, model.rows, columns, H, grad, point.x, model.sizes)
            grad = columns * grad
        off = mehrotra.residuals(model.rows, point, grad)
        found = mehrotra.direction(model, point, off, old.damping, smoothing.astype(grad.dtype))
        size = found.size if stated.quadratic else mehrotra.damped(found, point.x, grad, gradient)
        (_, _, ds, dz), ahead = found.change, tree.add_scaled(point, size, found.change)
        changes = reductions.peaks((ds / point.s).ravel(), tree.ratio(dz, point.z).ravel())
        return _Centred(ahead, model, found.damping, change=jnp.maximum(*changes))

    zero = jnp.zeros_like(state.damping)
    start = _Centred(state.central, state.model, damping=zero, change=zero + jnp.inf)
    return iterate(step, start, lambda c: ~_is_centred(c) & (c.change == c.change), _MOST_STEPS)[0]


def _is_centred(found: _Centred) -> Array:
    """The step that was measured has been taken, and leaves about the square of that."""
    return found.change <= tree.eps(found.change) ** 0.3


def _response(
    rows: Rows, point: Iterate, step: Array, barriers: Array, dv: Array, ends: Array, corner: Array
) -> Array:
    """How `y` moves along the central path, if `r + step·y`, the ends and the corner move so.

    In the terms of `mehrotra`, it solves `α·da + β·db = dv − corner`. The moves are all 0, and only
    their derivatives count. Two Newton steps carry those up to the third.
    """
    s, z, sign = point.s, point.z, np.array([[1], [-1]], dv.dtype)
    alpha, beta = rows.if_kink(step, 1 + 0 * dv), rows.if_kink(1 + 0 * dv, step)
    ends = jnp.where(barriers | rows.fixed[None], ends, 0)
    rhs = dv - rows.if_kink(corner, 0 * dv)

    def change_in_b(da: Array) -> tuple[Array, Array]:
        """And its slope in `a`."""
        ds = sign * (da[None] - ends)
        return jnp.sum(sign * z * ds / (s + ds), 0), jnp.sum(s * z / (s + ds) ** 2, 0)

    da = 0 * dv
    for _ in range(2):
        db, slope = change_in_b(da)
        da += (rhs - alpha * da - beta * db) / (alpha + beta * slope)
    # Of the two ways to `db`, take the one that is no difference of nearly equal terms.
    db, slope = change_in_b(da)
    da = jnp.where(rows.fixed, ends[0], da)
    db = jnp.where(rows.fixed | (beta * slope > alpha), (rhs - alpha * da) / beta, db)
    return rows.if_kink(da, db)


def _direct(_: Any, b: Array, data: Any) -> Array:
    """The implicit rule's reduced system is Newton's, where the resolvent has those `slopes`."""

    def solve(arguments: Any) -> Array:
        (model, factor, step, slopes), b = arguments
        top, bottom = jnp.split(b, [len(model.q)])
        c = factor.weights * tree.ratio(bottom, slopes)
        dx, dy = newton.solve(model, factor, top / step, c)
        return jnp.concatenate([dx, tree.ratio(step * dy, slopes)])

    return sequential_map(solve)((data, b))
