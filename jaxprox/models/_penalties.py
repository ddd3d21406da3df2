"""The models' penalties on `coef`, as operators on standardised coordinates."""

from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprox import projections
from jaxprox.base import inputs, tree
from jaxprox.base.struct import Struct, static
from jaxprox.core.operator import Operator, finite_part
from jaxprox.linalg.linear_maps import by_row
from jaxprox.models._standardize import Standard
from jaxprox.projections._box import Box
from jaxprox.prox import _l1
from jaxprox.prox._elastic_net import Ridged, SquaredL2


class Penalty(Struct):
    frees: ClassVar[Any] = False  # it may leave some column without a penalty
    is_ridge: ClassVar[Any] = False
    positive = False  # it holds `coef ≥ 0`

    def operator(self, columns: Standard, alpha: Array, ndim: int) -> Operator:
        """`alpha` times the penalty, for an `x` of `ndim` axes. The intercept is free."""
        raise NotImplementedError

    def alpha_range(self, columns: Standard, slopes: Array) -> tuple[Array, Array]:
        """The ends of the default grid, given the loss's gradient in `coef` at `coef = 0`."""
        raise NotImplementedError

    def null_operator(self, columns: Standard, ndim: int) -> Operator:
        """The limit as alpha grows, if it `frees`."""
        raise NotImplementedError

    def is_free(self, columns: Standard, alpha: Array, x: Array) -> Array:
        """Which entries of `x` can move both ways at no cost."""
        return by_row(columns.padded(jnp.full(len(columns.scale), alpha == 0), True), x.ndim)


class L1(Penalty):
    def operator(self, columns: Standard, alpha: Array, ndim: int) -> Operator:
        return _l1.L1(_weights(columns, alpha / columns.scale, ndim))

    def alpha_range(self, columns: Standard, slopes: Array) -> tuple[Array, Array]:
        return down_from(tree.max_abs(slopes), columns)


class L2(Penalty):
    is_ridge = True

    def operator(self, columns: Standard, alpha: Array, ndim: int) -> Operator:
        return SquaredL2(_weights(columns, alpha / columns.scale**2, ndim))

    def alpha_range(self, columns: Standard, slopes: Array) -> tuple[Array, Array]:
        return columns.ridge_range()


class Mixed(Penalty):
    l1_ratio: Array

    def operator(self, columns: Standard, alpha: Array, ndim: int) -> Operator:
        ratio, scale = self.l1_ratio.astype(alpha.dtype), columns.scale
        l1, l2 = alpha * ratio / scale, alpha * (1 - ratio) / scale**2
        return Ridged((SquaredL2(_weights(columns, l2, ndim)), _l1.L1(_weights(columns, l1, ndim))))

    def alpha_range(self, columns: Standard, slopes: Array) -> tuple[Array, Array]:
        ratio = self.l1_ratio.astype(slopes.dtype)
        sparse = down_from(tree.max_abs(slopes) / ratio, columns)
        return tree.where(ratio > 0, sparse, columns.ridge_range())


class NonNegative(Penalty):
    def operator(self, columns: Standard, alpha: Array, ndim: int) -> Operator:
        return projections.box(columns.padded(jnp.zeros_like(columns.scale), -jnp.inf))


class ByColumn(Penalty):
    """`penalty` with a weight for each column, and perhaps `coef ≥ 0`."""

    penalty: Penalty
    weights: Array
    positive: bool = static()
    some_infinite: bool = static()  # of the weights, for all that is known
    some_zero: bool = static()

    frees = property(lambda self: self.some_zero)
    is_ridge = property(lambda self: self.penalty.is_ridge)

    def operator(self, columns: Standard, alpha: Array, ndim: int) -> Operator:
        alphas = alpha * finite_part(self.weights).astype(alpha.dtype)
        g = self.penalty.operator(columns, alphas, ndim)
        bounded = self.positive or self.some_infinite
        return g + self._bounds(columns, jnp.isinf(self.weights), ndim) if bounded else g

    def alpha_range(self, columns: Standard, slopes: Array) -> tuple[Array, Array]:
        weights = by_row(self.weights.astype(slopes.dtype), slopes.ndim)
        slopes = jnp.minimum(slopes, 0) if self.positive else slopes
        ends = self.penalty.alpha_range(columns, jnp.where(weights > 0, slopes / weights, 0))
        if not self.penalty.is_ridge:
            return ends
        counted = (weights > 0) & (weights < jnp.inf)
        typical = jnp.nan_to_num(jnp.exp(jnp.mean(jnp.log(weights), where=counted)), nan=1)
        return ends[0] / typical, ends[1] / typical

    def null_operator(self, columns: Standard, ndim: int) -> Operator:
        return self._bounds(columns, self.weights > 0, ndim)

    def is_free(self, columns: Standard, alpha: Array, x: Array) -> Array:
        free = ((alpha == 0) & (self.weights < jnp.inf)) | (self.weights == 0)
        return by_row(columns.padded(free, True), x.ndim) & ((x != 0) | (not self.positive))

    def _bounds(self, columns: Standard, held: Array, ndim: int) -> Operator:
        upper = jnp.where(held, 0, jnp.inf).astype(columns.scale.dtype)
        lower = jnp.zeros_like(upper) if self.positive else 0 - upper
        ends = columns.padded(lower, -jnp.inf), columns.padded(upper, jnp.inf)
        return Box(*(by_row(end, ndim) for end in ends))


def by_column(penalty: Penalty, weights: Any, positive: Any, size: int) -> Penalty:
    """`penalty`, with a model's arguments `penalty_weights` and `positive`."""
    if not isinstance(positive, bool | int | np.bool_):
        raise TypeError(f"`positive` must be True or False, got {inputs.describe(positive)}.")
    if weights is None and not positive:
        return penalty
    weights = inputs.as_array(np.ones(size) if weights is None else weights, "penalty_weights")
    if weights.shape != (size,):
        raise ValueError(
            f"`penalty_weights` must have one entry for each of the {size} columns of `X`, got "
            f"shape {weights.shape}."
        )
    weights = inputs.non_negative(weights, "penalty_weights")
    has = lambda value: inputs.is_traced(weights) or bool((np.asarray(weights) == value).any())
    return ByColumn(penalty, weights, bool(positive), has(np.inf), has(0))


def as_penalty(l1_ratio: Any) -> Penalty:
    """`l1_ratio·‖w‖₁ + (1 − l1_ratio)/2·‖w‖²`, without a term that is known to vanish."""
    if not isinstance(l1_ratio, int | float) or l1_ratio not in (0, 1):
        ratio = inputs.as_parameter(l1_ratio, "l1_ratio", scalar=True)
        return Mixed(inputs.require(ratio, "l1_ratio", "in [0, 1]", lambda v: (v >= 0) & (v <= 1)))
    return L1() if l1_ratio else L2()


def down_from(alpha_max: Array, columns: Standard) -> tuple[Array, Array]:
    """A range that starts at `alpha_max`, raised a little so that rounding lets no column in."""
    top = jnp.where(alpha_max == 0, 1, alpha_max) * (1 + tree.eps(alpha_max) ** 0.75)
    tall = columns.design.shape[0] > len(columns.scale)
    return top, top * (1e-3 if tall else 1e-2)


def _weights(columns: Standard, values: Array, ndim: int) -> Array:
    return by_row(columns.padded(values), ndim)
