"""The state of the interior point method: a fresh one, or one that goes on from another."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.base import tree
from jaxprox.base.tree import Tree
from jaxprox.core.result import RUNNING
from jaxprox.solvers._interior_point import mehrotra
from jaxprox.solvers._interior_point.active_set import confine
from jaxprox.solvers._interior_point.finish import Answer
from jaxprox.solvers._interior_point.hessian import HessianEntries
from jaxprox.solvers._interior_point.newton import program_of
from jaxprox.solvers._interior_point.program import Program
from jaxprox.solvers._interior_point.rows import Rows
from jaxprox.solvers._interior_point.scaling import units
from jaxprox.solvers._interior_point.start import first_sizes, inside
from jaxprox.solvers._interior_point.statement import Statement


class InteriorState(NamedTuple):
    """All but `x` is flat, and in the solver's units."""

    x: Tree
    units: tuple[Array, Array]  # of the columns and of the rows
    model: Program
    point: mehrotra.Iterate
    side: Array  # the last guess at the active set
    best: Answer  # of those that were finished
    warm: Array  # `best` is that of another problem, and the first guess at this one's
    least_error: Array  # of the interior points; infinite before the first step
    concave: Array  # for each entry of `x`, whether `f` has curved downward along it
    damping: Array  # the last that a factor needed
    step_size: Array
    residual: Array
    status: Array
    central: Any = None  # with smoothing, the iterate from which to seek the central point


def fresh_state(stated: Statement, x0: Tree) -> InteriorState:
    given, x = stated.rows(), tree.ravel(x0)[0]
    x = confine(given, x, *given.domain) if stated.quadratic else inside(given, x)
    H, grad = stated.expansion(jnp.zeros_like(x) if stated.quadratic else x)
    columns, scales = units(given, H.diagonal(), grad)
    x = x / columns
    model = in_units(stated, given.scaled(columns, scales), columns, H, grad, x, sizes=None)
    sizes, status = first_sizes(model, scales, x)
    model = model._replace(sizes=sizes)
    point = mehrotra.start(model, x, inside=not stated.quadratic)
    one, side = jnp.ones((), x.dtype), jnp.zeros_like(point.y)
    return InteriorState(
        x=x0,
        units=(columns, scales),
        model=model,
        point=point,
        side=side,
        best=Answer(x=x, y=side, side=side, error=one, newton_step=0 * x),
        warm=jnp.array(False),
        least_error=jnp.inf * one,
        concave=jnp.zeros(x.shape, bool),
        damping=0 * one,
        step_size=one,
        residual=one,
        status=status,
    )


def in_units(
    stated: Statement,
    rows: Rows,
    columns: Array,
    H: HessianEntries,
    grad: Array,
    x: Array,
    sizes: Any,
) -> Program:
    """From the user's Hessian and gradient at `x`, or for a quadratic at 0."""
    H, grad = H.scaled(columns), columns * grad
    return program_of(rows, H, grad if stated.quadratic else grad - H.times(x), sizes)


def resumed(fresh: InteriorState, old: InteriorState) -> InteriorState:
    """Try the old active set first, or go on from the old point if it had found none."""
    columns, rows = (a / b for a, b in zip(old.units, fresh.units, strict=True))
    guess = fresh.best._replace(x=old.best.x * columns, y=old.best.y * rows, side=old.best.side)
    warm = fresh._replace(x=old.x, best=guess, warm=jnp.array(True))
    same = jnp.all(fresh.model.rows.barriers == old.model.rows.barriers)
    same &= jnp.all(columns == 1) & jnp.all(rows == 1) & (old.status == RUNNING)
    model = fresh.model._replace(sizes=old.model.sizes)
    going_on = fresh._replace(
        x=old.x, model=model, point=old.point, side=old.side, least_error=old.least_error
    )
    return tree.where(old.best.is_near, warm, tree.where(same, going_on, fresh))


def with_data(stated: Statement, state: InteriorState) -> InteriorState:
    """For a user's loop: start afresh if the matrices of this problem are not those in `state`."""
    rows, fresh = stated.rows().scaled(*state.units), fresh_state(stated, state.x)
    old, new = state.model.rows, rows
    if stated.quadratic:
        H, grad = stated.expansion(jnp.zeros_like(state.point.x))
        model = in_units(stated, rows, state.units[0], H, grad, state.point.x, state.model.sizes)
        old, new = (old, state.model.H, state.model.q), (new, model.H, model.q)  # type: ignore[assignment]
    same = tree.every(jax.tree.map(jnp.equal, old, new))
    # Any other `f` may have changed unseen, so a finished answer is only a guess.
    doubted = state._replace(
        best=state.best._replace(error=fresh.best.error), warm=state.best.is_near
    )
    return tree.where(same, state if stated.quadratic else doubted, resumed(fresh, state))
