"""The models' penalties on `coef`, as operators on standardised coordinates."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxprox import projections
from jaxprox.base import inputs, tree
from jaxprox.base.struct import Struct
from jaxprox.core.operator import Operator
from jaxprox.linalg.linear_maps import by_row
from jaxprox.models._standardize import Standard
from jaxprox.prox import _l1
from jaxprox.prox._elastic_net import Ridged, SquaredL2


class Penalty(Struct):
    def operator(self, columns: Standard, alpha: Array, ndim: int) -> Operator:
        """`alpha` times the penalty, for an `x` of `ndim` axes. The intercept is free."""
        raise NotImplementedError

    def alpha_range(self, columns: Standard, slopes: Array) -> tuple[Array, Array]:
        """The ends of the default grid, given the loss's gradient in `coef` at `coef = 0`."""
        raise NotImplementedError


class L1(Penalty):
    def operator(self, columns: Standard, alpha: Array, ndim: int) -> Operator:
        return _l1.L1(_weights(columns, alpha / columns.scale, ndim))

    def alpha_range(self, columns: Standard, slopes: Array) -> tuple[Array, Array]:
        return down_from(tree.max_abs(slopes), columns)


class L2(Penalty):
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
