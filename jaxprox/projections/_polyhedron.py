"""Linear inequalities."""

import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprox._jax.closure import detached
from jaxprox.base import inputs, tree
from jaxprox.base.labels import paired
from jaxprox.base.loop import iterate
from jaxprox.base.struct import static
from jaxprox.base.tree import Tree
from jaxprox.core.dual_ascent import prox_by_splitting
from jaxprox.core.operator import Operator, Term, rounding
from jaxprox.linalg.linear_maps import Dense, Matrix, dot
from jaxprox.linalg.sparse_maps import Sparse
from jaxprox.projections._accuracy import (
    ROUNDS,
    nan_unless,
    or_else,
    set_up,
    settle,
    unit_of,
    widen,
    with_derivatives,
    within,
)
from jaxprox.projections._active_set import project_on_rows
from jaxprox.projections._box import Box
from jaxprox.projections._pivoting import guess_projection, is_promising
from jaxprox.projections._vector_set import (
    MOST_DENSE_ENTRIES,
    VectorSet,
    as_entries,
    as_matrix,
    on_vector,
    orthonormalise,
    orthonormalise_with_mix,
    rank_cutoff,
    to_array,
)

_MOST_WORK_A_STEP = 30_000_000  # of `m·n·min(m, n)`; above it, solvers split the constraint


