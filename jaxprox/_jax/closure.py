"""Make the values that a function closes over visible to differentiation rules."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax

from jaxprox._jax import control

T = TypeVar("T")


def lift(fn: Callable[..., T], *example: Any) -> tuple[Callable[..., T], list[Any]]:
    """`(pure, constants)` such that `fn(*args)` is `pure(constants, *args)`.

    `jax.closure_convert` leaks closed-over integer tracers under `grad(jit(...))`, so it is only
    the fallback.
    """
    closed, shapes = jax.make_jaxpr(lambda *args: fn(*args), return_shape=True)(*example)
    try:
        evaluate, structure = jax.core.eval_jaxpr, jax.tree.structure(shapes)
        # In JAX 0.12 a jaxpr holds its constants, which may be tracers. This copy holds none.
        jaxpr = closed.jaxpr.replace(constvars=closed.jaxpr.constvars)
    except AttributeError:
        converted, constants = jax.closure_convert(lambda *args: fn(*args), *example)
        return lambda constants, *args: converted(*args, *constants), constants

    like_example = control.varying_as(example)

    def pure(constants: list[Any], *args: Any) -> T:
        leaves = jax.tree.leaves(like_example(args))
        return jax.tree.unflatten(structure, evaluate(jaxpr, constants, *leaves))

    return pure, list(closed.consts)


def detached(fn: Callable[[], T]) -> T:
    """`fn()` as a constant: differentiation never enters it, so it may hold a `while_loop`."""
    pure, constants = lift(fn)
    return pure(frozen(constants))


def frozen(constants: list[Any]) -> list[Any]:
    """The `constants` of `lift`, with no derivatives."""
    return [jax.lax.stop_gradient(c) if inexact(c) else c for c in constants]


def inexact(value: Any) -> bool:
    """Whether `value` is real or complex, and so can carry a derivative."""
    return jax.dtypes.issubdtype(jax.typeof(value).dtype, jax.numpy.inexact)
