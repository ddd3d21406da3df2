"""The one loop, behind every solve and every operator that iterates."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

State = TypeVar("State")

_FEWEST = 5  # scalars worth packing
_PACKED = {jnp.dtype(t): jnp.dtype(t) for t in ("float32", "float64", "int32")}
_PACKED[jnp.dtype(bool)] = jnp.dtype("int32")


def iterate(
    step: Callable[[State], State],
    state: State,
    unfinished: Callable[[State], Any],
    max_steps: Any,
    loop: Callable[..., Any] = lax.while_loop,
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
            return lax.cond(going, body, lambda same: same, carry), None

        return lambda carry: lax.scan(guarded, carry, length=length)[0]

    block = repeat(lambda carry: (step(carry[0]), carry[1] + 1), inner)
    return repeat(block, -(-max_steps // inner))((state, jnp.zeros((), jnp.int32)))[0]


def _packing(example: Any) -> tuple[Callable[[Any], Any], Callable[[Any], Any]]:
    """Carry the scalars of each dtype as one vector, which XLA updates in one kernel, not many."""
    structure: Any
    leaves, structure = jax.tree.flatten(example)
    types = [jax.typeof(leaf) for leaf in leaves]
    groups: dict[Any, list[int]] = {}
    for i, t in enumerate(types):
        if t.shape == () and not t.weak_type and t.dtype in _PACKED:
            groups.setdefault(_PACKED[t.dtype], []).append(i)
    groups = {dtype: members for dtype, members in groups.items() if len(members) >= _FEWEST}
    loose = sorted(set(range(len(leaves))).difference(*groups.values()))

    def pack(value: Any) -> Any:
        leaves = structure.flatten_up_to(value)
        stacks = [_stack([jnp.asarray(leaves[i], t) for i in g]) for t, g in groups.items()]
        return stacks, [leaves[i] for i in loose]

    def unpack(packed: Any) -> Any:
        leaves = dict(zip(loose, packed[1], strict=True))
        for stack, members in zip(packed[0], groups.values(), strict=True):
            for i, entry in zip(members, jnp.unstack(stack), strict=True):
                leaves[i] = entry.astype(types[i].dtype)
        return structure.unflatten([leaves[i] for i in range(len(types))])

    return pack, unpack


def _stack(scalars: list[Array]) -> Array:
    # XLA fuses a chain of selects at any length, but not a long `stack`.
    stack, index = jnp.full(len(scalars), scalars[0]), lax.iota(jnp.int32, len(scalars))
    for i, scalar in enumerate(scalars[1:], 1):
        stack = jnp.where(index == i, scalar, stack)
    return stack
