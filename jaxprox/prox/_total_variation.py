"""Total variation, of a signal or an image."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox.base import inputs, tree
from jaxprox.base.struct import dynamic_fields, static
from jaxprox.base.tree import Tree
from jaxprox.core.algebra import ClosedSum, Scaled, Sum, closed_sum
from jaxprox.core.dual_ascent import prox_by_splitting
from jaxprox.core.operator import Elementwise, Operator, Term, is_whole, weighted
from jaxprox.linalg.linear_maps import LinearMap
from jaxprox.prox._axes import as_axes, as_axis
from jaxprox.prox._closed_sums import Composed
from jaxprox.prox._group_lasso import GroupNorms
from jaxprox.prox._l1 import L1
from jaxprox.prox._total_variation_1d import prox_chain


class Differences(LinearMap):
    """The differences of neighbours along each of `axes`, as a list."""

    axes: tuple[int, ...] = static()
    sign: int = static(default=-1)  # of the first of two neighbours

    uniform_units = True

    def __call__(self, x: Tree) -> list[Array]:
        return [self._along(axis, _as_grid(x)) for axis in self.axes]

    def adjoint(self, y: list[Array], like: Tree) -> Tree:
        total = jnp.zeros_like(_as_grid(like))
        for axis, part in zip(self.axes, y, strict=True):
            total += self.sign * self._along(axis, _pad(part, axis, 1, 1))
        return _from_grid(total, like)

    def absolute(self) -> LinearMap:
        return self.replace(sign=1)

    def _along(self, axis: int, grid: Array) -> Array:
        first, second = (lax.slice_in_dim(grid, a, b, axis=axis) for a, b in ((0, -1), (1, None)))
        return second - first if self.sign < 0 else second + first

    def norm(self, like: Tree, steps: int = 30) -> Array:
        shape = _as_grid(like).shape
        square = sum(2 + 2 * math.cos(math.pi / shape[axis]) for axis in self.axes)
        return jnp.asarray(math.sqrt(square), tree.real_dtype(like))


class TotalVariation(Operator):
    weight: Array
    axis: tuple[int, ...] | None = static(default=None)

    _homogeneous = ("weight",)
    _takes_complex = True

    def _axes(self, x: Tree) -> tuple[int, ...]:
        """The axes along which there are neighbours."""
        grid = _as_grid(x)
        axes = range(grid.ndim) if self.axis is None else as_axes(self.axis, grid)
        return tuple(axis for axis in axes if grid.shape[axis] > 1)

    def _check(self, x: Tree) -> None:
        if self.axis is not None and len(jax.tree.leaves(x)) > 1:
            raise ValueError("`axis` needs x to be one array, got a pytree: use prox.tree.")
        if self.weight.ndim and len(self._axes(x)) > 1:
            raise ValueError(
                f"`weight` must be a scalar for differences along several axes, got shape "
                f"{self.weight.shape}: add one total_variation(weight, axis) for each."
            )
        for part in Differences(self._axes(x))(x):
            try:
                inputs.broadcast(self.weight, part, "weight")
            except ValueError:
                raise ValueError(
                    f"`weight` has shape {self.weight.shape}, but the differences of x have shape "
                    f"{part.shape}: give one weight for each pair of neighbours."
                ) from None

    def _prox(self, x: Tree, step: Tree) -> Tree:
        axes, grid = self._axes(x), _as_grid(x)
        if not axes:
            return x
        if tree.is_complex(x):
            return prox_by_splitting(self, x, step)
        if len(axes) > 1:
            # Exact steps along each axis in turn need far fewer rounds than steps on differences.
            return prox_by_splitting(Sum(tuple(self.replace(axis=(a,)) for a in axes)), x, step)
        threshold = weighted(tree.cast_leaf(self.weight, grid), step).astype(grid.dtype)
        links = jnp.broadcast_to(threshold, jnp.diff(grid, axis=axes[0]).shape)
        # All lines form one chain, with links of weight 0 between them.
        lines, links = (jnp.moveaxis(v, axes[0], -1) for v in (grid, _pad(links, axes[0], 0, 1)))
        z = prox_chain(lines.ravel(), links.ravel()).reshape(lines.shape)
        return _from_grid(jnp.moveaxis(z, -1, axes[0]), x)

    def _value(self, x: Tree) -> Array:
        value = L1(self.weight)._value(Differences(self._axes(x))(x))
        return value.astype(tree.real_dtype(x))

    def _contains(self, x: Tree, tol: Any) -> Array:
        level = lambda part: ~jnp.isinf(self.weight) | (jnp.abs(part) <= tol * tree.max_abs(x))
        return tree.every([level(part) for part in Differences(self._axes(x))(x)])

    def _plus(self, other: Operator) -> Operator | None:
        return Fused((self, other)) if is_uniform(other) else None

    def _terms(self, x: Tree) -> list[Term]:
        axes = self._axes(x)
        # The exact prox along one axis orders the entries, which complex ones do not allow.
        splits = len(axes) > 1 or (len(axes) == 1 and tree.is_complex(x))
        return [Term(L1(self.weight), Differences(axes))] if splits else [Term(self)]


class Gradient(Differences):
    """The differences with 0 past the last entry of each, so that all have the shape of `x`."""

    def __call__(self, x: Tree) -> list[Array]:
        parts = zip(self.axes, super().__call__(x), strict=True)
        return [_pad(part, axis, 0, 1) for axis, part in parts]

    def adjoint(self, y: list[Array], like: Tree) -> Tree:
        cut = lambda axis, part: lax.slice_in_dim(part, 0, part.shape[axis] - 1, axis=axis)
        return super().adjoint(list(map(cut, self.axes, y)), like)


class PixelNorms(GroupNorms):
    """Of a list of arrays of one shape, whose entries at each position form a group."""

    def _norms(self, x: list[Array]) -> Array:
        return tree.hypot(*(part for v in x for part in _real_parts(v)))

    def _spread(self, values: Array, x: list[Array]) -> list[Array]:
        return [values] * len(x)


class IsotropicVariation(TotalVariation):
    _name = "total_variation"

    def _prox(self, x: Tree, step: Tree) -> Tree:
        several = len(self._axes(x)) > 1
        return prox_by_splitting(self, x, step) if several else super()._prox(x, step)

    def _value(self, x: Tree) -> Array:
        if len(self._axes(x)) < 2:
            return super()._value(x)
        (term,) = self._terms(x)
        return term.g._value(term.A(x)).astype(tree.real_dtype(x))

    def _plus(self, other: Operator) -> Operator | None:
        return None  # a map of each entry changes the direction of the gradient

    def _terms(self, x: Tree) -> list[Term]:
        if len(axes := self._axes(x)) < 2:
            return super()._terms(x)
        return [Term(PixelNorms(self.weight), Gradient(axes))]


class Fused(Composed):
    """`total_variation + g`, where the prox of `g` is one increasing map of every entry.

    That map never reverses two neighbours, so it keeps every subgradient of the total variation.
    Complex neighbours have no order, and there the sum has no closed form.
    """

    def _prox(self, x: Tree, step: Tree) -> Tree:
        if tree.is_complex(x) and not is_whole(self, x):
            return prox_by_splitting(self, x, step)
        return super()._prox(x, step)

    def _plus(self, other: Operator) -> Operator | None:
        rest = closed_sum(self.parts[1], other) if is_uniform(other) else None
        return None if rest is None else Fused((self.parts[0], rest))


def is_uniform(g: Operator) -> bool:
    """Whether `g` is the same convex function of each entry."""
    if isinstance(g, ClosedSum):
        return all(map(is_uniform, g.parts))
    if isinstance(g, Scaled):
        return is_uniform(g.g)
    fields = dynamic_fields(g).values()
    return isinstance(g, Elementwise) and g._convex and all(map(inputs.is_scalar, fields))


def _real_parts(v: Array) -> tuple[Array, ...]:
    return (v.real, v.imag) if jnp.iscomplexobj(v) else (v,)


def _as_grid(x: Tree) -> Array:
    leaves = jax.tree.leaves(x)
    return leaves[0] if len(leaves) == 1 else tree.ravel(x)[0]


def _from_grid(grid: Array, like: Tree) -> Tree:
    return tree.ravel(like)[1](grid.ravel())


def _pad(x: Array, axis: int, before: int, after: int) -> Array:
    widths = [(before, after, 0) if i == axis else (0, 0, 0) for i in range(x.ndim)]
    return lax.pad(x, jnp.zeros((), x.dtype), widths)


def total_variation(weight: Any = 1.0, axis: Any = None, isotropic: bool = False) -> Operator:
    """`g(x) = Σ weightᵢ·|x[i+1] − x[i]|`, summed over every axis of an image.

    The isotropic form is `weight·Σ ‖∇x[i, j]‖₂`, with forward differences that are 0 past the
    last row and column. It favours no direction of an edge.

    Along one axis the prox is exact, in linear time. Along several, or for a complex `x`, a solver
    splits the term, and a call runs an inner loop. A pytree of several leaves is one long vector.

    Args:
        weight: in `[0, inf]`: a scalar, or along one axis an array that broadcasts against the
            differences.
        axis: the axis or axes along which to take differences; all by default.
        isotropic: take the Euclidean norm of the differences at each pixel.

    Examples:
        >>> print(prox.total_variation(1.0)([0.0, 0.0, 4.0, 4.0]))
        [0.5 0.5 3.5 3.5]
    """
    weight = inputs.non_negative(inputs.as_array(weight, "weight"), "weight")
    kind = IsotropicVariation if isotropic else TotalVariation
    return kind(weight, None if axis is None else as_axis(axis))
