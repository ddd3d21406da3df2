"""A penalty on a vector, cut into blocks that can be left out: entries, or groups of them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprox._jax import control
from jaxprox.base import tree
from jaxprox.base.indexing import get, put
from jaxprox.base.struct import Struct
from jaxprox.core.operator import Operator, finite_part, weighted
from jaxprox.linalg.sparse_maps import take
from jaxprox.prox._group_lasso import GroupLasso
from jaxprox.prox._stretched_groups import StretchedGroups, shrink_groups
from jaxprox.solvers._working_set.scope import has_closed_form


class BlockFace(NamedTuple):
    """The smooth piece of `g` around a point."""

    free: Array  # the entries that can move along it
    slope: Array
    curvature: Array  # the diagonal part of its Hessian
    normal: Any = None  # within a group, the Hessian is `diag(curvature) − normal·normalᵀ`


class BlockPenalty(Struct):
    @property
    def is_pointwise(self) -> bool:
        """Whether its prox is known to be plain arithmetic, which one kernel can hold."""
        return True

    def arranged(self, indices: Array) -> Array:
        """With the entries of each block side by side."""
        return indices

    @property
    def widest(self) -> Array | int:
        """The most entries in one block."""
        return 1

    def take(self, indices: Array) -> "BlockPenalty":
        """The penalty on whole blocks, by `indices`. One past the end is a filler."""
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

    def hessian_product(self, face: BlockFace, d: Array, count: Array) -> Array:
        """The face's Hessian times `d`, which is 0 off the face and past the first `count`."""
        return jnp.where(face.free, face.curvature * d, 0)

    def coupling(self, face: BlockFace) -> Any:
        """The `normal·normalᵀ` of each group, as a dense block-diagonal matrix."""
        return 0

    def kinked(self, x: Array) -> Array:
        """The entries whose block has a kink at 0."""
        raise NotImplementedError


class EntryBlocks(BlockPenalty):
    g: Operator

    @property
    def is_pointwise(self) -> bool:
        return has_closed_form(self.g)

    def take(self, indices: Array) -> BlockPenalty:
        own = lambda v: take(v, indices) if jnp.size(v) > 1 else v
        return EntryBlocks(jax.tree.map(own, self.g))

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
        if self.g._convex:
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
    stretch: Array  # the `d` of `StretchedGroups`
    end: Any = None  # once `arranged`, one past the last

    @property
    def widest(self) -> Array:
        return jnp.max(self.pool(jnp.ones_like(self.leader)))

    def take(self, indices: Array) -> BlockPenalty:
        size, count = len(indices), len(self.leader)
        slots = jnp.zeros(count, jnp.int32).at[indices].set(_range(size), mode="drop")
        leader = jnp.where(indices < count, slots[self.leader[indices]], _range(size))
        weight, stretch = pick(self.weight, indices, 0), pick(self.stretch, indices, 1)
        part = GroupBlocks(weight=weight, leader=leader, stretch=stretch)
        return part.replace(end=leader + part.pool(jnp.ones_like(leader)))

    def arranged(self, indices: Array) -> Array:
        return lax.sort((pick(self.leader, indices, len(self.leader)), indices), num_keys=2)[1]

    def pool(self, values: Array) -> Array:
        return jax.ops.segment_sum(values, self.leader, len(values))[self.leader]

    def prox(self, x: Array, step: Array) -> Array:
        return shrink_groups(x, self.stretch, weighted(self.weight, step), self.pool, self._norms)

    def value(self, x: Array) -> Array:
        leads = self.leader == _range(len(x))
        return jnp.sum(
            jnp.where(leads, finite_part(self.weight) * self._norms(self.stretch * x), 0)
        )

    def excess(self, x: Array, grad: Array, step: Array) -> Array:
        norm, normal = self._normal(x)
        length = self._norms(grad + jnp.where(norm > 0, self.weight * normal, 0))
        # At 0 the subgradients fill an ellipsoid. This is its radius in the direction of `grad`.
        radius = self.weight * jnp.where(length > 0, length / self._norms(grad / self.stretch), 1)
        return length - jnp.where(norm > 0, 0, radius)

    def face(self, x: Array) -> BlockFace:
        norm, normal = self._normal(x)
        curvature = jnp.where(norm > 0, self.weight / norm, 0)
        free, slope = (norm > 0) | (self.weight == 0), self.weight * normal
        return BlockFace(free, slope, curvature * self.stretch**2, jnp.sqrt(curvature) * normal)

    def hessian_product(self, face: BlockFace, d: Array, count: Array) -> Array:
        def add(j: Array, sums: Array) -> Array:  # `pool`, without its scatter
            leader = get(self.leader, j)
            return put(sums, get(sums, leader) + get(face.normal, j) * get(d, j), leader)

        along = control.fori_loop(np.int32(0), count, add, 0 * d)[self.leader]
        return super().hessian_product(face, d, count) - face.normal * along

    def coupling(self, face: BlockFace) -> Array:
        together = self.leader[:, None] == self.leader[None]
        return jnp.where(together, jnp.outer(face.normal, face.normal), 0)

    def kinked(self, x: Array) -> Array:
        return self.weight > 0

    def _normal(self, x: Array) -> tuple[Array, Array]:
        """`‖d·x‖` in each group, and its gradient."""
        norm = self._norms(self.stretch * x)
        return norm, jnp.where(norm > 0, self.stretch * (self.stretch * x / norm), 0)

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
    weights = jnp.broadcast_to(g._weights(x), g.count)
    return GroupBlocks(weight=weights[labels], leader=leaders[labels], stretch=jnp.ones_like(x))


def pick(values: Array, indices: Array, fill: Any) -> Array:
    """`values[indices]`, with `fill` for an index past the end."""
    return values.at[indices].get(mode="fill", fill_value=fill, wrap_negative_indices=False)


def spread(values: Any, indices: Array, length: int) -> Array:
    """Zeros, with `values` at those of `indices` that are not past the end."""
    zeros = jnp.zeros(length, values.dtype)
    return zeros.at[indices].set(values, mode="drop", wrap_negative_indices=False)


def _range(size: int) -> Array:
    return jnp.arange(size, dtype=jnp.int32)
