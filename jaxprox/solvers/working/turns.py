"""Under `vmap`, let the problems take turns."""

import math
from collections.abc import Callable
from typing import Any

import jax
from jax import lax


def in_turns(fn: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """`fn`, which under `vmap` takes one problem at a time on each CPU device.

    Each then runs its own rung for its own number of steps, with one Gram matrix in the cache.
    """
    if jax.default_backend() != "cpu":
        return fn
    single = jax.custom_batching.custom_vmap(fn)

    @single.def_vmap
    def _(size: int, batched: Any, argument: Any) -> Any:
        leaves, structure = jax.tree.flatten(argument)
        flags, lanes = jax.tree.leaves(batched), math.gcd(size, jax.device_count())

        def one(own: list[Any]) -> Any:
            merged = [v if v is not None else shared for v, shared in zip(own, leaves, strict=True)]
            return (single if lanes == 1 else fn)(jax.tree.unflatten(structure, merged))

        own = [v if flag else None for v, flag in zip(leaves, flags, strict=True)]
        if lanes == 1:
            output = lax.map(one, own)
        else:  # a batch that is sharded over the devices stays so
            split = lambda v: v.reshape(lanes, size // lanes, *v.shape[1:]).swapaxes(0, 1)
            output = lax.map(jax.vmap(one), jax.tree.map(split, own))
            output = jax.tree.map(lambda v: v.swapaxes(0, 1).reshape(size, *v.shape[2:]), output)
        return output, jax.tree.map(lambda _: True, output)

    return single
