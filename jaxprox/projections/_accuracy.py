"""Keep a projection inside its set, and its derivatives exact, in spite of rounding."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox._jax import control
from jaxprox._jax.batching import across_batch
from jaxprox._jax.closure import detached
from jaxprox._jax.modes import plain_modes
from jaxprox.base import inputs, tree
from jaxprox.base.loop import iterate
from jaxprox.base.tree import Tree
from jaxprox.core.operator import rounding

# A round of refinement gains a mantissa of digits, and this many span every exponent.
ROUNDS = 45


def within(excess: Array, slack: Array) -> Array:
    """Whether every `excess ≤ slack`, where an infinite point earns no infinite slack."""
    return jnp.all(excess <= jnp.where(slack < jnp.inf, slack, 0))


def dot_noise(x: Array) -> float:
    """The relative rounding of an inner product with the vector `x`."""
    return (4 + len(x) ** 0.5 / 2) * tree.eps(x)


def nan_unless(ok: Array, z: Tree) -> Tree:
    """`z`, or NaN with NaN derivatives."""
    return tree.scale(jnp.where(ok, 1, jnp.nan), z)


@jax.custom_jvp
def with_derivatives(value: Tree, formula: Tree) -> Tree:
    """`value`, with the derivatives of a `formula` for it. Under `jit`, only they compute that."""
    return value


with_derivatives.defjvp(lambda primals, tangents: (with_derivatives(*primals), tangents[1]))


def settle(
    z: Tree,
    project: Callable[[Tree], Tree],
    contains: Callable[[Tree, Any], Array],
    doubtful: Array | None = None,
) -> Tree:
    """The projection `z`, projected again until it is in the set; NaN if it never is.

    The error of a projection is relative to its input, so a much smaller answer may be all error.
    `doubtful` is a cheaper first test for that than `contains`.
    """
    outside = lambda v: ~contains(v, rounding(v) / 16) & tree.all_finite(v)

    def again(carry: tuple[Tree, Array, Array]) -> tuple[Tree, Array, Array]:
        v = tree.cast(project(carry[0]), z)
        going, count = outside(v), carry[2] + 1
        return nan_unless(~going | (count < ROUNDS), v), going, count

    def refine() -> Tree:
        start = (z, outside(z) if doubtful is None else doubtful, jnp.int32(0))
        return iterate(again, start, lambda carry: carry[1], ROUNDS)[0][0]

    return with_derivatives(detached(refine), z)


def unit_of(size: Array) -> Array:
    """A constant power of two near `size`, to divide by without rounding; 1 for a size of 0."""
    size = lax.stop_gradient(size)
    return jnp.ldexp(jnp.ones_like(size), jnp.frexp(jnp.where(size > 0, size, 1))[1] - 1)


def widen(x: Tree) -> Tree:
    """`x` at the best precision there is, so that factors made from it suit any input."""
    best = jnp.result_type(float)
    return jax.tree.map(lambda v: v.astype(jnp.promote_types(v.dtype, best)), x)


def or_else(good: Array, quick: Callable[[], Tree], careful: Callable[[], Tree]) -> Tree:
    """`quick()` if it is `good`, else `careful()`, which a batch runs only if a member needs it."""
    all_good = across_batch(jnp.all, good)
    return control.cond(all_good, quick, lambda: tree.where(good, quick(), careful()))


@plain_modes
def set_up(prepare: Callable[..., Any], *parameters: Any) -> Any:
    """`prepare(*parameters)`, concrete if they are, even inside `jit`, so that checks can raise."""
    parameters = control.alike(parameters)
    prepared = prepare(*parameters)
    if inputs.is_traced(parameters) or not inputs.is_traced(prepared):
        return prepared
    # Only where needed, as it compiles each constant operation on its own.
    with control.eagerly(parameters):
        return prepare(*parameters)
