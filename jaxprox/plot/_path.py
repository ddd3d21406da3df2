"""Coefficients and validation losses along a grid of alphas."""

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxprox.base import inputs
from jaxprox.models._cross_validate import CrossValidation
from jaxprox.models._path import Path
from jaxprox.plot._axes import as_axes, finish

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_NAMED = 10  # lines of a path, as there are no more colours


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
    ax, sizes = as_axes(ax), np.abs(np.nan_to_num(coefs)).max(axis=(0, 2))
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
    return finish(ax, "alpha", "coefficient", ncols=2, fontsize="small")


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
    ax = as_axes(ax)
    (line,) = ax.plot(alphas, mean, label="mean ± standard error")
    colour = line.get_color()
    ax.fill_between(alphas, mean - error, mean + error, color=colour, alpha=0.2, linewidth=0)
    ax.axvline(best, color=colour, linestyle="--", linewidth=1, label=f"best alpha, {best:.3g}")
    _alpha_axis(ax, search)
    return finish(ax, "alpha", "held-out loss")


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
