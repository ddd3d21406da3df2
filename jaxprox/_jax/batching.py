"""Batching rules: look across the problems of a `vmap`, and step them in other ways."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox._jax import control
from jaxprox._jax.closure import lift
from jaxprox._jax.modes import plain_modes
from jaxprox._jax.tracers import batch_size
from jaxprox.base import tree

_LARGE_BATCH = 128
_NARROWING = 8  # the size of the whole batch over that of the small one

custom_vmap = jax.custom_batching.custom_vmap


def sequential_vmap(fn: Callable[..., Any]) -> Callable[..., Any]:
    """JAX's, which traces `fn` again after the call has returned, and so in the user's modes."""
    return jax.custom_batching.sequential_vmap(plain_modes(fn))


def across_batch(reduce: Callable[..., Array], value: Array) -> Array:
    """`reduce(value, axis=0)` over every enclosing `vmap`; `value` itself if there is none.

    The answer is not batched, so a `lax.cond` on it still runs one branch. It has no derivative.
    """

    @custom_vmap
    def gather(v: Array) -> Array:
        return v

    @gather.def_vmap
    def _(size: int, batched: Any, v: Array) -> tuple[Array, bool]:
        return gather(reduce(v, axis=0) if batched[0] else v), False

    return gather(lax.stop_gradient(jnp.asarray(value)))


def _known(size: Any) -> int:
    """The size of a batch, or 1 for a symbolic one, as in `jax.export`."""
    return 1 if jax.export.is_symbolic_dim(size) else size


@custom_vmap
def borrowed_unless(ok: Array, values: Any) -> Any:
    """`values`; under `vmap`, a problem that is not `ok` gets those of one that is, if any is."""
    return values


@borrowed_unless.def_vmap
def _(size: int, batched: Any, ok: Array, values: Any) -> Any:
    if batched[0] and size:
        rows = jnp.where(ok, jnp.arange(size), jnp.argmax(ok))
        values = jax.tree.map(lambda v, own: v[rows] if own else v, values, batched[1])
    return borrowed_unless(jnp.any(ok), values), batched[1]


def is_large_batch(value: Any) -> bool:
    """Whether the innermost transformation of `value` is a large `vmap`. Only a hint for speed."""
    return batch_size(value) >= _LARGE_BATCH


def thinning_while(going: Callable[[Any], Any], advance: Callable[[Any], Any], carry: Any) -> Any:
    """`lax.while_loop`, where the last problems of a large `vmap` go on as a small batch.

    A batched loop otherwise steps every problem until the slowest ends. It has no derivative.
    """
    # Picking problems out of a sharded batch would move the data.
    if jax.device_count() > 1 or control.is_manual():
        return control.while_loop(going, advance, carry)
    test, test_constants = lift(going, carry)
    body, body_constants = lift(advance, carry)

    @custom_vmap
    def loop(constants: Any, carry: Any) -> Any:
        return control.while_loop(
            lambda c: test(constants[0], c), lambda c: body(constants[1], c), carry
        )

    @loop.def_vmap
    @plain_modes
    def _(size: int, batched: Any, constants: Any, carry: Any) -> Any:
        axes = (jax.tree.map(lambda b: 0 if b else None, batched[0]), 0)
        spread = lambda v, b: v if b else jnp.broadcast_to(v, (size, *jnp.shape(v)))
        carry = jax.tree.map(spread, carry, batched[1])
        active = jax.vmap(lambda k, c: test(k[0], c), axes)
        step = jax.vmap(lambda k, c: tree.where(test(k[0], c), body(k[1], c), c), axes)

        def until(left: int, constants: Any, carry: Any) -> Any:
            more = lambda c: jnp.sum(active(constants, c)) > left
            return control.while_loop(more, lambda c: step(constants, c), carry)

        few = size // _NARROWING if _known(size) >= _LARGE_BATCH else 0
        carry = until(few, constants, carry)
        if few:
            (rows,) = jnp.nonzero(active(constants, carry), size=few)
            pick = lambda v, b=True: jnp.asarray(v)[rows] if b else v
            done = until(0, jax.tree.map(pick, constants, batched[0]), jax.tree.map(pick, carry))
            carry = jax.tree.map(lambda v, u: v.at[rows].set(u), carry, done)
        return carry, jax.tree.map(lambda _: True, carry)

    return loop((test_constants, body_constants), carry)


def sequential_map(fn: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """`fn`, which under `vmap` takes one problem at a time on each CPU device.

    Each then takes its own number of steps, with one Gram matrix in the cache.
    """
    if jax.default_backend() != "cpu":
        return fn
    single = custom_vmap(fn)

    @single.def_vmap
    @plain_modes
    def _(size: int, batched: Any, argument: Any) -> Any:
        leaves, structure = jax.tree.flatten(argument)
        flags, lanes = jax.tree.leaves(batched), math.gcd(_known(size), jax.device_count())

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


def one_at_a_time(fn: Callable[[], Any]) -> Any:
    """`fn()`, by `sequential_map` over whatever it closes over."""
    pure, constants = lift(fn)
    return sequential_map(pure)(constants)
