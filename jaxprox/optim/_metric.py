"""Fit an optimizer's diagonal metric to an operator.

The fixed points of `x ← prox(x − D⁻¹∇f(x))` are the minimisers of `f + g` for every metric `D`,
provided that the prox is taken in that same metric. A prox with a scalar step is the prox in a
metric that is constant wherever the operator couples entries. So each coupled block gets the root
mean square of its entries of `D`, for the gradient step and the prox alike.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.base import tree
from jaxprox.base.tree import Tree
from jaxprox.core.algebra import Scaled
from jaxprox.core.operator import Operator, Wrapper, weighted
from jaxprox.prox._along_axis import AlongAxis
from jaxprox.prox._axes import as_axes
from jaxprox.prox._closed_sums import Composed
from jaxprox.prox._group_lasso import GroupLasso
from jaxprox.prox._tree import Blocks


def fit_metric(g: Operator, metric: Tree) -> tuple[Operator, Tree]:
    """`(h, pooled)`: `h` is `g`, but takes a step for each entry, in proportion to `1 / pooled`."""
    if g._separable or not tree.size(metric):
        return g, metric
    if isinstance(g, Blocks):
        parts, blocks = zip(*g._each(fit_metric, metric), strict=True)
        return g.replace(parts=parts), g.prefix.unflatten(blocks)
    if isinstance(g, Scaled):
        inner, pooled = fit_metric(g.g, metric)
        return g.replace(g=inner), pooled
    if isinstance(g, Composed) and g.parts[0]._separable:
        second, pooled = fit_metric(g.parts[1], metric)
        return g.replace(parts=(g.parts[0], second)), pooled
    if isinstance(g, GroupLasso):
        return _ByGroup(g), _fill(g._spread(_group_levels(g, metric), metric), metric)
    if isinstance(g, AlongAxis):
        return _BySlice(g), _over_slices(lambda d: fit_metric(g.g, d)[1], g.axis, metric)
    level = _level(metric)
    return _Whole(g), _fill(jax.tree.map(lambda _: level, metric), metric)


class _Whole(Wrapper):
    g: Operator

    def _prox(self, x: Tree, step: Tree) -> Tree:
        return self.g._prox(x, _level(step))


class _ByGroup(Wrapper):
    g: GroupLasso

    def _prox(self, x: Tree, step: Tree) -> Tree:
        weight = jax.tree.map(weighted, self.g._weights(x), _group_levels(self.g, step))
        return self.g.replace(weight=weight)._prox(x, jnp.ones((), tree.real_dtype(x)))


class _BySlice(Wrapper):
    g: AlongAxis

    def _prox(self, x: Tree, step: Tree) -> Tree:
        on_slice = lambda v, t: fit_metric(self.g.g, t)[0]._prox(v, t)
        return _over_slices(on_slice, self.g.axis, x, step)


def _over_slices(fn: Callable[..., Array], axis: tuple[int, ...], *trees: Tree) -> Tree:
    def on_leaves(*leaves: Array) -> Array:
        axes, back, mapped = as_axes(axis, leaves[0]), range(-len(axis), 0), fn
        for _ in range(leaves[0].ndim - len(axis)):
            mapped = jax.vmap(mapped)
        return jnp.moveaxis(mapped(*(jnp.moveaxis(v, axes, back) for v in leaves)), back, axes)

    return jax.tree.map(lambda *v: on_leaves(*v) if v[0].size else v[0], *trees)


def _level(x: Tree) -> Array:
    return tree.norm(x) / tree.size(x) ** 0.5


def _group_levels(g: GroupLasso, x: Tree) -> Tree:
    return jax.tree.map(tree.ratio, g._norms(x), g._norms(jax.tree.map(jnp.ones_like, x)))


def _fill(values: Tree, like: Tree) -> Tree:
    return tree.cast(tree.fill(values, like), like)
