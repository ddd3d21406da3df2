"""What can be read off a tracer."""

from typing import Any

import jax


def is_traced(value: Any) -> bool:
    """Whether any leaf of `value` stands for an array that a transformation holds."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def batch_size(value: Any) -> int:
    """The size of the `vmap` that is the innermost transformation of `value`, or 0.

    It is 0 too if it is symbolic or JAX no longer shows it, so it can only be a hint for speed.
    """

    def of_leaf(leaf: Any) -> int:
        axis, batch = getattr(leaf, "batch_dim", None), getattr(leaf, "val", None)
        size = batch.shape[axis] if isinstance(axis, int) and batch is not None else 0
        return size if isinstance(size, int) else 0

    return max(map(of_leaf, jax.tree.leaves(value)), default=0)
