"""Centred and scaled columns: a change of coordinates that leaves the problem as it is.

The centres and scales are constants under differentiation. Any values would give the same fit.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox.base import tree
from jaxprox.base.struct import Struct
from jaxprox.linalg.design import Design
from jaxprox.linalg.linear_maps import Dense, Matrix, by_row, dot

ROUNDING = 2  # the error of an entry that took a few operations to make, in eps of its size


class Standard(Struct):
    """The scores are `design(x)`, where `x` is `scale·coef` followed by any intercept."""

    design: Design
    center: Array | None
    scale: Array
    spread: Array  # the root mean square, or 0 for a column that varies by no more than rounding

    def coef(self, x: Array) -> Array:
        return x[: len(self.scale)] / by_row(self.scale, x.ndim)

    def intercept(self, x: Array) -> Array:
        if self.center is None:
            return jnp.zeros(x.shape[1:], x.dtype)
        return x[-1] - dot(self.center, self.coef(x))

    def padded(self, values: Array, last: Any = 0) -> Array:
        """`values`, which has a row for each column, with `last` as the intercept's row."""
        if self.center is None:
            return values
        row = jnp.broadcast_to(jnp.asarray(last, values.dtype), (1, *values.shape[1:]))
        return jnp.concatenate([values, row])

    def offset(self, y: Array, w: Array) -> Array:
        """What to take off a real target, so that a large mean costs no digits."""
        if self.center is None:
            return jnp.zeros((), y.dtype)
        y, w = lax.stop_gradient((y, jnp.broadcast_to(w, y.shape)))
        rough = dot(w, y)
        return rough + dot(w, y - rough)

    def ridge_range(self) -> tuple[Array, Array]:
        """Alphas from one that flattens every column to one that leaves them all free."""
        variances = jnp.where(jnp.any(self.spread > 0), self.spread, 1) ** 2
        least = jnp.min(jnp.where(variances > 0, variances, jnp.inf))
        return 100 * jnp.sum(variances), 1e-4 * least


def standardize(X: Matrix, w: Array, intercept: bool, exact: bool = False) -> Standard:
    """`exact` centres to the last digit. Then, in float32 or if small, a dense `X` is copied."""
    frozen, w = lax.stop_gradient((X, w))
    center = (_means if exact else _rough_means)(frozen, w) if intercept else None
    spread = _spreads(frozen, w, center)
    if center is not None:
        spread = jnp.where(spread <= ROUNDING * tree.eps(spread) * jnp.abs(center), 0, spread)
    # The rounding left by centring a constant column is in proportion to that constant.
    size = 1 if center is None else jnp.where(center == 0, 1, jnp.abs(center))
    scale = jnp.where(spread == 0, size, spread)
    # A squared penalty divides by the square of the scale.
    least = (jnp.finfo(X.dtype).tiny / tree.eps(scale)) ** 0.5
    scale = jnp.where(jnp.isfinite(scale), jnp.maximum(scale, least), jnp.nan)
    copied = exact or X.dtype == jnp.float32 or X.is_small
    if center is not None and isinstance(X, Dense) and copied:
        centred = X.array - center[None]
        if exact:  # what the rounding of a large centre leaves would count towards the rank
            centred -= lax.stop_gradient(dot(jnp.broadcast_to(w, len(centred)), centred))[None]
        centred -= lax.stop_gradient(jnp.where((spread == 0)[None] & _counted(w), centred, 0))
        design = Design(Dense(centred), None, scale, intercept)
    else:
        design = Design(X, center, scale, intercept)
    columns = Standard(design, center, scale, spread)
    if exact:
        return columns
    if isinstance(X, Dense) and X.is_small:  # each product is then one kernel
        scaled = design.matrix.array / scale[None]  # type: ignore[attr-defined]
        design = Design(Dense(jnp.pad(scaled, [(0, 0), (0, int(intercept))], constant_values=1)))
    return columns.replace(design=design.replace(spreads=columns.padded(spread / scale, 1)))


def _spreads(X: Matrix, w: Array, center: Array | None) -> Array:
    """The weighted root mean square of each column, about its centre."""
    unit: Any = 1
    if X.dtype == jnp.float32:  # whose squares leave its range for entries as mild as 1e±19
        probe = w * tree.scatter_like(jnp.zeros(X.shape[0], X.dtype))
        size = jnp.abs(X.adjoint(probe, jnp.zeros(X.shape[1], X.dtype)))
        unit = jnp.ldexp(jnp.ones_like(size), jnp.frexp(size)[1])  # a power of 2 changes no digit
        X, center = X.divided(unit), None if center is None else center / unit
    if w.ndim:
        return unit * X.column_norms(w, center)
    return unit * jnp.sqrt(w) * X.column_norms(None, center)


def _counted(w: Array) -> Array:
    return jnp.reshape(w > 0, (-1, 1))


def _means(X: Matrix, w: Array) -> Array:
    means = X.column_means(w)
    if isinstance(X, Dense):
        return means
    # XLA adds a sparse correction to the mean term by term, which leaves a constant inexact.
    return means + lax.optimization_barrier(Design(X, means).column_means(w))


def _rough_means(X: Matrix, w: Array) -> Array:
    """By plain products, the fastest passes. A constant column still gets its very value."""
    rows, like = X.shape[0], jnp.zeros(X.shape[1], X.dtype)
    means = X.adjoint(jnp.broadcast_to(w, rows), like)
    if isinstance(X, Dense) and not w.ndim and jax.device_count() == 1:
        row = X.array[-1]
    else:
        counted = jnp.max(jnp.where(w > 0, jnp.arange(rows), 0))
        row = X.adjoint((jnp.arange(rows) == counted).astype(X.dtype), like)
    rounding = min((rows + 4) * tree.eps(means), 0.01) * jnp.abs(row)
    return jnp.where(jnp.abs(means - row) <= rounding, row, means)
