"""Pictures of solves, paths and operators. They need matplotlib, from the extra `plot`.

Each function draws on `ax`, or on a new figure, and returns the `Axes`.
"""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprox.core import inputs, tree
from jaxprox.core.function import compiled
from jaxprox.core.operator import Operator, as_operator, rounding
from jaxprox.core.problem import Problem
from jaxprox.core.result import Result
from jaxprox.models.paths import Path
from jaxprox.models.validation import CrossValidation

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["convergence", "cross_validation", "iterates", "path", "prox"]

_GRID = 241  # points along each side of a contour plot
_NAMED = 10  # lines of a path, as there are no more colours


def convergence(
    results: Any, f_star: Any = None, *, bounds: Any = None, ax: "Axes | None" = None
) -> "Axes":
    """The error at each step, on a log scale.

    Args:
        results: a `Result` with a history, a list of them, or a dict from labels to them. A batch
            is drawn in one colour.
        f_star: the least value of the objective. With it the error is `value − f_star`, and without
            it the residual.
        bounds: a function from an array of steps to a bound on `value − f_star`, or a dict from
            labels to such. Each is dashed, in the colour of the result with its label.
        ax: where to draw.

    Examples:
        >>> result = minimize(jnp.cosh, 3.0, history=True)
        >>> plot.convergence({"FISTA": result}, f_star=1.0).get_ylabel()
        'objective − optimum'
    """
    if bounds is not None and f_star is None:
        raise ValueError("`bounds` are on `value − f_star`: give `f_star` too.")
    if f_star is not None:
        f_star = np.asarray(inputs.as_array(f_star, "f_star"))[..., None]
    curves = [(label, _errors(r, f_star)) for label, r in _labelled(results, "results")]
    ax, colours = _axes(ax), {}
    for label, rows in curves:
        first, *others = (np.where(row > 0, row, np.nan) for row in rows)
        (line,) = ax.plot(first, label=label, marker="." if len(first) < 30 else "")
        colours[label] = line.get_color()
        for row in others:
            ax.plot(row, color=line.get_color())
    ax.set_yscale("log")
    bottom = ax.get_ylim()[0]
    k = np.arange(max(rows.shape[1] for _, rows in curves))
    for label, bound in [] if bounds is None else _labelled(bounds, "bounds"):
        if not callable(bound):
            raise TypeError(
                "`bounds` must hold functions such as lambda k: bounds.fista(k, ...), got "
                f"{inputs.describe(bound)}."
            )
        name = "bound" if label is None else f"{label} bound" if label in colours else label
        colour = colours.get(label, "0.3")
        ax.plot(k, np.asarray(bound(k)), "--", linewidth=1, color=colour, label=name)
    ax.set_ylim(bottom=bottom)  # a linear rate would drag the axis far below the results
    ax.locator_params(axis="x", integer=True)
    return _finish(ax, "step", "residual" if f_star is None else "objective − optimum")


def path(fits: Any, *, names: Any = None, ax: "Axes | None" = None) -> "Axes":
    """Each coefficient against alpha, which falls from left to right.

    A cross at the foot marks an alpha whose fit did not converge.

    Args:
        fits: what `models.path` returns.
        names: one for each feature. The ten with the largest coefficients go in the legend.
        ax: where to draw.

    Examples:
        >>> fits = models.path(models.ridge, [[1.0], [-1.0]], [4.0, 0.0], [1.0, 0.1])
        >>> plot.path(fits, names=["dose"]).get_xscale()
        'log'
    """
    order = _by_alpha(fits, Path, "fits", "path")
    alphas, coefs = np.asarray(fits.alphas)[order], np.asarray(fits.coefs)[order]
    coefs = coefs.reshape(*coefs.shape[:2], -1)
    if names is not None and len(names) != coefs.shape[1]:
        raise ValueError(f"`names` must name {coefs.shape[1]} features, got {len(names)} names.")
    ax, sizes = _axes(ax), np.abs(np.nan_to_num(coefs)).max(axis=(0, 2))
    ranked = np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes)]
    ax.axhline(0, color="0.3", zorder=2.1)  # over the coefficients that are 0
    for rank, feature in enumerate(ranked[:_NAMED]):
        lines = ax.plot(alphas, coefs[:, feature], color=f"C{rank}")
        if names is not None:
            lines[0].set_label(str(list(names)[feature]))
    if len(ranked) > _NAMED:
        rest = coefs[:, ranked[_NAMED:]].reshape(len(alphas), -1)
        ax.plot(alphas, rest, color="0.75", linewidth=0.7, zorder=1.8)
    _alpha_axis(ax, fits)
    return _finish(ax, "alpha", "coefficient", ncols=2, fontsize="small")


