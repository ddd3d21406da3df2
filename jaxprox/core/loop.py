"""The one loop, behind every solve and every operator that iterates."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

State = TypeVar("State")


def iterate(
    step: Callable[[State], State],
    state: State,
    unfinished: Callable[[State], Any],
    max_steps: Any,
) -> tuple[State, Array]:
    """Apply `step` while `unfinished`, at most `max_steps` times; also returns the count."""
    return lax.while_loop(
        lambda carry: unfinished(carry[0]) & (carry[1] < max_steps),
        lambda carry: (step(carry[0]), carry[1] + 1),
        (state, jnp.zeros((), jnp.int32)),
    )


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
