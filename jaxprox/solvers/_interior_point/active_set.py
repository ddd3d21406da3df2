"""What a guess at the active set says of each row, and of the entries of `x`."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox.solvers._interior_point.rows import Rows


class ActiveSet(NamedTuple):
    """What an active set says of each row: one of `r` and `y` has a value, the other a range."""

    held: Array  # `r` has the value
    value: Array
    lower: Array
    upper: Array

    @property
    def row_range(self) -> list[Array]:
        """The bounds on `r`."""
        return [jnp.where(self.held, self.value, end) for end in (self.lower, self.upper)]


def face_of(rows: Rows, side: Array) -> ActiveSet:
    """With each row at its lower end, between its ends, or at its upper one: `side` -1, 0 or 1."""
    at_end, zero = (side != 0) | rows.fixed, rows.corner
    value = jnp.where(at_end, jnp.where(side < 0, rows.ends[0], rows.ends[1]), zero)
    lower = jnp.where(at_end, jnp.where((side < 0) | rows.fixed, -jnp.inf, zero), rows.ends[0])
    upper = jnp.where(at_end, jnp.where((side > 0) | rows.fixed, jnp.inf, zero), rows.ends[1])
    return ActiveSet(rows.if_kink(~at_end, at_end), value, lower, upper)


def revised_side(face: ActiveSet, side: Array, r: Array, y: Array, rounding: Array) -> Array:
    """New sides: hold each row that `r` violates, and release each whose `y` is out of range.

    A violation within `rounding` does not count.
    """
    value, allowed = jnp.where(face.held, y, r), jnp.where(face.held, 0, rounding)
    below, above = value < face.lower - allowed, value > face.upper + allowed
    towards = jnp.where(below, -1, 1).astype(side.dtype)
    return jnp.where(below | above, jnp.where(side == 0, towards, 0), side)


def pin(rows: Rows, face: ActiveSet, x: Array) -> Array:
    """`x`, with the entries that `face` holds exactly at their values."""
    for held, value in zip(rows.on_entries(face.held), rows.on_entries(face.value), strict=True):
        x = jnp.where(held, value, x)
    return x


def confine(rows: Rows, x: Array, lower: Array, upper: Array) -> Array:
    """`x`, within those of the bounds on `r` that are on its own entries."""
    for ends in zip(rows.on_entries(lower, -jnp.inf), rows.on_entries(upper, jnp.inf), strict=True):
        x = jnp.clip(x, *ends)
    return x


def entry_bounds(rows: Rows, x: Array) -> list[Array]:
    """The lower and the upper one, for each entry of `x`."""
    return [confine(rows, jnp.full_like(x, far), *rows.domain) for far in (-jnp.inf, jnp.inf)]