def cross_validation(search: Any, *, ax: "Axes | None" = None) -> "Axes":
    """The held-out loss against alpha, with one standard error over the folds, and the best alpha.

    Args:
        search: what `models.cross_validate` returns.
        ax: where to draw.

    Examples:
        >>> X = jnp.arange(10.0)[:, None]
        >>> search = models.cross_validate(models.ridge, X, 2 * X[:, 0], [10.0, 1.0, 0.1])
        >>> plot.cross_validation(search).get_ylabel()
        'held-out loss'
    """
    order = _by_alpha(search, CrossValidation, "search", "cross_validate")
    alphas, mean, folds = (
        np.asarray(v)[order] for v in (search.alphas, search.scores, search.fold_scores)
    )
    error, best = folds.std(axis=1, ddof=1) / np.sqrt(folds.shape[1]), float(search.alpha)
    ax = _axes(ax)
    (line,) = ax.plot(alphas, mean, label="mean ± standard error")
    colour = line.get_color()
    ax.fill_between(alphas, mean - error, mean + error, color=colour, alpha=0.2, linewidth=0)
    ax.axvline(best, color=colour, linestyle="--", linewidth=1, label=f"best alpha, {best:.3g}")
    _alpha_axis(ax, search)
    return _finish(ax, "alpha", "held-out loss")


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
    named = _labelled([results] if one_array else results, "results")
    trails = [(label, _trail(result)) for label, result in named]
    points = np.concatenate([trail for _, trail in trails])
    if limits is None:
        low, high = points.min(axis=0), points.max(axis=0)
        half = (high - low).max() or np.abs(high).max() or 1
        limits = (low + high)[:, None] / 2 + [-half, half]
    limits = _as_limits(limits, (2, 2))
    u, v = np.meshgrid(*(np.linspace(low, high, _GRID) for low, high in limits))
    grid = inputs.as_array(np.stack([u, v], axis=-1).reshape(-1, 2).astype(points.dtype), "limits")
    value, gap = (np.asarray(a).reshape(u.shape) for a in _survey(problem, grid))

    ax = _axes(ax)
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
    return _finish(ax, "x[0]", "x[1]", grid=False)


def prox(g: Any, step: Any = 1.0, *, limits: Any = (-3.0, 3.0), ax: "Axes | None" = None) -> "Axes":
    """The graph of `x ↦ g(x, step)` for one number `x`, broken where it jumps.

    Args:
        g: an operator, a list of them, or a dict from labels to them.
        step: the step of the prox.
        limits: `(left, right)`, the range of `x`.
        ax: where to draw.

    Examples:
        >>> ax = plot.prox([prox.l1(1.0), prox.l0(1.0)])
        >>> ax.get_legend_handles_labels()[1]
        ['l1', 'l0']
    """
    operators = [(label, as_operator(h, "g")) for label, h in _labelled(g, "g")]
    step = inputs.non_negative(step, "step", scalar=True)
    left, right = _as_limits(limits, (2,))
    x = np.linspace(left, right, 1201)
    graphs = [np.asarray(_graph(h, x[:, None], step))[:, 0] for _, h in operators]
    ax = _axes(ax)
    ax.plot(x[[0, -1]], x[[0, -1]], ":", color="0.5", linewidth=1)
    widths = np.linspace(1.5, min(1 + len(graphs), 4), len(graphs))[::-1]  # none hides another
    for (label, h), z, width in zip(operators, graphs, widths, strict=True):
        jumps = np.flatnonzero(np.abs(np.diff(z)) > 15 * (x[1] - x[0])) + 1
        name = h._name if label is None else label
        ax.plot(np.insert(x, jumps, np.nan), np.insert(z, jumps, np.nan), lw=width, label=name)
    return _finish(ax, "x", f"prox at step {float(step):g}")


