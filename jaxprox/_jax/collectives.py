"""What passes between the devices inside `jax.shard_map`. With no axes, nothing does."""

from collections.abc import Iterable
from typing import Any

import jax
import jax.extend.core as jaxprs
import jax.numpy as jnp
from jax import Array, lax

from jaxprox._jax import control

_LOCAL = "pvary", "axis_index"  # they name an axis, but pass nothing along it


def coupled_axes(jaxpr: Any) -> frozenset[Any]:
    """The axes along which `jaxpr` passes values, as a `psum` does."""
    manual, found = frozenset(jax.sharding.get_abstract_mesh().manual_axes), set[Any]()
    if not manual:
        return manual
    for eqn in jaxpr.eqns:
        if eqn.primitive.name not in _LOCAL:
            found.update(jax.tree.leaves([eqn.params.get("axes"), eqn.params.get("axis_name")]))
    return (manual & found).union(*map(coupled_axes, jaxprs.subjaxprs(jaxpr)))


def place(axes: Iterable[Any]) -> tuple[Any, int]:
    """The number of this device among those along `axes`, and how many they are."""
    names = _ordered(axes)
    return (lax.axis_index(names), lax.axis_size(names)) if names else (0, 1)


def total(value: Array, axes: frozenset[Any]) -> Array:
    """The sum of `value` along those of `axes` along which it varies."""
    names = _ordered(axes & control.varying(jax.typeof(value)))
    return lax.psum(value, names) if names else value


def total_like(value: Any, other: Array) -> Array:
    """The sum of `value` along each axis along which `other` does not vary."""
    return total(value, control.varying(jax.typeof(value)) - control.varying(jax.typeof(other)))


def largest(value: Array, axes: frozenset[Any]) -> Array:
    """The maximum of `value` along `axes`, which is NaN if it is on any device."""
    names = _ordered(axes & control.varying(jax.typeof(value)))
    if not names:
        return value
    return jnp.where(total(jnp.isnan(value).astype(int), axes), jnp.nan, lax.pmax(value, names))


def copied(value: Array, axes: frozenset[Any]) -> Array:
    """`value`, which does not vary along `axes`, as a copy for each device."""
    return lax.pcast(value, _ordered(axes), to="varying") if axes else value


def on_first(value: Array, axes: frozenset[Any]) -> Array:
    """`value` on the first device along `axes`, and 0 on the others."""
    return jnp.where(place(axes)[0] == 0, value, jnp.zeros_like(value))


def first(value: Array, axes: frozenset[Any]) -> Array:
    """What the first device along `axes` holds, on all. Unlike a mean of copies, it is exact."""
    return total(on_first(value, axes), axes).astype(value.dtype) if axes else value


def _ordered(axes: Iterable[Any]) -> tuple[Any, ...]:
    """Every process must name them in the same order."""
    return tuple(sorted(axes, key=str))
