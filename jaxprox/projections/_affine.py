"""Affine sets, by their equations or by their directions."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.base import inputs, tree
from jaxprox.base.labels import paired
from jaxprox.base.tree import Tree
from jaxprox.core.dual_ascent import prox_by_splitting
from jaxprox.core.operator import Operator, Term, rounding
from jaxprox.linalg.linear_maps import Dense, Matrix, dot
from jaxprox.linalg.row_norms import row_norms
from jaxprox.linalg.sparse_maps import Sparse
from jaxprox.projections._accuracy import nan_unless, set_up, settle, unit_of, widen, within
from jaxprox.projections._box import Box
from jaxprox.projections._vector_set import (
    MOST_DENSE_ENTRIES,
    VectorSet,
    as_entries,
    as_matrix,
    combine,
    on_vector,
    orthonormalise,
    orthonormalise_with_mix,
    rank_cutoff,
    to_array,
)


class AffineSet(VectorSet):
    """`Qx = c`, where each row of `Q` is orthonormal or 0."""

    Q: Array
    c: Array
    A: Array | Sparse | None = None  # with `b`, the equations as they were written
    b: Array | None = None
    mix: Array | None = None  # `Q = mix @ A`

    _takes_complex = True
    _dimension = property(lambda self: self.Q.shape[1])

    @property
    def _equations(self) -> tuple[Matrix, Any]:
        A, b = (self.Q, self.c) if self.A is None else (self.A, self.b)
        return A if isinstance(A, Sparse) else Dense(A), b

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


class SparseEquations(AffineSet):
    """`Ax = b` for an `A` that is too large to make dense. It has no `Q`, and solvers split it."""

    _takes_complex = False
    _dimension = property(lambda self: self._equations[0].shape[1])

    def _project_vector(self, x: Array) -> Array:
        project = lambda v: prox_by_splitting(self, v, jnp.ones((), x.dtype))
        return settle(project(x), project, self._contains_vector)

    def _contains_vector(self, x: Array, tol: Any) -> Array:
        A, b = self._equations
        return within(abs(A(x) - b), tol * tree.norm(x) * row_norms(A, jnp.ones_like(x)))

    def _terms(self, x: Tree) -> list[Term]:
        A, b = self._fitted(jnp.zeros((), tree.real_dtype(x)))._equations
        return [Term(Box(b, b), on_vector(A, x))]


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
    written = matrix if isinstance(matrix, Sparse) else A, b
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


@paired(x="A.columns", rows="A b")
def affine_set(A: Any, b: Any) -> Operator:
    """The set `Ax = b`, real or complex.

    One SVD is taken here, and then a projection costs `O(mn)`. Rows may be redundant; derivatives
    in `A` and `b` then hold along changes that keep them so. Equations with no solution raise an
    error, or give NaN if traced.

    A real sparse `A` with `mn` above 4 million gets no SVD. Solvers take it as rows. A call runs
    an inner loop, which gives NaN if it finds no solution.

    Args:
        A: a dense or sparse `m × n` matrix, where `x` has `n` entries.
        b: `m` numbers, or one for all.

    Examples:
        >>> print(projections.affine_set([[1.0, 1.0], [2.0, 2.0]], [1.0, 2.0])([2.0, 0.0]))
        [ 1.5 -0.5]
    """
    matrix, b = _parameters(A, b)
    is_large = isinstance(matrix, Sparse) and math.prod(matrix.shape) > MOST_DENSE_ENTRIES
    if is_large and not tree.is_complex((matrix, b)):
        return SparseEquations(Q=None, c=None, A=matrix, b=b)  # type: ignore[arg-type]
    C, solvable = set_up(_affine_set, matrix, b)
    if not inputs.is_traced(solvable) and not solvable:
        raise ValueError(
            "The set is empty: `b` is not in the range of `A`, so Ax = b has no solution."
        )
    return C


@paired(x="A b")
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
