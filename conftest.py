"""Settings shared by the tests and the docstring examples."""

import gc
import importlib.metadata
import os

# The tests compile thousands of tiny programs, so compile time is what they cost. Setting this
# variable to 0, as the Makefile does for the `optimised` tests, gives the compiler that users have.
os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
if os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] == "1":
    flags = "--xla_cpu_parallel_codegen_split_count=1"
    if importlib.metadata.version("jaxlib").startswith("0.10."):  # later versions reject this one
        flags += " --xla_cpu_use_fusion_emitters=false"
    os.environ.setdefault("XLA_FLAGS", flags)
os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")
os.environ.setdefault("MPLBACKEND", "Agg")

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxprox

jax.config.update("jax_enable_x64", True)
gc.set_threshold(100_000)  # tracing makes many objects


@pytest.fixture(autouse=True)
def _doctest_names(doctest_namespace):
    public = {name: getattr(jaxprox, name) for name in jaxprox.__all__}
    doctest_namespace.update(public, jax=jax, jnp=jnp, np=np, jaxprox=jaxprox)


@pytest.fixture(autouse=True, scope="module")
def _release_programs():
    yield
    jax.clear_caches()


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def compilations():
    """A list that grows by one entry each time XLA compiles a program."""
    events = []

    def listen(event, duration, **_):
        if event.endswith("backend_compile_duration"):
            events.append(duration)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield events
    jax.monitoring.unregister_event_duration_listener(listen)
