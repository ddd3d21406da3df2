"""The error of a solve at each step."""

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxprox.base import inputs
from jaxprox.core.result import Result
from jaxprox.plot._axes import as_axes, finish, labelled

if TYPE_CHECKING:
    from matplotlib.axes import Axes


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
    curves = [(label, _errors(r, f_star)) for label, r in labelled(results, "results")]
    ax, colours = as_axes(ax), {}
    for label, rows in curves:
        first, *others = (np.where(row > 0, row, np.nan) for row in rows)
        (line,) = ax.plot(first, label=label, marker="." if len(first) < 30 else "")
        colours[label] = line.get_color()
        for row in others:
            ax.plot(row, color=line.get_color())
    ax.set_yscale("log")
    bottom = ax.get_ylim()[0]
    k = np.arange(max(rows.shape[1] for _, rows in curves))
    for label, bound in [] if bounds is None else labelled(bounds, "bounds"):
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
    return finish(ax, "step", "residual" if f_star is None else "objective − optimum")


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
