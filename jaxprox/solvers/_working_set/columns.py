"""Which columns make the working set."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxprox.base import tree
from jaxprox.base.loop import iterate
from jaxprox.linalg import reductions
from jaxprox.solvers._working_set.subproblem import QuadraticModel


def priorities(model: QuadraticModel, excess: Array, held: Array, typical: Array) -> Array:
    """Above 3 for the support, above 1 for what should join it, and then by how near it is."""
    penalty, score = model.penalty, excess / jnp.sqrt(model.metric)
    near = excess / (jnp.sqrt(penalty.pool(model.grad**2)) - excess)
    priority = jnp.where(score > 0, 1.25 + score / (score + typical), 1 + near)
    # Equal columns must not tie, and a block must.
    jitter = penalty.pool(tree.scatter_like(score)) % 1 / 1024
    return (jnp.where(held, 3.5, jnp.where(priority > 0, priority, 0)) + jitter).astype(jnp.float32)


def largest(priority: Array, need: Array, size: Array, capacity: int) -> Array:
    """The ascending indices of `need` to `size` top priorities, then fillers up to `capacity`.

    Bisection for the threshold is ten times as fast as `top_k` on CPU, and never splits a tie.
    """

    enough = jnp.maximum(need, size - size // 32)

    def halve(carry: Any) -> Any:
        low, high, found = carry
        middle = (low + high) / 2
        (count,) = reductions.sums((priority > middle).astype(jnp.int32))
        over = count > size
        return (
            jnp.where(over, middle, low),
            jnp.where(over, high, middle),
            jnp.where(over, found, count),
        )

    start = jnp.float32(0), jnp.float32(4), jnp.int32(0)
    (_, threshold, _), _ = iterate(halve, start, lambda carry: carry[2] < enough, 23)
    return positions((priority > threshold) | (size == len(priority)), capacity)


def positions(chosen: Array, capacity: int) -> Array:
    """The ascending indices of what is `chosen`, then fillers."""
    count = len(chosen)
    slots = jnp.where(chosen, jnp.cumsum(chosen, dtype=jnp.int32) - 1, capacity)
    indices = jnp.full(capacity, count, jnp.int32)
    return indices.at[slots].set(jnp.arange(count, dtype=jnp.int32), mode="drop")
