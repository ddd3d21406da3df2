"""Data that comes a batch at a time, and so need not fit in memory."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.base import inputs
from jaxprox.training import batches
from jaxprox.training.batches import Carry, Data


class Loader:
    """A user's iterable, whose batches are checked as they come."""

    def __init__(self, source: Iterable[Any], name: str) -> None:
        if isinstance(source, Iterator):
            raise TypeError(
                f"`{name}` is an iterator, which one epoch would use up. Pass something that can "
                "be iterated again: a list, a data set, or an object with an `__iter__` method."
            )
        self.source, self.name = source, name

    def __iter__(self) -> Iterator[Data]:
        empty = True
        for batch in self.source:
            empty = False
            yield inputs.snapshot(batches.as_data(batch, f"next({self.name})"))
        if empty:
            raise ValueError(
                f"`{self.name}` gave no batch. It must start anew each time that it is iterated."
            )

    def sweep(
        self, step: Callable[[Carry, Data], tuple[Carry, Array]], carry: Carry
    ) -> tuple[Carry, Array]:
        """Like `batches.sweep`, for a compiled `step`."""
        total: Any = 0.0
        rows = 0
        for batch in self:
            carry, value = step(carry, batch)
            total, rows = _add(total, value, batches.rows(batch)), rows + batches.rows(batch)
        return carry, total / float(rows)


def is_loader(data: Any) -> bool:
    """Whether `data` is an iterable of batches, and no array or pytree of arrays."""
    if not jax.tree_util.all_leaves([data]) or hasattr(data, "shape") or hasattr(data, "__array__"):
        return False
    if isinstance(data, Sequence) and len(data):  # such as a range, or a string
        return isinstance(data[0], tuple | dict)
    return isinstance(data, Iterable)


def may_be_batches(data: Any) -> bool:
    """A list of tuples may be batches, or the arguments of the loss."""
    return (
        isinstance(data, list | tuple)
        and len(data) > 0
        and all(type(v) in (tuple, list, dict) and not inputs.is_number_list(v) for v in data)
    )


@jax.jit
def _add(total: Array, mean: Array, rows: Array) -> Array:
    return total + mean * jnp.asarray(rows, mean.dtype)
