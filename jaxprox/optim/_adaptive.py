"""The averages and roots behind the optimizers that have a step size for each entry."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.base import tree
from jaxprox.base.tree import Tree


def moving_average(old: Tree, new: Tree, decay: Array) -> Tree:
    return tree.add_scaled(tree.scale(1 - decay, new), decay, tree.cast(old, new))


def unbiased(average: Tree, decay: Array, count: Array) -> Tree:
    return tree.scale(1 / (1 - decay**count), average)


def squared(x: Tree) -> Tree:
    return jax.tree.map(tree.abs_squared, x)


def root(x: Tree, inside: Any, outside: Any) -> Tree:
    """`√(x + inside) + outside`, positive and differentiable even where all three are 0."""

    def root(v: Array) -> Array:
        least = tree.cast_leaf(inside, v) + jnp.finfo(v.dtype).tiny
        return jnp.sqrt(v + least) + tree.cast_leaf(outside, v)

    return jax.tree.map(root, x)
