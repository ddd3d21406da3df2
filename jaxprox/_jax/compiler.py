"""Options that make XLA compile a small program for the CPU sooner."""

import functools
import math
from typing import Any

import jax
import jax.extend.core as jaxprs

SMALL = 2**18  # entries; in a longer array the speed of each kernel starts to matter
# XLA's optimisation costs time in proportion to the number of operations, and saves time in
# proportion to their mean size. Where the number over the mean size exceeds this, it is skipped.
_OPERATIONS_PER_ENTRY = 64
# A regression has a large matrix, which few operations touch, and those are mostly library calls.
_FEW_LARGE = 0.05
_OLD_EMITTERS = {"xla_cpu_use_fusion_emitters": False}  # twice as quick, and gone after JAX 0.10


def options_for(jaxpr: Any) -> dict[str, Any] | None:
    """For the outermost `jit` of this program alone."""
    if jax.config.values.get("jax_disable_most_optimizations") or jax.default_backend() != "cpu":
        return None
    sizes = _sizes(jaxpr)
    if max(sizes, default=0) <= SMALL:
        return _accepted(level=int(len(sizes) ** 2 < _OPERATIONS_PER_ENTRY * sum(sizes)))
    is_mostly_small = sum(size > SMALL for size in sizes) < _FEW_LARGE * len(sizes)
    return _accepted(level=2) if is_mostly_small else None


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


def _sizes(jaxpr: Any) -> list[int]:
    """Of every array, in inner loops too."""
    variables = [*jaxpr.constvars, *jaxpr.invars, *(v for eqn in jaxpr.eqns for v in eqn.outvars)]
    own = [math.prod(getattr(v.aval, "shape", ())) for v in variables]
    return own + [size for inner in jaxprs.subjaxprs(jaxpr) for size in _sizes(inner)]
