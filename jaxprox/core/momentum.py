"""Nesterov's momentum, for FISTA and for the inner loops that borrow it."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxprox.base import tree
from jaxprox.base.tree import Tree


def momentum_step(
    t: Array, x: Tree, previous: Tree, restart: Any, *, kept: float = 0, weight: Any = None
) -> tuple[Tree, Array, Array]:
    """`y = x + β(x − previous)`, `t⁺ = (1 + √(1 + 4t²))/2` and `β = (t − 1)/t⁺`.

    A `restart` sets `β = 0`, and keeps the fraction `kept` of `t`. A `weight` that is not negative
    stands in for `β`.
    """
    t = jnp.where(restart, jnp.maximum(kept * t, 1), t)
    following = (1 + jnp.sqrt(1 + 4 * t**2)) / 2
    beta = (t - 1) / following
    beta = beta if weight is None else jnp.where(weight < 0, beta, weight)
    beta = jnp.where(restart, 0, beta)
    return tree.add_scaled(x, beta, tree.sub(x, previous)), following, beta
