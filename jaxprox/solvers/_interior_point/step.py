"""One step: follow the central path, finish on the active set if it is time, and seek a ray."""

import jax.numpy as jnp
from jax import Array

from jaxprox._jax import control
from jaxprox.base import tree
from jaxprox.core.result import RUNNING, Status
from jaxprox.core.tolerances import ROUNDING
from jaxprox.linalg import reductions
from jaxprox.solvers._interior_point import mehrotra
from jaxprox.solvers._interior_point.finish import NEAR, Answer, finish
from jaxprox.solvers._interior_point.program import Sizes
from jaxprox.solvers._interior_point.rays import certified_status
from jaxprox.solvers._interior_point.start import wider_start
from jaxprox.solvers._interior_point.state import InteriorState, in_units
from jaxprox.solvers._interior_point.statement import Statement
from jaxprox.solvers._interior_point.steep_bounds import Smooth

_GAIN = 0.9  # an error above this fraction of the least so far has stopped falling
_PACE = 10  # the sizes fall by at most this factor in a step, and to grow by more is suspect
_MOST_IMBALANCE = 1e3  # of the weight. Beyond, one of `ρ` and `δ` would be lost in rounding


def step(stated: Statement, state: InteriorState) -> InteriorState:
    columns, model, point, eps = state.units[0], state.model, state.point, tree.eps(state.point.x)
    if stated.quadratic:
        f, grad = None, model.gradient(point.x)
    else:
        f = Smooth(
            gradient=lambda x: columns * stated.gradient(columns * x),
            slopes=lambda x: stated.slopes(columns * x),
            centre=point.x,
        )
        H, grad = stated.expansion(columns * point.x)
        model = in_units(stated, model.rows, columns, H, grad, point.x, model.sizes)
        grad, state = columns * grad, state._replace(concave=state.concave | (H.diagonal() < 0))

    off = mehrotra.residuals(model.rows, point, grad)
    error, gap = mehrotra.errors(model, point, off, grad)
    found = mehrotra.direction(model, point, off, state.damping)
    (dx, dy, _, _), predictor = found.change, found.predictor
    size = found.size if f is None else mehrotra.damped(found, point.x, grad, f.gradient)
    ahead = tree.add_scaled(point, size, found.change)
    if f is None:
        is_first_step = jnp.isinf(state.least_error)
        start_was_narrow = is_first_step & (predictor.size < mehrotra.SHORT)
        ahead = tree.where(start_was_narrow, wider_start(model, point.x + predictor.dx), ahead)

    length, slope, multiplier, longest_dx, longest_dy, relative_dx, side_change = reductions.peaks(
        ahead.x,
        jnp.maximum(jnp.abs(grad), jnp.abs(model.q)),
        ahead.y,
        dx,
        model.rows.general(dy),
        tree.ratio(dx, ahead.x),
        predictor.side - state.side,
    )
    old, force = model.sizes, jnp.maximum(slope, multiplier)
    finite, gained = jnp.isfinite(size + length + force + error), error < _GAIN * state.least_error
    ahead = tree.where(finite, ahead, point)

    def finish_here() -> tuple[Answer, Array, Array]:
        guess = state.best._replace(x=ahead.x, y=ahead.y, side=predictor.side)
        answer, last = finish(model, tree.where(state.warm, state.best, guess), f, should_finish)
        return tree.where(answer.error < state.best.error, answer, state.best), last.dx, last.dy

    # `error` and `gap` are from before the step, which leaves about `1 − size` of them.
    active_set_is_settled = (side_change == 0) & (error * (1 - size) <= eps**NEAR)
    gap_is_closed = (gap * (1 - size) <= eps**0.5) & ((error * (1 - size) <= eps**0.5) | ~gained)
    rows_may_conflict = ~gained & (force * eps**0.5 > slope)  # multipliers far above `∇f`
    should_finish = state.warm | active_set_is_settled | gap_is_closed | rows_may_conflict | ~finite
    best, other_dx, other_dy = control.cond(
        should_finish, finish_here, lambda: (state.best, ahead.x, ahead.y)
    )

    def seek_ray() -> Array:
        """Along this step, and along the last correction of a finish or else the point itself."""
        primal_rays, dual_rays = jnp.stack([dx, other_dx]), jnp.stack([dy, other_dy])
        return certified_status(
            model, point.x, primal_rays, dual_rays, None if f is None else f.gradient
        )

    unsolved = best.error > ROUNDING * eps
    suspect = should_finish | ~gained | (length > _PACE * old.length) | (force > _PACE * old.force)
    status = control.cond(suspect & unsolved, seek_ray, lambda: jnp.int32(RUNNING))
    # Small entries may still be on their way when the step is rounding relative to the largest.
    stands_still = size * jnp.maximum(relative_dx, 1) <= eps
    stands_still |= (gap <= eps**2) & (size * longest_dx <= eps * length)
    stalled = (status == RUNNING) & unsolved & (~finite | (~gained & stands_still))

    return state._replace(
        x=tree.ravel(state.x)[1](columns * jnp.where(best.is_near, best.x, ahead.x)),
        model=model._replace(sizes=_next_sizes(old, length, slope, force, longest_dy / longest_dx)),
        point=ahead,
        side=predictor.side,
        best=best,
        warm=jnp.array(False),
        least_error=jnp.where(gained, error, state.least_error),
        damping=jnp.where(found.damping > 0, found.damping, state.damping),
        step_size=size,
        # An interior point is never exact, so only a finished answer is worth a check.
        residual=jnp.where(best.is_near, best.error, 1),
        status=jnp.where(stalled, int(Status.STALLED), status),
    )


def _next_sizes(old: Sizes, length: Array, slope: Array, force: Array, drift: Array) -> Sizes:
    """The weight shares the regularisation between `x` and `y`: whichever drifts gets less.

    `drift` is the ratio of their last steps, `dy/dx`.
    """
    length, force = jnp.fmax(length, old.length / _PACE), jnp.fmax(force, old.force / _PACE)
    balance = jnp.where(drift > 0, jnp.clip(jnp.sqrt(drift / old.weight), 1 / _PACE, _PACE), 1)
    # Multipliers that are not unique can be far larger than the slopes that they balance.
    least = jnp.where(slope > 0, slope, force) / length / _MOST_IMBALANCE
    weight = jnp.clip(old.weight * balance, least, force / length * _MOST_IMBALANCE)
    return Sizes(length=length, force=force, weight=weight)
