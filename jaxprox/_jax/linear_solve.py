"""`lax.custom_linear_solve`, also for a system that devices share inside `jax.shard_map`.

There JAX makes all that the solve closes over, and its answer, vary as soon as one of those does.
That fails for a matrix such as the Hessian of a `psum`, which is one matrix made of varying data.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
from jax import Array, lax

from jaxprox._jax import collectives, control
from jaxprox._jax.closure import lift

Linear: TypeAlias = Callable[[Array], Array]
Solve: TypeAlias = Callable[[Linear, Array], Array]


def linear_solve(matvec: Linear, b: Array, solve: Solve, transposed: Solve) -> Array:
    """As `lax.custom_linear_solve`, but the answer varies only along the axes of `b`."""
    axes = _shared_axes(matvec, b)
    if not axes:
        return lax.custom_linear_solve(matvec, b, solve, transposed)

    def on_copies(fn: Linear) -> Linear:
        """`fn`, closing over a copy of each value on every device, and reading the first."""
        pure, constants = lift(fn, b)
        lacking = [axes - control.varying(jax.typeof(c)) for c in constants]
        copies = list(map(collectives.copied, constants, lacking))
        return lambda v: pure(list(map(collectives.first, copies, lacking)), v)

    vecmat = lambda v: jax.linear_transpose(matvec, b)(v)[0]
    product = on_copies(matvec)
    forward = on_copies(functools.partial(solve, matvec))
    backward = on_copies(functools.partial(transposed, vecmat))
    spread = lambda fn, v: collectives.copied(fn(collectives.first(v, axes)), axes)
    # The transpose of `spread`: copying to all devices becomes a sum over them, and reading from
    # the first device becomes writing to it, with zeros on the others.
    pulled = lambda _, c: collectives.on_first(backward(collectives.total(c, axes)), axes)
    answer = lax.custom_linear_solve(
        # `checkpoint` makes the transpose close over the copies, not over values read from them.
        jax.checkpoint(lambda v: spread(product, v), prevent_cse=False),
        collectives.copied(b, axes),
        lambda _, v: spread(forward, v),
        pulled,
    )
    return collectives.first(answer, axes)


def _shared_axes(matvec: Linear, b: Array) -> frozenset[Any]:
    """Those along which the data of `matvec` vary, and `b` does not."""
    if not control.is_manual():
        return frozenset()
    data = (control.varying(jax.typeof(c)) for c in lift(matvec, b)[1])
    return frozenset().union(*data) - control.varying(jax.typeof(b))
