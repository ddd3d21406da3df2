"""The penalty of `models.group_lasso`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprox.base import inputs
from jaxprox.core.operator import Operator
from jaxprox.models._penalties import Penalty, down_from
from jaxprox.models._standardize import Standard
from jaxprox.prox._group_lasso import GroupLasso
from jaxprox.prox._stretched_groups import StretchedGroups


class GroupPenalty(Penalty):
    labels: Array  # from 0
    weights: Any  # one for each group

    def operator(self, columns: Standard, alpha: Array, ndim: int) -> Operator:
        count = len(self.weights)
        labels = columns.padded(self.labels, count)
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
        given = inputs.row_labels(group_weights)
        inputs.same_order({"the sorted `groups`": names, "`group_weights`": given})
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
