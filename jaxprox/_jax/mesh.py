"""Run on a mesh with Explicit axes, as `jax.make_mesh` makes, as if they were Auto.

With Explicit axes every sum over sharded rows must be told where its result goes. With Auto ones
the compiler works that out, so no solver has to know about devices.
"""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.sharding import AxisType, NamedSharding, PartitionSpec

from jaxprox._jax.eager import eager_jit
from jaxprox._jax.program_cache import compiled
from jaxprox._jax.tracers import is_traced
from jaxprox.base.function import functions_in


def compiled_on_mesh(
    fn: Callable[..., Any], on_nan_derivative: Callable[[], None] | None = None
) -> Callable[..., Any]:
    """`compiled(fn, eager_jit)`, on Auto axes. Its outputs are sharded like its inputs."""

    @functools.partial(
        compiled, jit=functools.partial(eager_jit, on_nan_derivative=on_nan_derivative)
    )
    @functools.wraps(fn)
    def program(*args: Any) -> Any:
        types = [jax.typeof(leaf) for leaf in jax.tree.leaves(args)]
        meshes = [jax.sharding.get_abstract_mesh(), *(t.sharding.mesh for t in types)]
        mesh = next((mesh for mesh in meshes if mesh.explicit_axes), None)
        if mesh is not None:
            # A user's function that closes over a value on the mesh, or names one of its axes, can
            # only be traced with the axes as they are. Any other error comes again below.
            with contextlib.suppress(*([Exception] if functions_in(args) else [])):
                return _on_auto_axes(fn, args, mesh, types)
        return fn(*args)

    @functools.wraps(fn)
    def call(*args: Any) -> Any:
        if jax.sharding.get_abstract_mesh().explicit_axes:
            # In JAX 0.10, the gradient in an input that is on one device would keep the Auto axes.
            pin = lambda v: jax.reshard(v, jax.typeof(v).sharding.spec) if is_traced(v) else v
            args = jax.tree.map(pin, args)
        return program(*args)

    return call


def on_mesh(mesh: Any) -> contextlib.AbstractContextManager[Any]:
    """Trace on `mesh`, if that is not `None`."""
    return contextlib.nullcontext() if mesh is None else jax.sharding.use_abstract_mesh(mesh)


def explicit_mesh(fn: Callable[[], Any]) -> Any:
    """The mesh with Explicit axes that the array `fn()` is on, or `None`."""
    if jax.device_count() == 1:
        return None
    mesh = jax.make_jaxpr(fn)().out_avals[0].sharding.mesh
    return mesh if mesh.explicit_axes else None


def _on_auto_axes(fn: Callable[..., Any], args: Any, mesh: Any, types: list[Any]) -> Any:
    auto = mesh.update_axis_types(dict.fromkeys(mesh.explicit_axes, AxisType.Auto))
    with jax.sharding.use_abstract_mesh(auto):
        output = fn(*jax.reshard(args, NamedSharding(auto, PartitionSpec())))
    place = lambda v: jax.reshard(v, NamedSharding(mesh, _spec(v.shape, types)))
    with jax.sharding.use_abstract_mesh(mesh):
        return jax.tree.map(place, output)


def _spec(shape: tuple[int, ...], types: list[Any]) -> PartitionSpec:
    """Split each length as all the inputs do that have it, so that `Ax` stays with its rows."""
    axes: list[Any] = []
    for length in shape:
        found = {
            axis
            for t in types
            for n, axis in zip(t.shape, t.sharding.spec, strict=True)
            if n == length
        }
        axes.append(found.pop() if len(found) == 1 and found.isdisjoint(axes) else None)
    return PartitionSpec(*axes)
