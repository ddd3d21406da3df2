"""Helpers for operators that have a formula."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.base.tree import Tree
from jaxprox.core.algebra import ClosedSum
from jaxprox.core.operator import Operator


def keep_nan(z: Array, *sources: Tree) -> Array:
    """`z`, or NaN where one of `sources` is, which a comparison would otherwise hide."""
    bad = functools.reduce(jnp.logical_or, map(jnp.isnan, jax.tree.leaves(sources)))
    return z * jnp.where(bad, jnp.nan, 1).astype(z.real.dtype)


class Composed(ClosedSum):
    """A closed sum whose multiples keep their parts in view, for later sums to find."""

    def __mul__(self, factor: Any) -> Operator:
        return self.replace(parts=tuple(g * factor for g in self.parts), positions=())

    __rmul__ = __mul__
