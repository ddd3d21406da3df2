"""Affine sets, by their equations or by their directions."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.base import inputs, tree
from jaxprox.core.operator import Operator, rounding
from jaxprox.linalg.linear_maps import Matrix, dot
from jaxprox.projections._accuracy import nan_unless, set_up, settle, unit_of, widen, within
from jaxprox.projections._vector_set import (
    VectorSet,
    as_entries,
    as_matrix,
    combine,
    orthonormalise,
    orthonormalise_with_mix,
    rank_cutoff,
    to_array,
)


class AffineSet(VectorSet):
    """`Qx = c`, where each row of `Q` is orthonormal or 0."""

    Q: Array
    c: Array
    A: Array | None = None  # with `b`, the equations as they were written
    b: Array | None = None
    mix: Array | None = None  # `Q = mix @ A`

    _takes_complex = True
    _dimension = property(lambda self: self.Q.shape[1])
    _equations = property(lambda self: (self.Q, self.c) if self.A is None else (self.A, self.b))

    def _step(self, x: Array) -> Array:
        return x - combine(dot(self.Q, x) - self.c, self.Q)

    def _row_multipliers(self, normal: Array) -> Array:
        """`y` with `Aᴴy = normal`."""
        y = dot(self.Q, normal)
        return y if self.mix is None else combine(y, self.mix)

    def _project_vector(self, x: Array) -> Array:
        return settle(self._step(x), self._step, self._contains_vector)

    def _contains_vector(self, x: Array, tol: Any) -> Array:
        return within(tree.norm(dot(self.Q, x) - self.c), tol * tree.norm(x))


class AffineImage(VectorSet):
    """`b` plus the span of the rows of `Q`, each of which is orthonormal or 0."""

    Q: Array
    b: Array

    _takes_complex = True
    _dimension = property(lambda self: self.b.size)

    def _project_vector(self, x: Array) -> Array:
        return self.b + dot(dot(self.Q.conj(), x - self.b), self.Q)

    def _contains_vector(self, x: Array, tol: Any) -> Array:
        return within(tree.norm(self._project_vector(x) - x), tol * tree.norm((x, self.b)))


def _row_units(A: Array) -> Array:
    return unit_of(jnp.max(abs(A), axis=1, initial=0))


@jax.jit
def _affine_set(matrix: Matrix, b: Array) -> tuple[AffineSet, Array]:
    A = to_array(matrix)
    written = A, b
    cutoff, tol = rank_cutoff(A), rounding((A, b))
    A, b = widen((A, b))
    units = _row_units(A)
    A, b = A / units[:, None], b / units
    Q, c, mix = orthonormalise_with_mix(A, b, cutoff)
    solvable = within(abs(dot(A, combine(c, Q)) - b), tol * tree.norm(c) * jnp.any(A != 0, axis=1))
    return AffineSet(Q, nan_unless(solvable, c), *written, mix / units[None]), solvable


@jax.jit
def _affine_image(matrix: Matrix, b: Array) -> AffineImage:
    directions = to_array(matrix).T
    rows = widen(directions) / _row_units(directions)[:, None]
    Q, _ = orthonormalise(rows, jnp.zeros(len(rows)), rank_cutoff(directions))
    return AffineImage(Q, b)


def _parameters(A: Any, b: Any) -> tuple[Matrix, Array]:
    matrix = as_matrix(A, "A")
    return matrix, as_entries(inputs.finite(inputs.as_array(b, "b"), "b"), matrix.shape[0], "b")


def affine_set(A: Any, b: Any) -> Operator:
    """The set `Ax = b`, real or complex.

    One SVD is taken here, and then a projection costs `O(mn)`. Rows may be redundant; derivatives
    in `A` and `b` then hold along changes that keep them so. Equations with no solution raise an
    error, or give NaN if traced.

    Args:
        A: an `m × n` matrix, where `x` has `n` entries. A sparse one is made dense.
        b: `m` numbers, or one for all.

    Examples:
        >>> print(projections.affine_set([[1.0, 1.0], [2.0, 2.0]], [1.0, 2.0])([2.0, 0.0]))
        [ 1.5 -0.5]
    """
    C, solvable = set_up(_affine_set, *_parameters(A, b))
    if not inputs.is_traced(solvable) and not solvable:
        raise ValueError(
            "The set is empty: `b` is not in the range of `A`, so Ax = b has no solution."
        )
    return C


def affine_image(A: Any, b: Any) -> Operator:
    """The set of all `Az + b`, real or complex.

    One SVD is taken here, and then a projection costs `O(nk)`. Columns may be redundant;
    derivatives in `A` then hold along changes that keep them so.

    Args:
        A: an `n × k` matrix, where `x` has `n` entries. A sparse one is made dense.
        b: `n` numbers, or one for all.

    Examples:
        >>> print(projections.affine_image([[1.0], [1.0]], [0.0, 1.0])([3.0, 0.0]))
        [1. 2.]
    """
    return set_up(_affine_image, *_parameters(A, b))
