"""Options that make XLA compile a small program for the CPU sooner."""

import functools
import math
from typing import Any

import jax
import jax.extend.core as jaxprs

SMALL = 2**18  # entries; in a longer array the speed of each kernel starts to matter
TINY = 2**12  # in a shorter one, launching a kernel takes about as long as unoptimised code does
_OLD_EMITTERS = {"xla_cpu_use_fusion_emitters": False}  # twice as quick, and gone after JAX 0.10


def options_for(jaxpr: Any) -> dict[str, Any] | None:
    """For the outermost `jit` of this program alone."""
    chosen = jax.config.values.get("jax_disable_most_optimizations")
    if chosen or jax.default_backend() != "cpu" or (size := _largest_array(jaxpr)) > SMALL:
        return None
    return _accepted(level=int(size > TINY))


@functools.cache
def _accepted(level: int) -> dict[str, Any] | None:
    quick = {"xla_backend_optimization_level": level, "xla_cpu_parallel_codegen_split_count": 2}
    for options in (quick | _OLD_EMITTERS, quick):
        try:
            jax.jit(lambda: None, compiler_options=options).lower().compile()
        except jax.errors.JaxRuntimeError:
            continue
        return options
    return None


def _largest_array(jaxpr: Any) -> int:
    variables = [*jaxpr.constvars, *jaxpr.invars, *(v for eqn in jaxpr.eqns for v in eqn.outvars)]
    sizes = (math.prod(getattr(v.aval, "shape", ())) for v in variables)
    return max([0, *sizes, *map(_largest_array, set(jaxprs.subjaxprs(jaxpr)))])
