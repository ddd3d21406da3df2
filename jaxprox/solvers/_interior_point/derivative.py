"""The implicit rule on the active set, whose linear system the Newton matrix solves."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxprox._jax.batching import sequential_map
from jaxprox._jax.closure import detached
from jaxprox.base import tree
from jaxprox.base.tree import Tree
from jaxprox.core import implicit
from jaxprox.core.candidate import Solution
from jaxprox.projections._accuracy import with_derivatives
from jaxprox.solvers._equilibrate import power_of_two
from jaxprox.solvers._interior_point.active_set import ActiveSet, face_of, pin
from jaxprox.solvers._interior_point.newton import Factor, dual_regularisation, factorise
from jaxprox.solvers._interior_point.program import Program
from jaxprox.solvers._interior_point.refinement import Equations, refine
from jaxprox.solvers._interior_point.state import in_units
from jaxprox.solvers._interior_point.statement import Statement


def attach(
    stated: Statement,
    x: Tree,
    y: Array,
    side: Array,
    model: Program,
    units: tuple[Array, Array],
    options: dict[str, Any],
) -> Solution:
    """`x` and the multipliers `y` of the scaled rows, as functions of the problem."""
    (flat, unravel), (columns, scales) = tree.ravel(x), units
    # The user's own rows, so that a derivative makes no scaled copy of the matrix.
    rows = stated.rows()
    pressed = rows.if_kink(model.rows.apply(flat / columns) - model.rows.corner, y)
    face = face_of(rows, jnp.where(rows.fixed, jnp.sign(pressed), side))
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

    def lagrangian(point: Any) -> Array:
        x, y = point
        target = jnp.where(face.held, face.value, rows.corner)
        return stated.value(x) + tree.vdot(
            jnp.where(face.held, y, face.value), rows.apply(x) - target
        )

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
        **options,
    )
    # A held entry has exactly the derivative of its bound, but NaN if the others do.
    moved = pin(rows, face, columns * u) + 0 * u
    flat, y = with_derivatives(flat, moved), scales * w / step
    return Solution(
        x=unravel(flat),
        multipliers=stated.multipliers(unravel(flat), rows.split(y)),
        point=(flat, y),
        lagrangian=lagrangian,
    )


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
