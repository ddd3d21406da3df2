"""A penalty on a vector, cut into blocks that can be left out: entries, or groups of them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.base import tree
from jaxprox.base.struct import Struct
from jaxprox.core.operator import Operator, finite_part, weighted
from jaxprox.prox._group_lasso import GroupLasso
from jaxprox.prox._l1 import L1
from jaxprox.prox._stretched_groups import StretchedGroups, shrink_groups


class BlockFace(NamedTuple):
    """The smooth piece of `g` around a point."""

    free: Array  # the entries that can move along it
    slope: Array
    curvature: Array  # the Hessian is this diagonal, less `coupling`
    coupling: Any = 0


class BlockPenalty(Struct):
    @property
    def convex(self) -> bool:
        return True

    @property
    def is_l1(self) -> bool:
        return False

    @property
    def widest(self) -> Array | int:
        """The most entries in one block."""
        return 1

    def take(self, indices: Array) -> "BlockPenalty":
        """The penalty on whole blocks, by ascending `indices`. One past the end is a filler."""
        raise NotImplementedError

    def pool(self, values: Array) -> Array:
        """For each entry, the sum over its block."""
        raise NotImplementedError

    def prox(self, x: Array, step: Array) -> Array:
        """`step` has an entry for each of `x`, the same throughout a block."""
        raise NotImplementedError

    def into_domain(self, x: Array) -> Array:
        return x

    def value(self, x: Array) -> Array:
        raise NotImplementedError

    def excess(self, x: Array, grad: Array, step: Array) -> Array:
        """How far `−grad` is outside `∂g(x)` in each block; negative if it is inside.

        If `g` is not convex, it is also how far a prox-gradient `step` jumps away from 0.
        """
        raise NotImplementedError

    def face(self, x: Array) -> BlockFace:
        raise NotImplementedError

    def kinked(self, x: Array) -> Array:
        """The entries whose block has a kink at 0."""
        raise NotImplementedError


class EntryBlocks(BlockPenalty):
    g: Operator

    @property
    def convex(self) -> bool:
        return bool(self.g._convex)

    @property
    def is_l1(self) -> bool:
        return isinstance(self.g, L1)

    def take(self, indices: Array) -> BlockPenalty:
        pick = lambda v: (
            v.at[indices].get(mode="clip", wrap_negative_indices=False) if jnp.size(v) > 1 else v
        )
        return EntryBlocks(jax.tree.map(pick, self.g))

    def pool(self, values: Array) -> Array:
        return values

    def prox(self, x: Array, step: Array) -> Array:
        return tree.cast(self.g._prox(x, step), x)

    def into_domain(self, x: Array) -> Array:
        return self.prox(x, jnp.zeros((), x.dtype)) if self.g._constrains else x

    def value(self, x: Array) -> Array:
        return self.g._value(x).astype(x.dtype)

    def excess(self, x: Array, grad: Array, step: Array) -> Array:
        lower, upper = self._interval(x)
        excess = jnp.maximum(lower + grad, -grad - upper)
        if self.convex:
            return excess
        jump = jnp.abs(self.prox(x - step * grad, step)) / step
        return jnp.where((x == 0) & (jump > 0), jump, excess)

    def face(self, x: Array) -> BlockFace:
        (lower, upper), (curvature, _) = jax.jvp(self._interval, (x,), (jnp.ones_like(x),))
        return BlockFace((lower == upper) & jnp.isfinite(lower), lower, curvature)

    def kinked(self, x: Array) -> Array:
        lower, upper = self._interval(jnp.zeros_like(x))
        return lower < upper

    def _interval(self, x: Array) -> tuple[Array, Array]:
        return tree.cast(self.g._subdifferential(x), (x, x))


class GroupBlocks(BlockPenalty):
    weight: Array  # for each entry, that of its group
    leader: Array  # for each entry, the index of the first in its group
    stretch: Array | None = None  # the `d` of `StretchedGroups`

    @property
    def widest(self) -> Array:
        return jnp.max(self.pool(jnp.ones_like(self.leader)))

    def take(self, indices: Array) -> BlockPenalty:
        size, count = len(indices), len(self.leader)
        slots = jnp.zeros(count, jnp.int32).at[indices].set(_range(size), mode="drop")
        leader = jnp.where(indices < count, slots[self.leader[indices]], _range(size))
        stretch = jax.tree.map(lambda d: d.at[indices].get(mode="fill", fill_value=1), self.stretch)
        return GroupBlocks(self.weight.at[indices].get(mode="fill", fill_value=0), leader, stretch)

    def pool(self, values: Array) -> Array:
        return jax.ops.segment_sum(values, self.leader, len(values))[self.leader]

    def prox(self, x: Array, step: Array) -> Array:
        threshold = weighted(self.weight, step)
        if self.stretch is not None:
            return shrink_groups(x, self.stretch, threshold, self.pool, self._norms)
        norm = self._norms(x)
        return jnp.where(norm > threshold, 1 - threshold / norm, 0) * x

    def value(self, x: Array) -> Array:
        leads = self.leader == _range(len(x))
        return jnp.sum(jnp.where(leads, finite_part(self.weight) * self._norms(self._d * x), 0))

    def excess(self, x: Array, grad: Array, step: Array) -> Array:
        norm, normal = self._normal(x)
        length = self._norms(grad + jnp.where(norm > 0, self.weight * normal, 0))
        # At 0 the subgradients fill an ellipsoid. This is its radius in the direction of `grad`.
        radius = self.weight
        if self.stretch is not None:
            radius *= jnp.where(length > 0, length / self._norms(grad / self.stretch), 1)
        return length - jnp.where(norm > 0, 0, radius)

    def face(self, x: Array) -> BlockFace:
        norm, normal = self._normal(x)
        curvature = jnp.where(norm > 0, self.weight / norm, 0)
        along = jnp.where(self.leader[:, None] == self.leader[None], jnp.outer(normal, normal), 0)
        free, slope = (norm > 0) | (self.weight == 0), self.weight * normal
        return BlockFace(free, slope, curvature * self._d**2, curvature[:, None] * along)

    def kinked(self, x: Array) -> Array:
        return self.weight > 0

    @property
    def _d(self) -> Any:
        return 1 if self.stretch is None else self.stretch

    def _normal(self, x: Array) -> tuple[Array, Array]:
        """`‖d·x‖` in each group, and its gradient."""
        norm = self._norms(self._d * x)
        return norm, jnp.where(norm > 0, self._d * (self._d * x / norm), 0)

    def _norms(self, x: Array) -> Array:
        peak = tree.max_abs(x)
        return peak * jnp.sqrt(self.pool(tree.ratio(x, peak) ** 2))


def as_blocks(g: Operator, x: Array) -> BlockPenalty:
    """A separable operator, or a `group_lasso` with labels, which may be stretched."""
    if isinstance(g, StretchedGroups):
        return as_blocks(g.groups, x).replace(stretch=g.d)
    if not isinstance(g, GroupLasso):
        return EntryBlocks(g)
    labels = g._flat_labels(x)
    leaders = jax.ops.segment_min(_range(len(x)), labels, g.count)
    return GroupBlocks(jnp.broadcast_to(g._weights(x), g.count)[labels], leaders[labels])


def _range(size: int) -> Array:
    return jnp.arange(size, dtype=jnp.int32)
