"""One linear constraint."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprox.base import inputs, tree
from jaxprox.base.labels import paired
from jaxprox.base.struct import static
from jaxprox.base.tree import Tree
from jaxprox.core.operator import Operator, Set
from jaxprox.projections._accuracy import set_up, settle, unit_of, widen, within


class Plane(Set):
    """`aᵀx = b`, or `aᵀx ≤ b` if `one_sided`."""

    a: Tree
    b: Array
    mean_squares: Tree  # of each leaf of `a`
    one_sided: bool = static()
    unit: Array | None = None  # what the equation, as it was written, has been divided by

    _takes_complex = True
    _name = property(lambda self: "halfspace" if self.one_sided else "hyperplane")

    def _check(self, x: Tree) -> None:
        entries, structure = jax.tree.flatten(self.a)
        for entry, part in zip(entries, inputs.subtrees(structure, x, "a"), strict=True):
            shapes = [leaf.shape for leaf in jax.tree.leaves(part)]
            if entry.ndim and shapes != [entry.shape]:
                raise ValueError(
                    f"`a` must be a scalar or match x, got shape {entry.shape} for {shapes}."
                )
        self._normal(x)

    def _normal(self, x: Tree) -> Tree:
        return tree.fill(inputs.broadcast(self.a, x, "a"), x)

    def _as_written(self, y: Array) -> Array:
        """The multiplier, in the units that the equation was written in."""
        return y if self.unit is None else y / tree.cast_leaf(self.unit, y)

    def _excess(self, x: Tree) -> Array:
        excess = tree.vdot(self._normal(x), x) - self.b.astype(tree.real_dtype(x))
        return jnp.where(excess <= 0, 0, excess) if self.one_sided else excess

    def _step(self, x: Tree) -> tuple[Tree, Array]:
        """The projection, and whether cancellation may have spoilt it."""
        a, excess = self._normal(x), self._excess(x)
        means = inputs.broadcast(self.mean_squares, x, "a")
        weight = tree.total(jax.tree.map(lambda mean, v: mean * v.size, means, x))
        multiplier = tree.ratio(excess, weight)
        z = tree.add_scaled(x, -multiplier, a)
        # Any part of `z` is a lower bound on its size, and a small one costs no pass over it.
        sample = tree.max_abs(jax.tree.map(lambda v: v.ravel()[:256], z))
        return z, abs(multiplier) > 8 * sample

    def _project(self, x: Tree) -> Tree:
        z, doubtful = self._step(x)
        return settle(z, lambda v: self._step(v)[0], self._contains, doubtful)

    def _contains(self, x: Tree, tol: Any) -> Array:
        weight = tree.total(jax.tree.map(jnp.abs, self._normal(x)))
        return within(abs(self._excess(x)), tol * weight * tree.max_abs(x))


@jax.jit
def _normalised(a: Tree, b: Array) -> tuple[Tree, Array, Tree, Array]:
    unit = unit_of(tree.max_abs(a))
    a = jax.tree.map(lambda v: v / tree.cast_leaf(unit, v), a)
    mean_squares = jax.tree.map(lambda v: tree.squared_norm(v) / max(v.size, 1), widen(a))
    return a, b / unit, mean_squares, unit


def as_plane(a: Any, b: Any, one_sided: bool) -> Plane:
    """A checked constraint, scaled so that the largest entry of `a` is about 1."""
    a = inputs.finite(inputs.as_tree(a, "a"), "a")
    b = inputs.as_parameter(b, "b", scalar=True)
    if one_sided:
        b = inputs.require(b, "b", "above -inf", lambda v: v > -np.inf)
    else:
        b = inputs.finite(b, "b")
    with jax.ensure_compile_time_eval():
        if not inputs.is_traced((a, b)) and not any(map(np.any, jax.tree.leaves(a))):
            holds = (lambda v: v >= 0) if one_sided else (lambda v: v == 0)
            inputs.require(b, "b", "met by 0 when `a` is 0, or the set is empty", holds)
    a, b, mean_squares, unit = set_up(_normalised, a, b)
    return Plane(a, b, mean_squares, one_sided, unit)


@paired(x="a")
def hyperplane(a: Any, b: Any) -> Operator:
    """The set `aᵀx = b`, projected on by `x − a(aᵀx − b)/‖a‖²` in `O(n)`.

    For complex `x` the constraint is `Re(aᴴx) = b`.

    Args:
        a: an array or pytree that matches `x`; a scalar stands for equal entries.
        b: a scalar.

    Examples:
        >>> print(projections.hyperplane([1.0, 1.0], 1.0)([2.0, 0.0]))
        [ 1.5 -0.5]
    """
    return as_plane(a, b, one_sided=False)


@paired(x="a")
def halfspace(a: Any, b: Any) -> Operator:
    """The set `aᵀx ≤ b`, projected on by `x − a·max(aᵀx − b, 0)/‖a‖²` in `O(n)`.

    For complex `x` the constraint is `Re(aᴴx) ≤ b`.

    Args:
        a: an array or pytree that matches `x`; a scalar stands for equal entries.
        b: a scalar; `inf` is no constraint.

    Examples:
        >>> print(projections.halfspace([1.0, 1.0], 1.0)([2.0, 0.0]))
        [ 1.5 -0.5]
    """
    return as_plane(a, b, one_sided=True)
