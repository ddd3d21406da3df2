"""Options that make XLA compile a small program for the CPU sooner, and run it no slower."""

import functools
import math
from typing import Any

import jax
import jax.extend.core as jaxprs

SMALL = 2**18  # entries; in a longer array the speed of each kernel starts to matter
_QUICK = {"xla_backend_optimization_level": 1, "xla_cpu_parallel_codegen_split_count": 2}
_OLD_EMITTERS = {"xla_cpu_use_fusion_emitters": False}  # twice as quick, and gone after JAX 0.10


def options_for(jaxpr: Any) -> dict[str, Any] | None:
    """For the outermost `jit` of this program alone."""
    chosen = jax.config.values.get("jax_disable_most_optimizations")
    if chosen or jax.default_backend() != "cpu" or not _is_small(jaxpr):
        return None
    return _accepted()


@functools.cache
def _accepted() -> dict[str, Any] | None:
    for options in (_QUICK | _OLD_EMITTERS, _QUICK):
        try:
            jax.jit(lambda: None, compiler_options=options).lower().compile()
        except jax.errors.JaxRuntimeError:
            continue
        return options
    return None


def _is_small(jaxpr: Any) -> bool:
    variables = [*jaxpr.constvars, *jaxpr.invars, *(v for eqn in jaxpr.eqns for v in eqn.outvars)]
    if any(math.prod(getattr(v.aval, "shape", ())) > SMALL for v in variables):
        return False
    return all(map(_is_small, set(jaxprs.subjaxprs(jaxpr))))
