"""JAX's checking modes are for the user's arithmetic and for our results, not for our insides."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax

F = TypeVar("F", bound=Callable[..., Any])


def plain_modes(fn: F) -> F:
    """`fn`, which may mix counts and flags with floats, and make a NaN that it then discards.

    A derivative rule needs this too, as it is traced after the call has returned.
    """

    @functools.wraps(fn)
    def call(*args: Any, **keywords: Any) -> Any:
        with (
            jax.numpy_dtype_promotion("standard"),
            jax.numpy_rank_promotion("allow"),
            jax.debug_nans(False),
        ):
            return fn(*args, **keywords)

    return cast(F, call)


def nans_raise() -> bool:
    """Whether no output may hold NaN. A program must take this as static: `jit` ignores it."""
    return bool(jax.config.jax_debug_nans)  # type: ignore[attr-defined]


def at_least_float32(dtype: Any) -> Any:
    """A real or complex `dtype`, with half precision widened. Strict promotion would refuse."""
    with jax.numpy_dtype_promotion("standard"):
        return jax.numpy.promote_types(dtype, "float32")
