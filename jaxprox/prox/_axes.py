"""The `axis` argument."""

import operator
from typing import Any

from jax import Array

from jaxprox.base import inputs


def as_axis(axis: Any) -> tuple[int, ...]:
    """One axis or several, as a tuple of Python integers."""
    try:
        return tuple(map(operator.index, axis if isinstance(axis, tuple | list) else [axis]))
    except TypeError:
        raise TypeError(
            f"`axis` must be a Python integer or a tuple of them, got {inputs.describe(axis)}."
        ) from None


def as_axes(axis: tuple[int, ...], leaf: Array) -> tuple[int, ...]:
    """`axis` counted from the front of `leaf`."""
    axes = tuple(a + leaf.ndim if a < 0 else a for a in axis)
    if len(set(axes) & set(range(leaf.ndim))) < len(axes):
        raise ValueError(f"`axis` must name distinct axes of x, got {axis} for shape {leaf.shape}.")
    return axes
