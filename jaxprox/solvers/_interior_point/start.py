"""Where to start, and how large the solution may be."""

import jax.numpy as jnp
from jax import Array

from jaxprox.base import tree
from jaxprox.core.result import Status
from jaxprox.core.solver import status_if
from jaxprox.linalg import reductions
from jaxprox.solvers._interior_point import mehrotra
from jaxprox.solvers._interior_point.active_set import entry_bounds
from jaxprox.solvers._interior_point.program import Program, Sizes
from jaxprox.solvers._interior_point.rows import Rows

_INFINITE = 1e19  # other solvers read such a bound as none, so it says nothing of the size of `x`


def inside(rows: Rows, x: Array) -> Array:
    """`x`, moved well within the bounds on its own entries if it is on or beyond one."""
    lower, upper = entry_bounds(rows, x)
    nearest = jnp.clip(x, lower, upper)
    size = jnp.where(
        nearest != 0, jnp.abs(nearest), jnp.where(upper - lower < jnp.inf, upper - lower, 1)
    )
    margin = jnp.minimum(size, upper - lower) / 10
    return jnp.where((lower < x) & (x < upper), x, jnp.clip(x, lower + margin, upper - margin))


def wider_start(model: Program, x: Array) -> mehrotra.Iterate:
    """A start at the end `x` of a whole Newton step, with slacks as large as that shows them to be.

    From slacks that are too small, steps stay short for a long time (Gertz et al., 2004).
    """
    length, force, weight = model.sizes
    of_x, of_rows, curvature = reductions.peaks(x, model.rows.apply(x), model.curvature)
    length = jnp.maximum(length, jnp.maximum(of_x, of_rows))
    sizes = Sizes(length, jnp.maximum(force, length * curvature), weight)
    return mehrotra.start(model._replace(sizes=sizes), x, inside=False)


def first_sizes(model: Program, scales: Array, x: Array) -> tuple[Sizes, Array]:
    """Guesses at the size of the solution and its forces, of which too large is the safer side.

    Also the status, as every number of the data passes through these sums.
    """
    rows, r = model.rows, model.rows.apply(x)
    distances = jnp.abs(rows.if_kink(rows.corner[None], rows.ends) - r[None])
    idle = (distances >= _INFINITE * scales[None]) | (model.row_curvature == 0)[
        None
    ]  # or a row of zeros
    distances = jnp.where(idle, 0, distances).ravel()
    total, count = reductions.sums(distances, jnp.sign(distances))
    median = jnp.sort(jnp.append(distances, 0))[-(count.astype(jnp.int32) + 1) // 2]
    slopes = rows.if_kink(
        jnp.where(jnp.isinf(rows.ends), 0, rows.ends), jnp.zeros_like(rows.ends)
    ).ravel()
    start, outside, own, slope, curvature, crossed = reductions.peaks(
        x,
        r - jnp.clip(r, *rows.domain),
        model.gradient(x),
        slopes,
        model.curvature,
        (rows.ends[0] > rows.ends[1]).astype(x.dtype),
    )
    slope = jnp.maximum(own, slope)
    typical = jnp.where(count > 0, median, slope / curvature)
    length = jnp.fmax(jnp.maximum(start, outside), typical)
    length = tree.or_one(length)
    force = jnp.maximum(slope, curvature * length)
    sound = jnp.isfinite(total + outside + force)
    force = jnp.where(force > 0, force, 1)
    status = status_if((~sound, Status.NON_FINITE), (crossed > 0, Status.INFEASIBLE))
    return Sizes(length, force, force / length), status
