"""The one loop, behind every solve and every operator that iterates."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox._jax import control
from jaxprox.base import scalars

State = TypeVar("State")


def iterate(
    step: Callable[[State], State],
    state: State,
    unfinished: Callable[[State], Any],
    max_steps: Any,
    loop: Callable[..., Any] = control.while_loop,
) -> tuple[State, Array]:
    """Apply `step` while `unfinished`, at most `max_steps` times; also returns the count."""
    start = (state, jnp.zeros((), jnp.int32))
    pack, unpack = _packing(start)

    def going(packed: Any) -> Array:
        state, count = unpack(packed)
        return unfinished(state) & (count < max_steps)

    def advance(packed: Any) -> Any:
        state, count = unpack(packed)
        return pack((step(state), count + 1))

    return unpack(loop(going, advance, pack(start)))


def unroll(
    step: Callable[[State], State],
    state: State,
    unfinished: Callable[[State], Any],
    max_steps: int,
) -> State:
    """Like `iterate`, but reverse mode passes through it, storing about `2√max_steps` states."""
    if max_steps == 0:
        return state
    inner = math.isqrt(max_steps - 1) + 1

    def repeat(body: Callable[[Any], Any], length: int) -> Callable[[Any], Any]:
        @jax.checkpoint
        def guarded(carry: Any, _: None) -> tuple[Any, None]:
            going = unfinished(carry[0]) & (carry[1] < max_steps)
            return control.cond(going, body, lambda same: same, carry), None

        return lambda carry: control.scan(guarded, carry, length=length)[0]

    block = repeat(lambda carry: (step(carry[0]), carry[1] + 1), inner)
    return repeat(block, -(-max_steps // inner))((state, jnp.zeros((), jnp.int32)))[0]


def _packing(example: Any) -> tuple[Callable[[Any], Any], Callable[[Any], Any]]:
    """Carry all the scalars as one vector, which XLA updates in one kernel, not many."""
    structure: Any
    leaves, structure = jax.tree.flatten(example)
    members = [i for i, leaf in enumerate(leaves) if scalars.fits(leaf)]
    if len(members) < 2:
        return lambda value: value, lambda value: value
    loose = sorted(set(range(len(leaves))).difference(members))
    dtypes = tuple(jax.typeof(leaves[i]).dtype for i in members)

    def pack(value: Any) -> Any:
        leaves = structure.flatten_up_to(value)
        return scalars.pack([leaves[i] for i in members], dtypes), [leaves[i] for i in loose]

    def unpack(packed: Any) -> Any:
        leaves = dict(zip(loose, packed[1], strict=True))
        leaves.update(zip(members, scalars.unpack(packed[0], dtypes), strict=True))
        return structure.unflatten([leaves[i] for i in range(len(leaves))])

    return pack, unpack