def _axes(ax: Any) -> "Axes":
    try:
        import matplotlib.axes
    except ImportError as error:
        raise ImportError(
            'jaxprox.plot needs matplotlib: install the extra, as in pip install "jaxprox[plot]".'
        ) from error
    if ax is None:
        import matplotlib.pyplot

        return matplotlib.pyplot.subplots(layout="constrained")[1]
    if not isinstance(ax, matplotlib.axes.Axes):
        raise TypeError(f"`ax` must be one matplotlib Axes or None, got {inputs.describe(ax)}.")
    return ax


def _finish(ax: "Axes", xlabel: str, ylabel: str, grid: bool = True, **legend: Any) -> "Axes":
    ax.set(xlabel=xlabel, ylabel=ylabel)
    if grid:
        ax.grid(alpha=0.25)
    if ax.get_legend_handles_labels()[0]:
        ax.legend(**legend)
    return ax


def _labelled(items: Any, name: str) -> list[tuple[Any, Any]]:
    if isinstance(items, Mapping):
        pairs: list[tuple[Any, Any]] = [(str(label), item) for label, item in items.items()]
    else:
        pairs = [(None, item) for item in (items if isinstance(items, list | tuple) else [items])]
    if not pairs:
        raise ValueError(f"`{name}` is empty: give at least one.")
    if inputs.is_traced(pairs):
        raise TypeError(f"`{name}` is traced: draw outside `jit`, `vmap` and `grad`.")
    return pairs


def _errors(result: Any, f_star: Any) -> np.ndarray:
    """A row for each problem of a batch, as far as the last step of any."""
    if not isinstance(result, Result):
        raise TypeError(f"`results` must hold Results, got {inputs.describe(result)}.")
    if result.history is None:
        raise ValueError("`results` holds a Result with no history: solve with `history=True`.")
    if f_star is None and getattr(result.history, "residual", None) is None:
        raise ValueError("This history has no residual: give `f_star`, or 0 to draw its values.")
    errors = np.asarray(result.history.residual if f_star is None else result.history.value)
    errors = errors if f_star is None else errors - f_star
    rows = errors.reshape(-1, errors.shape[-1])
    return rows[:, : np.flatnonzero(~np.isnan(rows).all(axis=0)).max(initial=0) + 1]


def _by_alpha(fits: Any, kind: type, name: str, maker: str) -> np.ndarray:
    if not isinstance(fits, kind) or np.ndim(fits.alphas) != 1:  # type: ignore[attr-defined]
        raise TypeError(
            f"`{name}` must come from one call of models.{maker}, got {inputs.describe(fits)}."
        )
    return np.argsort(np.asarray(fits.alphas))  # type: ignore[attr-defined]


def _alpha_axis(ax: "Axes", fits: Any) -> None:
    alphas = np.asarray(fits.alphas)
    if (alphas > 0).all():
        ax.set_xscale("log")
    elif alphas.any():
        ax.set_xscale("symlog", linthresh=alphas[alphas > 0].min())
    ax.xaxis.set_inverted(True)
    failed = alphas[~np.asarray(fits.converged)]
    if failed.size:
        foot = ax.get_xaxis_transform()
        ax.plot(failed, 0 * failed + 0.02, "kx", transform=foot, label="not converged")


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


def _as_limits(limits: Any, shape: tuple[int, ...]) -> np.ndarray:
    ends = np.asarray(inputs.as_array(limits, "limits"), float)
    if ends.shape != shape or not (np.isfinite(ends).all() and (np.diff(ends) > 0).all()):
        raise ValueError(
            f"`limits` must be finite (low, high) pairs of shape {shape}, got {ends.tolist()}."
        )
    return ends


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


@compiled
def _graph(g: Operator, x: Array, step: Array) -> Array:
    return jax.vmap(g, (0, None))(x, step)
