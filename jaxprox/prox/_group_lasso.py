"""Euclidean norms: of everything, and of groups of entries."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprox._jax import control
from jaxprox.base import inputs, tree
from jaxprox.base.labels import paired
from jaxprox.base.struct import static
from jaxprox.base.tree import Tree
from jaxprox.core.operator import Operator, finite_part, weighted
from jaxprox.prox._axes import as_axes, as_axis
from jaxprox.prox._closed_sums import Composed
from jaxprox.prox._l1 import L1


class GroupNorms(Operator):
    """`Σ weight·‖x_G‖₂`. A subclass says what the groups are."""

    weight: Tree

    _takes_complex = True
    _homogeneous = ("weight",)
    _makes_zeros = True

    def _norms(self, x: Tree) -> Tree:
        """`‖x_G‖₂` for each group, with derivative 0 at 0."""
        raise NotImplementedError

    def _weights(self, x: Tree) -> Tree:
        """The weights, with the structure of `_norms(x)`."""
        return tree.cast_leaf(self.weight, jnp.zeros((), tree.real_dtype(x)))

    def _spread(self, values: Tree, x: Tree) -> Tree:
        """For each entry of `x` the value of its group, up to broadcasting."""
        raise NotImplementedError

    def _rescale(self, factors: Tree, x: Tree) -> Tree:
        times = lambda factor, leaf: jnp.where(factor == 0, 0, tree.cast_leaf(factor, leaf) * leaf)
        return jax.tree.map(times, self._spread(factors, x), x)

    def _prox(self, x: Tree, step: Tree) -> Tree:
        def factor(weight: Array, norm: Array) -> Array:
            threshold = weighted(weight, step)
            dead = (norm <= threshold) & (threshold > 0)
            cut = jnp.where(dead, 0, threshold) / jnp.where(norm == 0, 1, norm)
            return jnp.where(dead, 0, 1 - cut)

        return self._rescale(jax.tree.map(factor, self._weights(x), self._norms(x)), x)

    def _value(self, x: Tree) -> Array:
        term = lambda weight, norm: finite_part(weight) * norm
        return tree.total(jax.tree.map(term, self._weights(x), self._norms(x)))

    def _contains(self, x: Tree, tol: Any) -> Array:
        held = lambda weight, norm: ~jnp.isinf(weight) | (norm <= tol * tree.max_abs(x))
        return tree.every(jax.tree.map(held, self._weights(x), self._norms(x)))

    def _plus(self, other: Operator) -> Operator | None:
        # Shrinking a group keeps every sign, and so every subgradient of the L1 norm.
        return Composed((other, self)) if isinstance(other, L1) else None


class L2(GroupNorms):
    def _norms(self, x: Tree) -> Array:
        return tree.quick_norm(x)

    def _spread(self, values: Array, x: Tree) -> Tree:
        return jax.tree.map(lambda _: values, x)


class GroupLasso(GroupNorms):
    """Groups by `labels` in `range(count)`; or else slices along `axis`; or else whole leaves."""

    labels: Tree = None
    count: int = static(default=0)
    axis: tuple[int, ...] | None = static(default=None)

    def _check(self, x: Tree) -> None:
        if self.labels is not None:
            inputs.broadcast(self.labels, x, "groups")
        self._weights(x)

    def _norms(self, x: Tree) -> Tree:
        if self.labels is None:
            return jax.tree.map(lambda leaf: _norms_along(leaf, self.axis), x)
        labels, entries = self._flat_labels(x), tree.ravel(x)[0]
        peaks = jax.ops.segment_max(jnp.abs(lax.stop_gradient(entries)), labels, self.count)
        units = tree.or_one(peaks)
        squares = tree.abs_squared(entries / units[labels])
        return units * tree.safe_sqrt(jax.ops.segment_sum(squares, labels, self.count))

    def _weights(self, x: Tree) -> Tree:
        if self.labels is not None:
            return super()._weights(x)

        def fit(weight: Array, leaf: Array) -> Array:
            axes = range(leaf.ndim) if self.axis is None else as_axes(self.axis, leaf)
            kept = tuple(1 if i in axes else n for i, n in enumerate(leaf.shape))
            dropped = tuple(n for i, n in enumerate(leaf.shape) if i not in axes)
            shape = kept if weight.ndim == leaf.ndim else dropped
            try:
                return tree.cast_leaf(jnp.broadcast_to(weight, shape).reshape(kept), leaf)
            except ValueError:
                raise ValueError(
                    f"`weight` has shape {weight.shape}, but the groups of an x of shape "
                    f"{leaf.shape} have shape {dropped}: give one weight for each group."
                ) from None

        return jax.tree.map(fit, _by_leaf(self.weight, x, "weight"), x)

    def _spread(self, values: Tree, x: Tree) -> Tree:
        if self.labels is None:
            return values
        return jax.tree.map(lambda labels: values[labels], _by_leaf(self.labels, x, "groups"))

    def _flat_labels(self, x: Tree) -> Array:
        return tree.ravel(tree.fill(_by_leaf(self.labels, x, "groups"), x))[0]


def l2(weight: Any = 1.0) -> Operator:
    """`g(x) = weight·‖x‖₂`, whose prox is `max(1 − step·weight/‖x‖, 0)·x`.

    Args:
        weight: a scalar in `[0, inf]`.

    Examples:
        >>> print(prox.l2(2.5)([3.0, 4.0]))
        [1.5 2. ]
    """
    return L2(inputs.non_negative(weight, "weight", scalar=True))


@paired(x="groups")
def group_lasso(weight: Any = 1.0, groups: Any = None, axis: Any = None) -> Operator:
    """`g(x) = Σ weight_G·‖x_G‖₂`, whose prox sets whole groups to 0.

    With neither `groups` nor `axis`, each leaf of `x` is a group.

    Args:
        weight: in `[0, inf]`: a scalar, or one for each group. With `groups` that is a vector, in
            the order of the sorted labels (or indexed by label, if some labels are unused).
        groups: an integer label for each entry: an array that broadcasts against each leaf, or a
            matching pytree. Entries with the same label form a group, across leaves too.
        axis: the axis or axes along which the norms are taken: 1 groups the rows of a matrix.

    Examples:
        >>> print(prox.group_lasso(2.5, groups=[0, 0, 1])([3.0, 4.0, 2.0]))
        [1.5 2.  0. ]
    """
    weight = inputs.non_negative(weight, "weight")
    if groups is None:
        return GroupLasso(weight, axis=None if axis is None else as_axis(axis))
    if axis is not None:
        raise ValueError(f"Give `groups` or `axis`, not both; got axis={axis} with `groups`.")
    if getattr(weight, "ndim", 2) > 1:
        raise ValueError(f"`weight` must be a scalar or a vector, got {inputs.describe(weight)}.")
    with control.eagerly(groups, weight):
        labels, count, fits = _renumber(_as_labels(groups), weight)
        if not inputs.is_traced(fits) and not fits:
            raise ValueError(
                f"`weight` has {weight.size} entries: give one for each label of `groups`."
            )
        return GroupLasso(jnp.where(fits, weight, jnp.nan), labels, count)


def _as_labels(groups: Any) -> Tree:
    def convert(leaf: Any) -> Any:
        labels = jnp.asarray(leaf) if inputs.is_traced(leaf) else np.asarray(leaf)
        if labels.dtype.kind not in "iub" and (inputs.is_traced(leaf) or (labels % 1 != 0).any()):
            raise TypeError(f"`groups` must hold integer labels, got {inputs.describe(leaf)}.")
        return labels.astype(int)

    # `as_tree` knows which lists are arrays, but its floats cannot hold every label.
    structure: Any = jax.tree.structure(inputs.as_tree(groups, "groups"))
    return structure.unflatten([convert(leaf) for leaf in structure.flatten_up_to(groups)])


def _renumber(groups: Tree, weight: Array) -> tuple[Tree, int, Any]:
    """Labels that index the groups, their number, and whether `weight` suits them."""
    leaves = jax.tree.leaves(groups)
    traced = inputs.is_traced(groups)
    xp: Any = jnp if traced else np
    labels = xp.concatenate([leaf.ravel() for leaf in leaves])
    ranks = xp.unique(labels, return_inverse=True, **({"size": labels.size} if traced else {}))[1]
    distinct = ranks.max(initial=-1) + 1
    if weight.ndim == 0:
        count, fits = labels.size if traced else int(distinct), True
    else:
        count = weight.size
        fits = (distinct == count) | ((labels >= 0) & (labels < count)).all()
        ranks = xp.where(distinct == count, ranks, labels)
    pieces = xp.split(ranks, np.cumsum([leaf.size for leaf in leaves])[:-1])
    shaped = [
        jnp.asarray(p.reshape(v.shape), jnp.int32) for p, v in zip(pieces, leaves, strict=True)
    ]
    return jax.tree.unflatten(jax.tree.structure(groups), shaped), count, fits


def _by_leaf(value: Tree, x: Tree, name: str) -> Tree:
    """`value`, a prefix of `x`, repeated for each leaf of `x`."""
    inputs.subtrees(jax.tree.structure(value), x, name)
    return jax.tree.broadcast(value, x)


def _norms_along(x: Array, axis: tuple[int, ...] | None) -> Array:
    def scaled() -> Array:
        unit = tree.or_one(jnp.max(jnp.abs(lax.stop_gradient(x)), axis, keepdims=True, initial=0))
        return unit * tree.safe_sqrt(jnp.sum(tree.abs_squared(x / unit), axis, keepdims=True))

    return tree.root_or(jnp.sum(tree.abs_squared(x), axis, keepdims=True), scaled)
