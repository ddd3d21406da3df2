"""A changing set of independent vectors and an orthonormal basis of their span, in fixed shapes."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from jaxprox.linalg.linear_maps import dot


class Basis(NamedTuple):
    """Each vector has a slot, which is a row of `N`. `Q = TN` is orthonormal; free slots hold 0.

    Adding or removing a vector costs a few products with these matrices.
    """

    N: Array
    Q: Array
    T: Array
    labels: Array  # of the vectors; -1 in a free slot

    @property
    def used(self) -> Array:
        return self.labels >= 0

    def solve(self, values: Array) -> Array:
        """The shortest `v` with `Nv = values`."""
        return dot(dot(self.T, values), self.Q)

    def split(self, v: Array) -> tuple[Array, Array]:
        """`(weights, rest)` with `v = weights·N + rest`, and `rest` orthogonal to the span."""
        inner = dot(self.Q, v)
        rest = v - dot(inner, self.Q)
        rest -= dot(dot(self.Q, rest), self.Q)  # twice is enough for orthogonality
        weights = dot(inner, self.T)
        # `T` keeps the rounding errors of every near-dependent set that it has passed through.
        return weights + dot(dot(self.Q, v - rest - dot(weights, self.N)), self.T), rest

    def add(self, v: Array, label: Array, weights: Array, rest: Array, slot: Array) -> "Basis":
        """With `v`, whose split is given, in a free `slot`; as it was if that is out of range."""
        length = jnp.linalg.norm(rest)
        rows = (v, rest / length, (-weights).at[slot].set(1) / length, label)
        return Basis(*(a.at[slot].set(row, mode="drop") for a, row in zip(self, rows, strict=True)))

    def free_slot(self, wanted: Array) -> Array:
        """The first free slot, or one out of range if none is free or `wanted`."""
        return jnp.where(wanted & ~self.used.all(), jnp.argmin(self.used), self.labels.size)

    def remove(self, slot: Array) -> "Basis":
        """Without the vector in `slot`: a reflection leaves it to one row of `Q`, which goes."""
        gone = jnp.arange(self.labels.size) == slot
        v = self.T[:, slot]
        v -= dot(self.T, dot(self.N, dot(v, self.Q)) - gone)
        v += gone * jnp.copysign(jnp.linalg.norm(v), v[slot])
        reflect = lambda M: jnp.where(gone[:, None], 0, M - jnp.outer(2 * v / dot(v, v), dot(v, M)))
        T = jnp.where(gone, 0, reflect(self.T))
        return Basis(self.N.at[slot].set(0), reflect(self.Q), T, self.labels.at[slot].set(-1))

    def rebuilt(self) -> "Basis":
        """The same vectors, factorised afresh to shed the errors of past updates."""
        identity = jnp.eye(self.labels.size, dtype=self.N.dtype)
        Q, R = jnp.linalg.qr(jnp.concatenate([self.N.T, identity * ~self.used]))
        T = solve_triangular(R, identity).T * self.used * self.used[:, None]
        return self._replace(Q=Q[: self.N.shape[1]].T * self.used[:, None], T=T)

    def members(self, count: int) -> Array:
        """For each label below `count`, whether it has a slot."""
        return (
            jnp.zeros(count, bool)
            .at[self.labels]
            .set(True, mode="drop", wrap_negative_indices=False)
        )


def empty_basis(slots: int, dimension: int, dtype: Any) -> Basis:
    rows = jnp.zeros((slots, dimension), dtype)
    return Basis(rows, rows, jnp.zeros((slots, slots), dtype), jnp.full(slots, -1, jnp.int32))
