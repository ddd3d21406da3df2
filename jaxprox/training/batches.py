"""A data set: arrays with one row for each sample, taken a batch at a time."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import PartitionSpec

from jaxprox._jax import control
from jaxprox._jax.modes import at_least_float32
from jaxprox.base import inputs
from jaxprox.base.tree import Tree

Carry = TypeVar("Carry")
Data = tuple[Tree, ...]


def as_data(data: Any, name: str) -> Data:
    """The arguments of a loss, as arrays with the same number of rows. Integers stay integers."""

    def convert(path: Any, leaf: Any) -> Any:
        label = name + jax.tree_util.keystr(path)
        array = leaf if isinstance(leaf, Array) else inputs.as_numbers(leaf, label)
        if array.ndim == 0:
            raise ValueError(
                f"`{label}` must have a row for each sample, got a scalar. Let the loss close "
                "over anything else."
            )
        return array

    if (
        inputs.is_number_list(data)
        or not isinstance(data, tuple | list)
        or hasattr(data, "_fields")
    ):
        data = (data,)
    leaves = jax.tree.leaves_with_path(tuple(data), is_leaf=inputs.is_number_list)
    inputs.same_rows({name + jax.tree_util.keystr(path): leaf for path, leaf in leaves})
    data = jax.tree.map_with_path(convert, tuple(data), is_leaf=inputs.is_number_list)
    counts = [leaf.shape[0] for leaf in jax.tree.leaves(data)]
    if len(set(counts)) != 1 or counts[0] == 0:
        raise ValueError(
            f"`{name}` must hold arrays with the same number of rows, at least one, such as "
            f"(X, y); got {counts} rows."
        )
    return data


def rows(data: Data) -> int:
    return jax.tree.leaves(data)[0].shape[0]


def sizes(data: Data, size: int) -> list[int]:
    """The distinct sizes of the batches in a `sweep`."""
    n = rows(data)
    return sorted({min(size, n), n % size} - {0})


def loss_on(loss: Callable[..., Array], params: Tree, batch: Data) -> Array:
    """The loss on one batch, in float32 or wider."""
    mean = jnp.asarray(loss(params, *batch))
    return mean.astype(at_least_float32(mean.dtype))


def sweep(
    step: Callable[[Carry, Data], tuple[Carry, Array]],
    carry: Carry,
    data: Data,
    size: int,
    key: Array | None = None,
) -> tuple[Carry, Array]:
    """Pass every row to `step` once, `size` at a time, shuffled if there is a `key`.

    The last batch may be smaller. Also returns the mean, by rows, of the values that `step` gives.
    """
    n = rows(data)
    if size >= n:
        return step(carry, data)
    order = jnp.arange(n, dtype=jnp.int32)
    order = order if key is None else jax.random.permutation(key, order)
    on_rows = lambda carry, index: step(carry, take(data, index))
    whole = n - n % size
    carry, values = control.scan(on_rows, carry, order[:whole].reshape(-1, size))
    mean = jnp.sum(values * (size / n))
    if whole < n:
        carry, value = on_rows(carry, order[whole:])
        mean += value * ((n - whole) / n)
    return carry, mean


def example(data: Any, size: int) -> Callable[[], Data]:
    """What makes a batch of arrays or of a loader, for its shapes."""
    if not isinstance(data, tuple):
        first = next(iter(data))
        return lambda: first
    return lambda: take(data, jnp.arange(min(size, rows(data)), dtype=jnp.int32))


def take(data: Data, index: Array) -> Data:
    return jax.tree.map(lambda array: _take(array, index), data)


def _take(array: Array, index: Array) -> Array:
    # From sharded rows, each device picks those that it holds, and only the batch travels. A
    # slice would first gather the whole array.
    array = jnp.asarray(array)
    sharding = jax.typeof(array).sharding
    explicit = any(axis is not None for axis in sharding.spec)
    wanted = sharding.update(spec=PartitionSpec(None, *sharding.spec[1:])) if explicit else None
    return array.at[index].get(
        mode="promise_in_bounds", wrap_negative_indices=False, out_sharding=wanted
    )
