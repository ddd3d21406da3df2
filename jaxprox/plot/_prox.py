"""The graph of a prox."""

from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jax import Array

from jaxprox._jax.program_cache import compiled
from jaxprox.base import inputs
from jaxprox.core.operator import Operator, as_operator
from jaxprox.plot._axes import as_axes, as_limits, finish, labelled

if TYPE_CHECKING:
    from matplotlib.axes import Axes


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
    operators = [(label, as_operator(h, "g")) for label, h in labelled(g, "g")]
    step = inputs.non_negative(step, "step", scalar=True)
    left, right = as_limits(limits, (2,))
    x = np.linspace(left, right, 1201)
    graphs = [np.asarray(_graph(h, x[:, None], step))[:, 0] for _, h in operators]
    ax = as_axes(ax)
    ax.plot(x[[0, -1]], x[[0, -1]], ":", color="0.5", linewidth=1)
    widths = np.linspace(1.5, min(1 + len(graphs), 4), len(graphs))[::-1]  # none hides another
    for (label, h), z, width in zip(operators, graphs, widths, strict=True):
        jumps = np.flatnonzero(np.abs(np.diff(z)) > 15 * (x[1] - x[0])) + 1
        name = h._name if label is None else label
        ax.plot(np.insert(x, jumps, np.nan), np.insert(z, jumps, np.nan), lw=width, label=name)
    return finish(ax, "x", f"prox at step {float(step):g}")


@compiled
def _graph(g: Operator, x: Array, step: Array) -> Array:
    return jax.vmap(g, (0, None))(x, step)
