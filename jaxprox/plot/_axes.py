"""What all the pictures share."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxprox.base import inputs

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def as_axes(ax: Any) -> "Axes":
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


def finish(ax: "Axes", xlabel: str, ylabel: str, grid: bool = True, **legend: Any) -> "Axes":
    ax.set(xlabel=xlabel, ylabel=ylabel)
    if grid:
        ax.grid(alpha=0.25)
    if ax.get_legend_handles_labels()[0]:
        ax.legend(**legend)
    return ax


def labelled(items: Any, name: str) -> list[tuple[Any, Any]]:
    if isinstance(items, Mapping):
        pairs: list[tuple[Any, Any]] = [(str(label), item) for label, item in items.items()]
    else:
        pairs = [(None, item) for item in (items if isinstance(items, list | tuple) else [items])]
    if not pairs:
        raise ValueError(f"`{name}` is empty: give at least one.")
    if inputs.is_traced(pairs):
        raise TypeError(f"`{name}` is traced: draw outside `jit`, `vmap` and `grad`.")
    return pairs


def as_limits(limits: Any, shape: tuple[int, ...]) -> np.ndarray:
    ends = np.asarray(inputs.as_array(limits, "limits"), float)
    if ends.shape != shape or not (np.isfinite(ends).all() and (np.diff(ends) > 0).all()):
        raise ValueError(
            f"`limits` must be finite (low, high) pairs of shape {shape}, got {ends.tolist()}."
        )
    return ends
