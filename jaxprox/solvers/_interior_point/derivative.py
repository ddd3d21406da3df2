"""The implicit rule on the active set, whose linear system the Newton matrix solves."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxprox._jax.batching import sequential_map
from jaxprox._jax.closure import detached
from jaxprox.base import tree
from jaxprox.core import implicit
from jaxprox.core.candidate import Solution
from jaxprox.projections._accuracy import with_derivatives
from jaxprox.solvers._equilibrate import power_of_two
from jaxprox.solvers._interior_point.active_set import ActiveSet, face_of, pin
from jaxprox.solvers._interior_point.newton import Factor, dual_regularisation, factorise
from jaxprox.solvers._interior_point.program import Program
from jaxprox.solvers._interior_point.refinement import Equations, refine
from jaxprox.solvers._interior_point.rows import Rows
from jaxprox.solvers._interior_point.state import InteriorState, in_units
from jaxprox.solvers._interior_point.statement import Statement


def attach(stated: Statement, state: InteriorState, y: Array, options: dict[str, Any]) -> Solution:
    """`x` and the multipliers `y` of the scaled rows, as functions of the problem."""
    flat, model, (columns, scales) = tree.ravel(state.x)[0], state.model, state.units
    rows, face = _active_set(stated, state, y)
    # `w = step·y` has the units of `u = x/columns`.
    step, finer = 1 / (jnp.max(model.curvature) + model.sizes.weight), jnp.ones_like(flat)
    if not stated.quadratic:  # the last step took its Hessian before the answer was finished
        H, grad = detached(lambda: stated.expansion(flat))
        model = in_units(stated, model.rows, columns, H, grad, flat / columns, model.sizes)
        # Near a steep bound the curvature is huge, so such an entry gets a finer unit.
        step = 1 / (jnp.min(model.curvature) + model.sizes.weight)
        finer = power_of_two(-jnp.floor(jnp.log2(1 + step * model.curvature) / 2))
        columns = columns * finer

    def field(point: Any) -> Any:
        x, w = columns * point[0], scales * point[1]
        return columns * (step * stated.gradient(x) + rows.adjoint(w)), -scales * rows.apply(x)

    def resolvent(point: Any) -> Any:
        value = face.value * jnp.where(face.held, scales, step / scales)
        return point[0], jnp.where(face.held, point[1] - value, value)

    weights = jnp.where(face.held, 1 / dual_regularisation(model), 0)
    factor = detached(lambda: sequential_map(lambda a: factorise(*a))((model, weights)))
    shortcut = _direct, (model, factor, step, finer)
    u, w = implicit.fixed_point(
        (flat / columns, step * y),
        field,
        resolvent,
        saddle=True,
        shortcut=shortcut,
        iterates=False,
        flat=jnp.all(model.H.times(tree.scatter_like(flat)) == 0),
        **options,
    )
    # A held entry has exactly the derivative of its bound, but NaN if the others do.
    return attach_moving(stated, state, y, pin(rows, face, columns * u) + 0 * u, w / step)


def attach_moving(
    stated: Statement, state: InteriorState, y: Array, moving_x: Array, moving_y: Array
) -> Solution:
    """The solution, with the derivatives of another flat point."""
    (flat, unravel), (rows, face) = tree.ravel(state.x), _active_set(stated, state, y)
    flat, y = with_derivatives(flat, moving_x), state.units[1] * with_derivatives(y, moving_y)

    def lagrangian(point: Any) -> Array:
        x, y = point
        excess = rows.apply(x) - jnp.where(face.held, face.value, rows.corner)
        return stated.value(x) + tree.vdot(jnp.where(face.held, y, face.value), excess)

    return Solution(
        x=unravel(flat),
        multipliers=stated.multipliers(unravel(flat), rows.split(y)),
        point=(flat, y),
        lagrangian=lagrangian,
    )


def _active_set(stated: Statement, state: InteriorState, y: Array) -> tuple[Rows, ActiveSet]:
    """On the user's own rows, so that a derivative makes no scaled copy of the matrix."""
    rows, scaled = stated.rows(), state.model.rows
    pressed = rows.if_kink(scaled.apply(tree.ravel(state.x)[0] / state.units[0]) - scaled.corner, y)
    return rows, face_of(rows, jnp.where(rows.fixed, jnp.sign(pressed), state.best.side))


def _direct(_: Any, b: Array, data: Any) -> Array:
    """Solve `[[step·H, Aᵀ], [−A, 0]]·(u, w) = b` on the rows that are held."""
    model, factor, step, finer = data
    units = jnp.concatenate([finer, jnp.ones_like(factor.weights)])
    return sequential_map(lambda a: _refined(*a))((model, factor, step, b / units)) / units


def _refined(model: Program, factor: Factor, step: Array, b: Array) -> Array:
    rows, (top, bottom) = model.rows, jnp.split(b, [len(model.q)])
    u = pin(rows, ActiveSet(factor.weights > 0, -bottom, bottom, bottom), 0 * top)
    stationarity = lambda u, y: model.H.times(u) - top / step + rows.adjoint(y)
    u, y, *_ = refine(model, factor, Equations(stationarity, -bottom, 1 / step, 1), u, 0 * bottom)
    return jnp.concatenate([u, step * y])
