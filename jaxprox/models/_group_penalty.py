"""The group penalty on columns that each have a scale of their own."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprox._jax.closure import detached
from jaxprox.base import inputs, tree
from jaxprox.base.loop import iterate
from jaxprox.base.struct import static
from jaxprox.core.operator import Operator
from jaxprox.models._penalties import Penalty, down_from
from jaxprox.models._standardize import Standard
from jaxprox.prox._group_lasso import GroupLasso

_NEWTON_STEPS = 100


class StretchedGroups(Operator):
    """`Σ weight_G·‖(d·x)_G‖₂` for a positive `d` that is at most 1.

    Where a group survives, its prox is `xⱼ·ρ / (ρ + t·dⱼ²)` with `t = step·weight`. The norm `ρ`
    is the root of `‖d·x / (ρ + t·d²)‖ = 1`.
    """

    groups: GroupLasso
    d: Array

    def _value(self, x: Array) -> Array:
        return self.groups._value(self.d * x)

    def _prox(self, x: Array, step: Array) -> Array:
        labels, count = self.groups.labels, self.groups.count
        total = lambda terms: jax.ops.segment_sum(terms, labels, count)
        t = step * self.groups.weight
        dead = (self.groups._norms(x / self.d) <= t) & (t > 0)
        size = lax.stop_gradient(self.groups._norms(self.d * x))
        solved = dead | (size == 0)
        # In units of `size`, with harmless numbers in the groups that need no root.
        size = jnp.where(solved, 1, size)
        pull = jnp.where(solved[labels], 1, self.d * x / size[labels])
        shift = jnp.where(dead[labels], 1, (t / size)[labels] * self.d**2)

        def newton(rho: Array) -> Array:
            # The reciprocal of that norm is concave in ρ, so steps from below never overshoot.
            span = rho[labels] + shift
            squares = (pull / span) ** 2
            slope = jnp.where(solved, 1, total(squares / span))
            squared = jnp.where(solved, 1, total(squares))
            return rho + squared * (jnp.sqrt(squared) - 1) / slope

        def root() -> Array:
            below = jax.ops.segment_max(jnp.abs(pull) - shift, labels, count)
            start = jnp.where(solved, 1, jnp.maximum(below, 0))
            least = jax.ops.segment_min(shift, labels, count)
            moving = lambda c: jnp.any(c[0] - c[1] > tree.eps(x) ** 0.5 * (c[0] + least))
            first = (newton(start), start)
            return iterate(lambda c: (newton(c[0]), c[0]), first, moving, _NEWTON_STEPS)[0][0]

        # Two steps from the root carry its derivatives up to the third.
        rho = jnp.maximum(newton(newton(detached(root))), 0)[labels]
        return jnp.where(dead[labels], 0, x * rho / (rho + shift))


class GroupPenalty(Penalty):
    labels: Array  # from 0
    weights: Any  # one for each group
    # The working set needs a closed-form prox, and its Newton steps need no even columns.
    one_scale: bool = static(default=False)

    def rescaled(self, spread: Array, scale: Array) -> Array:
        if not self.one_scale:
            return scale
        total = lambda v: jax.ops.segment_sum(v, self.labels, len(self.weights))[self.labels]
        largest = jax.ops.segment_max(spread, self.labels, len(self.weights))[self.labels]
        return jnp.where(largest > 0, largest, total(scale)) + 0 * scale

    def operator(self, columns: Standard, alpha: Array, ndim: int) -> Operator:
        count = len(self.weights)
        labels = columns.padded(self.labels, count)
        if self.one_scale:
            scales = jax.ops.segment_max(columns.scale, self.labels, count)
            weights = alpha * self.weights.astype(alpha.dtype) / jnp.where(scales > 0, scales, 1)
            return GroupLasso(jnp.append(weights, 0), labels, count + 1)
        # A column that does not vary must not set its group's scale.
        varying = jnp.where(columns.spread > 0, columns.scale, jnp.inf)
        least = jax.ops.segment_min(varying, self.labels, count)
        least = jnp.where(least < jnp.inf, least, 1)
        weights = jnp.append(alpha * self.weights.astype(alpha.dtype) / least, 0)
        groups = GroupLasso(weights, labels, count + 1)
        return StretchedGroups(groups, columns.padded(least[self.labels] / columns.scale, 1))

    def alpha_range(self, columns: Standard, slopes: Array) -> tuple[Array, Array]:
        norms = GroupLasso(self.weights, self.labels, len(self.weights))._norms(slopes)
        return down_from(jnp.max(norms / self.weights.astype(norms.dtype)), columns)


def as_groups(groups: Any, group_weights: Any, size: int) -> GroupPenalty:
    traced = inputs.is_traced(groups)
    try:
        groups = groups if traced else np.asarray(groups)
    except ValueError:
        groups = np.empty((0, 0))
    if groups.shape != (size,):
        raise ValueError(
            f"`groups` must be a flat list with one label for each of the {size} columns of `X`, "
            "such as [0, 0, 1]."
        )
    if traced:
        labels, count = jnp.unique(groups, return_inverse=True, size=size)[1], None
    else:
        names, labels = np.unique(groups, return_inverse=True)
        count = len(names)
    if group_weights is None:
        return GroupPenalty(labels, np.ones(count or size, np.float32))
    weights = inputs.positive(inputs.as_array(group_weights, "group_weights"), "group_weights")
    if weights.ndim != 1 or len(weights) != (count or len(weights)):
        raise ValueError(
            f"`group_weights` must have one entry for each group, got shape {weights.shape}."
        )
    if traced:
        weights = jnp.where(jnp.max(labels) + 1 == len(weights), weights, jnp.nan)
    return GroupPenalty(labels, weights)
