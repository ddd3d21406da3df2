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
    """`fn()`. It may hold loops, slices and pointwise arithmetic, but no scatter, sort or dot."""
    call = _metadata_call()
    if call is None or jax.default_backend() != "cpu" or control.is_manual():
        return fn()
    pure, constants = lift(fn)
    kernel = call(pure, xla_cpu_small_call="true", inlineable="false")
    if jax.device_count() == 1:  # callers then take a batch in turns
        return kernel(constants)
    single = jax.custom_batching.custom_vmap(kernel)

    @single.def_vmap
    def _(size: int, batched: Any, constants: list[Any]) -> Any:
        """In a batch, a write to one entry is a scatter."""
        axes = [0 if is_batched else None for is_batched in batched[0]]
        output = jax.vmap(pure, (axes,), axis_size=size)(constants)
        return output, jax.tree.map(lambda _: True, output)

    return single(constants)


@functools.cache
def _metadata_call() -> Any:
    for home in _HOMES:
        try:
            return importlib.import_module(home).xla_metadata_call
        except (ImportError, AttributeError):
            continue
    return None
