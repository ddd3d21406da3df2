"""The trail of a solve over the contours of its objective."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprox._jax.program_cache import compiled
from jaxprox.base import inputs, tree
from jaxprox.core.operator import rounding
from jaxprox.core.problem import Problem
from jaxprox.core.result import Result
from jaxprox.plot._axes import as_axes, as_limits, finish, labelled

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_GRID = 241  # points along each side of a contour plot


def iterates(
    fun: Callable[..., Any] | None,
    results: Any,
    *,
    args: Any = (),
    prox: Any = None,
    limits: Any = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """The steps of a problem in two unknowns, over the contours of `f + g` and the feasible set.

    Args:
        fun: `f`, as for `minimize`, like `args` and `prox`.
        results: a `Result` of a solve with `history=lambda x: x`, an array with a row for each
            point, or a list or dict of those.
        limits: `((left, right), (bottom, top))`. By default the points fit with a margin.
        ax: where to draw.

    Examples:
        >>> f, C = lambda x: jnp.sum((x - 2) ** 2), projections.l2_ball()
        >>> result = minimize(f, [-1.0, 0.0], prox=C, history=lambda x: x)
        >>> plot.iterates(f, result, prox=C).get_xlabel()
        'x[0]'
    """
    problem = Problem(fun, prox, args)
    one_array = isinstance(results, list | tuple) and results and _is_point(results[0])
    named = labelled([results] if one_array else results, "results")
    trails = [(label, _trail(result)) for label, result in named]
    points = np.concatenate([trail for _, trail in trails])
    if limits is None:
        low, high = points.min(axis=0), points.max(axis=0)
        half = (high - low).max() or np.abs(high).max() or 1
        limits = (low + high)[:, None] / 2 + [-half, half]
    limits = as_limits(limits, (2, 2))
    u, v = np.meshgrid(*(np.linspace(low, high, _GRID) for low, high in limits))
    grid = inputs.as_array(np.stack([u, v], axis=-1).reshape(-1, 2).astype(points.dtype), "limits")
    value, gap = (np.asarray(a).reshape(u.shape) for a in _survey(problem, grid))

    ax = as_axes(ax)
    if np.isfinite(value).any():
        levels = np.quantile(value[np.isfinite(value)], np.linspace(0.04, 0.98, 14) ** 2)
        ax.contour(u, v, value, np.unique(levels), colors="0.65", linewidths=0.7, linestyles="-")
    if (gap > 0).any():
        # Shading all within a cell of the set shows one with no area too, such as a line.
        cell = np.ptp(limits, axis=1).max() / (_GRID - 1)
        colour = "#cfe5cf"
        ax.contourf(u, v, np.fmin(gap / cell, 3), [-1, 1], colors=[colour], zorder=0)
        ax.fill([], [], color=colour, label="feasible set")
    for label, trail in trails:
        (line,) = ax.plot(*trail.T, ".-", linewidth=1.2, label=label)
        ax.plot(*trail[0], "o", color=line.get_color(), markerfacecolor="white")
        ax.plot(*trail[-1], "*", color=line.get_color(), markersize=12)
    sides = np.ptp(limits, axis=1)
    ax.set(xlim=limits[0], ylim=limits[1], aspect=1 if max(sides) < 4 * min(sides) else "auto")
    return finish(ax, "x[0]", "x[1]", grid=False)


def _is_point(item: Any) -> bool:
    return not isinstance(item, Result) and np.ndim(item) == 1


def _trail(result: Any) -> np.ndarray:
    points = getattr(result.history, "extra", None) if isinstance(result, Result) else result
    if points is None:
        raise ValueError("`results` holds no iterates: solve with `history=lambda x: x`.")
    points = np.asarray(inputs.as_array(points, "results"))
    if points.ndim != 2 or points.shape[1] != 2 or np.iscomplexobj(points):
        raise ValueError(
            f"`results` must hold real points of shape (steps, 2), got shape {points.shape}."
        )
    points = points[np.isfinite(points).all(axis=1)]
    if not len(points):
        raise ValueError("`results` holds no finite point to draw.")
    return points


@compiled
def _survey(problem: Problem, grid: Array) -> tuple[Array, Array]:
    """`f + g` without its constraints, and the distance to them, at each row of `grid`."""

    def at(x: Array) -> tuple[Array, Array]:
        g = problem.prox
        gap = tree.norm(x - problem._into_domain(x))
        if not g._constrains:  # a user's operator shows its domain by its value alone
            gap = jnp.where(g._contains(x, rounding(x)), 0, jnp.inf)
        return problem._f(x) + problem._g(x), gap

    problem._check(grid[0])
    return jax.vmap(at)(grid)
