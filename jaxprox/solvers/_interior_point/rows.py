"""The terms of `g` as rows `r = Ax`, each with an interval or a kink, and a multiplier `y`.

An interval confines `r`, and `y` is 0 inside it. A kink confines `y` between its two slopes, and
`r` is at the corner while `y` is inside. So one is the other with `r` and `y` exchanged.
"""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprox.base import inputs, tree
from jaxprox.base.struct import Struct, static
from jaxprox.base.tree import Tree
from jaxprox.core.operator import Term
from jaxprox.linalg.entries import Entries
from jaxprox.linalg.linear_maps import Chain, Identity, LinearMap, image_like
from jaxprox.projections._vector_set import Ravel
from jaxprox.prox._tree import Select
from jaxprox.solvers._interior_point.terms import corner_of, is_kink


class Block(NamedTuple):
    """The rows of one term."""

    size: int
    kink: bool
    entry: int | None  # if they are entries of `x` itself, the first of those


class Rows(Struct):
    A: Entries  # the general rows: those that are not entries of `x`
    ends: Array  # `(2, rows)`: the lower and the upper bound, or slope
    corner: Array
    blocks: tuple[Block, ...] = static()

    def apply(self, x: Array) -> Array:
        """`Ax`"""
        return self.join(self.A.times(x), x)

    def adjoint(self, y: Array) -> Array:
        """`Aᵀy`"""
        return self.A.adjoint(self.general(y)) + sum(self.on_entries(y))

    def __abs__(self) -> "Rows":
        """For the sizes of the terms of those products."""
        return self.replace(A=abs(self.A))

    def squared(self) -> "Rows":
        return self.replace(A=self.A.squared())

    def join(self, general: Array, x: Array) -> Array:
        """A value for each row, from those of the general rows and of the entries."""
        rest = iter(_split(general, [b.size for b in self.blocks if b.entry is None]))
        parts = [next(rest) if b.entry is None else x[b.entry :][: b.size] for b in self.blocks]
        return jnp.concatenate([x[:0], *parts])

    def general(self, v: Array) -> Array:
        """The part of `v` that belongs to the general rows."""
        parts = zip(self.blocks, self.split(v), strict=True)
        return jnp.concatenate([v[:0], *(part for b, part in parts if b.entry is None)])

    def on_entries(self, v: Array, fill: float = 0) -> list[Array]:
        """The other parts, each laid out like `x`."""
        n, parts = self.A.shape[1], zip(self.blocks, self.split(v), strict=True)
        return [
            jnp.pad(part, (b.entry, n - b.entry - b.size), constant_values=fill)
            for b, part in parts
            if b.entry is not None
        ]

    def split(self, v: Array) -> list[Array]:
        return _split(v, [b.size for b in self.blocks])

    def if_kink(self, kink: Array, interval: Array) -> Array:
        if not any(b.kink for b in self.blocks):
            return interval
        return jnp.where(self._each([b.kink for b in self.blocks]), kink, interval)

    @property
    def is_entry(self) -> np.ndarray:
        return self._each([b.entry is not None for b in self.blocks])

    @property
    def fixed(self) -> Array:
        """An equation, or a kink whose slopes are equal."""
        return self.ends[0] == self.ends[1]

    @property
    def barriers(self) -> Array:
        """The ends that have a slack."""
        return jnp.isfinite(self.ends) & ~self.fixed[None]

    @property
    def domain(self) -> Array:
        """The bounds on `r`. An infinite slope is one."""
        beyond = jnp.array([[-jnp.inf], [jnp.inf]], self.ends.dtype)
        return self.if_kink(jnp.where(jnp.isinf(self.ends), self.corner[None], beyond), self.ends)

    def scaled(self, columns: Array, rows: Array) -> "Rows":
        """For `x/columns`, with each row times its entry of `rows`."""
        A = self.A.scaled(self.general(rows), columns)
        ends = self.ends * self.if_kink(1 / rows, rows)[None]
        return Rows(A, ends, self.corner * rows, self.blocks)

    def _each(self, flags: list[bool]) -> np.ndarray:
        return np.repeat(np.array(flags, bool), [b.size for b in self.blocks])


def as_rows(terms: list[Term], A: Entries, like: Tree) -> Rows:
    """Intervals and kinks, for a flat `x`. `A` holds the maps of the terms with general rows."""
    x = tree.ravel(like)[0]
    blocks = tuple(block_of(term, like) for term in terms)
    data = jnp.concatenate([jnp.zeros((3, 0), x.dtype), *(_data(t, like) for t in terms)], axis=1)
    return Rows(A, data[:2], data[2], blocks)


def block_of(term: Term, like: Tree) -> Block:
    size = sum(v.size for v in jax.tree.leaves(jax.eval_shape(lambda v: term.A(v), like)))
    return Block(size, is_kink(term.g), first_entry(term.A, like) if term.b is None else None)


def first_entry(A: LinearMap, like: Tree) -> int | None:
    """Where `Ax` starts in the flat `x`, if it is a part of `x`."""
    match A:
        case Identity() | Ravel():
            return 0
        case Select():
            return tree.size(A.prefix.flatten_up_to(like)[: A.index])
        case Chain():
            outer = first_entry(A.outer, image_like(A.inner, like))
            inner = first_entry(A.inner, like)
            return None if outer is None or inner is None else outer + inner
    return None


def _data(term: Term, like: Tree) -> Array:
    """The two ends and the corner of each row, for `Ax` without the offset."""
    image, x = image_like(term.A, like), tree.ravel(like)[0]
    full = lambda v: tree.add(image, inputs.broadcast(v, image, "a parameter"))
    offset = _flat(term.shift(image), x)
    if is_kink(term.g):
        corner = full(corner_of(term.g))
        slopes = (_flat(end, x) for end in term.g._subdifferential(corner))
        return jnp.stack([*slopes, _flat(corner, x) - offset])
    bounds = (_flat(full(end), x) - offset for end in term.g._bounds)  # type: ignore[attr-defined]
    return jnp.stack([*bounds, jnp.zeros_like(offset)])


def _flat(v: Tree, x: Array) -> Array:
    return jnp.concatenate([x[:0], *(leaf.ravel().astype(x.dtype) for leaf in jax.tree.leaves(v))])


def _split(v: Array, sizes: list[int]) -> list[Array]:
    return [
        v[end - size : end] for size, end in zip(sizes, itertools.accumulate(sizes), strict=True)
    ]
