"""Compile a function of scalar loops to one kernel on the CPU.

XLA otherwise launches a kernel for each operation in the body of a loop, which costs ten times
the arithmetic of a coordinate step. The request is experimental, so the plain call is the fallback.
"""

import functools
import importlib
from collections.abc import Callable
from typing import Any

import jax

from jaxprox._jax import control
from jaxprox._jax.closure import lift

_HOMES = "jax.experimental.xla_metadata", "jax.experimental.scheduling_groups"


def in_one_kernel(fn: Callable[[], Any]) -> Any:
    """`fn()`. It may hold loops, slices and pointwise arithmetic, but no scatter, sort or dot.

    Under `vmap` a write to one entry is a scatter, so call it inside `sequential_map`.
    """
    # With several devices XLA may put a collective or a scatter into the loops, and then fail.
    is_alone = jax.default_backend() == "cpu" and jax.device_count() == 1
    if (call := _metadata_call()) is None or not is_alone or control.is_manual():
        return fn()
    pure, constants = lift(fn)
    return call(pure, xla_cpu_small_call="true", inlineable="false")(constants)


@functools.cache
def _metadata_call() -> Any:
    for home in _HOMES:
        try:
            return importlib.import_module(home).xla_metadata_call
        except (ImportError, AttributeError):
            continue
    return None