class Polyhedron(VectorSet):
    A: Matrix  # with rows of length 1 or 0
    b: Array
    norm: Array  # about `‖A‖₂`
    lengths: Array | None = None  # of the rows as they were written
    sizes: tuple[int, ...] = static(default=())  # the rows of each polyhedron that was added
    positions: tuple[int, ...] = static(default=())  # see `core.written`

    _dimension = property(lambda self: self.A.shape[1])

    def _project_vector(self, x: Array) -> Array:
        m, n = self.A.shape
        if m == 0:
            return x
        if isinstance(self.A, Sparse) and m * n > MOST_DENSE_ENTRIES:
            project = lambda v: prox_by_splitting(self, v, jnp.ones((), x.dtype))
            return settle(project(x), project, self._contains_vector)
        A = to_array(self.A)
        z, active = detached(lambda: self._solve(A, x))
        # Every row that the point touches counts: at a degenerate vertex, the active rows alone
        # would leave directions free that the others block.
        touched = dot(A, z) - self.b >= -(tree.eps(x) ** 0.8) * tree.norm(z)
        tight = active | touched
        Q, c = orthonormalise(A * tight[:, None], jnp.where(tight, self.b, 0), rank_cutoff(A))
        return with_derivatives(z, nan_unless(tree.all_finite(z), x - dot(dot(Q, x) - c, Q)))

    def _solve(self, A: Array, x: Array) -> tuple[Array, Array]:
        """The projection and its active rows."""
        if not is_promising(*A.shape):
            return self._search(A, x)
        guess = guess_projection(A, self.b, self.norm, x)
        return or_else(
            guess.optimal, lambda: (guess.z, guess.multipliers > 0), lambda: self._search(A, x)
        )

    def _search(self, A: Array, x: Array) -> tuple[Array, Array]:
        # An answer far smaller than `x` may be all error, and is then projected again.
        def again(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            z, active = project_on_rows(A, self.b, carry[0])
            outside = ~self._contains_vector(z, rounding(x) * 0.75) & tree.all_finite(z)
            return z, carry[1] | active, outside

        start = (x, jnp.zeros(len(A), bool), jnp.array(True))
        (z, active, outside), _ = iterate(again, start, lambda carry: carry[2], ROUNDS)
        return nan_unless(~outside, z), active

    def _contains_vector(self, x: Array, tol: Any) -> Array:
        return within(self.A(x) - self.b, tol * tree.norm(x))

    def _terms(self, x: Tree) -> list[Term]:
        m, n = self.A.shape
        if m * n * min(m, n) <= _MOST_WORK_A_STEP and m * n <= MOST_DENSE_ENTRIES:
            return [Term(self)]
        vector = jnp.zeros((), tree.real_dtype(x))
        fitted = self._fitted(vector)
        return [Term(Box(vector - jnp.inf, fitted.b), on_vector(fitted.A, x))]

    def _plus(self, other: Operator) -> Operator | None:
        if not isinstance(other, Polyhedron) or other._dimension != self._dimension:
            return None
        if not isinstance(self.A, Dense) or not isinstance(other.A, Dense):
            return None
        A = jnp.concatenate([self.A.array, other.A.array], axis=-2)
        b = jnp.concatenate([self.b, other.b], axis=-1)
        both = self, other
        lengths = [jnp.ones_like(C.b) if C.lengths is None else C.lengths for C in both]
        sizes = tuple(size for C in both for size in C.sizes or C.b.shape[-1:])
        norm = jnp.hypot(self.norm, other.norm)
        return Polyhedron(Dense(A), b, norm, jnp.concatenate(lengths, axis=-1), sizes)

    def _summands(self) -> list[Term]:
        if not self.sizes or self.lengths is None:
            return [Term(self)]
        cuts = list(itertools.accumulate(self.sizes))[:-1]
        arrays = (to_array(self.A), -2), (self.b, -1), (self.lengths, -1)
        parts = zip(*(jnp.split(array, cuts, axis) for array, axis in arrays), strict=True)
        return [Term(Polyhedron(Dense(A), b, self.norm, lengths)) for A, b, lengths in parts]

    def _row_multipliers(self, z: Array, normal: Array, step: Array) -> Array:
        """`y ≥ 0` with `Aᵀy = normal`, on rows that hold at `z`."""
        if len(self.b) == 0:
            return z[:0]
        A = to_array(self.A)
        A *= detached(lambda: self._solve(A, z + step * normal))[1][:, None]
        Q, _, mix = orthonormalise_with_mix(A, jnp.zeros_like(self.b), rank_cutoff(A))
        return dot(dot(Q, normal), mix)

    def _as_written(self, y: Array) -> Array:
        """The multipliers, in the units that the rows were written in."""
        return y if self.lengths is None else y / tree.cast_leaf(self.lengths, y)


@jax.jit
def _normalised(A: Matrix, b: Array) -> tuple[Polyhedron, Array]:
    """The same set with rows of length 1, and whether no row reads `0 ≤ b` for a negative `b`."""
    if isinstance(A, Sparse):
        entries, rows, m = widen(A.chunks.data), A.chunks.rows, A.shape[0]
        units = unit_of(jax.ops.segment_max(abs(entries).ravel(), rows.ravel(), m))
        squares = jax.ops.segment_sum((entries / units[rows]).ravel() ** 2, rows.ravel(), m)
    else:
        entries = widen(to_array(A))
        units = unit_of(jnp.max(abs(entries), axis=1, initial=0))
        squares = jnp.sum((entries / units[:, None]) ** 2, axis=1)
    lengths = lax.stop_gradient(units * jnp.sqrt(jnp.where(squares == 0, 1, squares)))
    if isinstance(A, Sparse):
        A = A.replace(chunks=A.chunks._replace(data=entries / lengths[rows]))
    else:
        A = Dense(entries / lengths[:, None])
    norm = detached(lambda: A.norm(jnp.zeros(A.shape[1], A.dtype), steps=15))
    return Polyhedron(A, b / lengths, norm, lengths), ~jnp.any((squares == 0) & (b < 0))


@paired(x="A.columns", rows="A b")
def polyhedron(A: Any, b: Any) -> Operator:
    """The set `Ax ≤ b`, for real `x`.

    The projection is exact: it takes a few `O(n·min(m, n)²)` guesses at the rows that bind, or
    if those fail, about one `O(mn)` step for each such row.
    Rows may be redundant and of any scale, and two opposite ones make an equation. An empty
    set gives NaN. Where more rows meet at the answer than are independent, derivatives in `A` and
    `b` hold along changes that keep them meeting.

    Solvers split a large system into `A` and a bound, rather than project at each step. A call
    does so too, to a tolerance, for a sparse `A` with `mn` above 4 million.

    Args:
        A: a dense or sparse `m × n` matrix, where `x` has `n` entries.
        b: `m` numbers, or one for all; `inf` switches a row off.

    Examples:
        >>> triangle = projections.polyhedron([[1, 1], [-1, 0], [0, -1]], [1, 0, 0])
        >>> print(triangle([2.0, 1.5]))
        [0.75 0.25]
    """
    matrix = as_matrix(A, "A", real=True)
    b = inputs.require(inputs.as_parameter(b, "b"), "b", "above -inf", lambda v: v > -np.inf)
    C, possible = set_up(_normalised, matrix, as_entries(b, matrix.shape[0], "b"))
    if not inputs.is_traced(possible) and not possible:
        raise ValueError("The set is empty: a row of `A` is 0, and its entry of `b` is negative.")
    return C
