"""A matrix with its columns centred and scaled, and a column of ones, without a copy."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxprox.base import tree
from jaxprox.base.struct import static
from jaxprox.linalg.linear_maps import Dense, Matrix, by_row, dot

_LARGEST_KEPT = 2048  # columns; a sparse path may never repay the forming of a larger one


class Design(Matrix):
    """`[(matrix − center) / scale, 1]` for a real matrix. Each of the three changes is optional.

    With `intercept`, the last row of `x` multiplies the ones.

    Products subtract the centre after multiplying, so they lose the digits of `|mean| / spread`.
    Where that ratio may pass about 10 in float32 (or 1e5 in float64), centre a dense copy instead.
    In a sparse column it is below `√(1/z)`, for a fraction `z` of zeros. `columns`, `column_means`
    and `column_norms` subtract first, and lose nothing.
    """

    matrix: Matrix
    center: Array | None = None  # one for each column of `matrix`
    scale: Array | None = None  # likewise, and positive
    intercept: bool = static(default=False)
    spreads: Array | None = None  # if known, each column's root mean square as the loss weighs it
    gram: Array | None = None  # if kept, the Hessian of that loss, which is then a sum of squares

    @property
    def shape(self) -> tuple[int, ...]:
        return self.matrix.shape[0], self.matrix.shape[1] + self.intercept

    @property
    def dtype(self) -> Any:
        return self.matrix.dtype

    @property
    def stored(self) -> int:
        return self.matrix.stored

    def __call__(self, x: Array) -> Array:
        slopes = self._divided(x[: self.matrix.shape[1]])
        image = self.matrix(slopes)
        if self.center is not None:
            image = image - dot(self.center, slopes)[None]
        return image + x[-1:] if self.intercept else image

    def adjoint(self, y: Array, like: Array) -> Array:
        total = jnp.sum(y, axis=0, keepdims=True)
        slopes = self.matrix.adjoint(y, like[: self.matrix.shape[1]])
        if self.center is not None:
            slopes = slopes - by_row(self.center, y.ndim) * total
        slopes = self._divided(slopes)
        return tree.cast(jnp.concatenate([slopes, total]) if self.intercept else slopes, like)

    def columns(self, indices: Array) -> Array:
        block = self.matrix.columns(indices)
        if self.center is not None:
            block = block - self.center.at[indices].get(mode="fill", fill_value=0)[None]
        if self.scale is not None:
            block = block / self.scale.at[indices].get(mode="fill", fill_value=1)[None]
        if self.intercept:
            block = jnp.where(indices[None] == self.matrix.shape[1], 1, block)
        return block

    def with_gram(self, weights: Array) -> "Design":
        """Keeping `Aᵀ·diag(weights)·A` for many solves, if the data is dense, large and tall."""
        n, p = self.shape
        if self.is_small or not isinstance(self.matrix, Dense) or p > min(n // 2, _LARGEST_KEPT):
            return self
        frozen, weights = lax.stop_gradient((self, weights))
        rows = frozen.columns(jnp.arange(p)).T * jnp.sqrt(jnp.broadcast_to(weights, n))[None]
        return self.replace(gram=dot(rows, rows.T))

    def _moments(self, power: int, weights: Array | None, center: Array | None) -> Array:
        count, origin = self.matrix.shape[1], self.center
        scale: Any = 1 if self.scale is None else self.scale
        if center is not None:
            origin = scale * center[:count] + (0 if origin is None else origin)
        moments = self.matrix._moments(power, weights, origin) / scale**power
        ones = jnp.ones(int(self.intercept), self.dtype) - (0 if center is None else center[count:])
        total = self.shape[0] if weights is None else jnp.sum(weights)
        return jnp.concatenate([moments, total * ones**power])

    def _divided(self, x: Array) -> Array:
        return x if self.scale is None else x / by_row(self.scale, x.ndim)
