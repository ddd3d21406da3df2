"""The regularised Newton system, and three ways to factorise it.

    (H + ρ) dx + Aᵀdy = b,    dy = W·A·dx + c,    where W ≤ 1/δ

`ρ` and `δ` are proximal terms about the present point (Schwan et al., 2023). They let redundant
rows and a singular `H` through, and move no solution. Rows that are entries of `x` only add to the
diagonal of `H`.
"""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from jaxprox._jax import control
from jaxprox._jax.host import on_host
from jaxprox.base import tree
from jaxprox.base.struct import Struct
from jaxprox.core.operator import rounding
from jaxprox.linalg import entries, ldl
from jaxprox.linalg.entries import Coordinates, Diagonal, Entries
from jaxprox.linalg.linear_maps import dot
from jaxprox.solvers._interior_point.hessian import HessianEntries
from jaxprox.solvers._interior_point.program import Program
from jaxprox.solvers._interior_point.rows import Rows

_RETRY = 16  # the factor on the margin, where rounding or `f` makes the matrix indefinite
_MOST_ROUNDING = 256  # in eps, of the diagonal. A larger shift is sized by `H` alone
_STABLE = 1e-8  # the least `ρ` and `δ` that an LDLᵀ without pivoting can bear in float64


class System(Struct):
    """The matrix of the general rows, and how to factorise it."""

    # `ρ` and `δ` are `eps` to these powers, relative to the curvature that they meet.
    primal_power: ClassVar[float]
    dual_power: ClassVar[float]
    iterative: ClassVar[bool] = False  # `solve` is inexact, as it stops at a tolerance

    def factorise(self, model: Program, weights: Array) -> Any:
        """A function of `(shift, margin)`, which gives a factor and whether it is definite.

        `shift` is added to the diagonal of `H`. `margin` is relative, and is for rounding.
        """
        raise NotImplementedError

    def solve(self, model: Program, factor: Any, W: Array, b: Array, c: Array) -> Any:
        """`dx` and `dy`."""
        raise NotImplementedError


class ByUnknowns(System):
    """Cholesky's factor of `H + ρ + AᵀWA`."""

    transposed: Array  # `Aᵀ`, stored so: the product is then twice as fast on CPU

    # Rounding in `AᵀWA` acts as a `ρ` of `eps/δ`.
    primal_power, dual_power = 0.75, 0.5

    def factorise(self, model: Program, weights: Array) -> Any:
        matrix = model.H.Q.values + dot(self.transposed * weights[None], model.rows.A.values)
        size = jnp.abs(entries.Full(matrix).diagonal())
        return lambda shift, margin: _cholesky(matrix, shift + margin * size)

    def solve(self, model: Program, factor: Any, W: Array, b: Array, c: Array) -> Any:
        dx = cho_solve((factor, True), b - model.rows.A.adjoint(c))
        return dx, W * model.rows.A.times(dx) + c


class ByRows(System):
    """For a diagonal `H` and few rows: Cholesky's factor of `A(H + ρ)⁻¹Aᵀ + W⁻¹`."""

    primal_power, dual_power = 0.5, 0.75

    def factorise(self, model: Program, weights: Array) -> Any:
        A, diagonal = model.rows.A.values, model.H.diagonal()

        def factorise_shifted(shift: Array, margin: Array) -> Any:
            inverse = 1 / (diagonal + shift)
            matrix = dot(A * inverse[None], A.T)
            factor, definite = _cholesky(matrix, _inverse(weights) + margin * jnp.diagonal(matrix))
            return (inverse, factor), definite & jnp.all(inverse >= 0)

        return factorise_shifted

    def solve(self, model: Program, factor: Any, W: Array, b: Array, c: Array) -> Any:
        (inverse, lower), A = factor, model.rows.A
        dy = cho_solve((lower, True), A.times(inverse * b) + c * _inverse(W))
        return inverse * (b - A.adjoint(dy)), dy


class SparseKkt(System):
    """The factor of `[[Q + ρ, Bᵀ, Aᵀ], [B, −I, 0], [A, 0, −W⁻¹]]`, which stays on the host."""

    matrix: Coordinates  # its first columns, without `ρ`

    primal_power, dual_power = 0.75, 0.75
    iterative = True

    def factorise(self, model: Program, weights: Array) -> Any:
        weight, ones = model.sizes.weight, self._of_regression(model) + 1
        inverse_weights = _inverse(weights)
        least_inverse_weight = _STABLE / (model.rows.general(model.row_curvature) + weight)

        def factorise_shifted(shift: Array, margin: Array) -> Any:
            shift += margin * model.curvature
            diagonal = jnp.concatenate([shift, -ones, -inverse_weights])
            stable_shift = jnp.maximum(shift, _STABLE * weight - model.curvature)
            stable = jnp.concatenate(
                [stable_shift, -ones, -jnp.maximum(inverse_weights, least_inverse_weight)]
            )
            units = lax.rsqrt(
                jnp.concatenate([0 * shift + weight, ones, inverse_weights + 1 / weight])
            )
            size = jnp.int32(len(shift))
            is_definite = on_host(ldl.is_definite, jnp.array(True), *self._arrays, stable, size)
            return (diagonal, stable, units), is_definite

        return factorise_shifted

    def solve(self, model: Program, factor: Any, W: Array, b: Array, c: Array) -> Any:
        rhs = jnp.concatenate([b, self._of_regression(model), -c * _inverse(W)])
        solution = on_host(ldl.solve, rhs, *self._arrays, *factor, rhs)
        return solution[: len(b)], solution[len(rhs) - len(c) :]

    @property
    def _arrays(self) -> tuple[Array, Array, Array]:
        return self.matrix.rows, self.matrix.columns, self.matrix.values

    def _of_regression(self, model: Program) -> Array:
        """Zeros for the rows of `B`."""
        return jnp.zeros(0 if model.H.B is None else model.H.B.shape[0], model.H.dtype)


def system_of(A: Entries, H: HessianEntries) -> System:
    """The one that suits how the matrices are stored."""
    if not isinstance(A, Coordinates):
        return ByRows() if isinstance(H.Q, Diagonal) else ByUnknowns(A.values.T)
    blocks: list[Any] = [block for block in (H.Q, H.B, A) if block is not None]
    return SparseKkt(entries.stacked(blocks, A.shape[1], H.dtype))


def program_of(rows: Rows, H: HessianEntries, q: Array, sizes: Any) -> Program:
    curvature = jnp.abs(H.diagonal())
    compliance = rows.squared().apply(_inverse(curvature))
    return Program(
        rows=rows,
        H=H,
        q=q,
        curvature=curvature,
        row_curvature=jnp.where(compliance > 0, 1 / compliance, 0),
        system=system_of(rows.A, H),
        sizes=sizes,
    )


def dual_regularisation(model: Program) -> Array:
    """`δ` for each row. A weight on the diagonal rounds nothing else away, so it may be larger."""
    eps = tree.eps(model.q)
    fraction = jnp.where(model.rows.is_entry, eps**1.5, eps**model.system.dual_power)
    return fraction.astype(model.q.dtype) / (model.row_curvature + model.sizes.weight)


class Factor(NamedTuple):
    weights: Array  # `W`
    data: Any  # for `System.solve`
    damping: Array  # what a non-convex `f` needs on the diagonal, relative to its curvature; or 0


def factorise(model: Program, weights: Array, last_damping: Any = 0.0) -> Factor:
    """With the diagonal raised until the matrix is definite, as Wächter and Biegler (2006) do.

    The relative shift, `margin`, starts at eps. If it ends far above that, `f` is not convex.
    """
    rows, eps, weight = model.rows, tree.eps(weights), model.sizes.weight
    shift = sum(rows.on_entries(weights), eps**model.system.primal_power * weight + 0 * model.q)
    factorise_shifted = model.system.factorise(model, rows.general(weights))

    def attempt(last: _Attempt) -> _Attempt:
        margin = last.next_margin
        inertia_shift = (margin - eps) * (model.curvature + weight)
        data, is_definite = factorise_shifted(
            shift + inertia_shift, jnp.minimum(margin, _MOST_ROUNDING * eps)
        )
        # The nearer the damping is to the least that will do, the sooner the steps leave a saddle.
        following = jnp.where(
            last_damping > 0, jnp.maximum(last_damping / 4, 2 * margin), _RETRY * margin
        )
        return _Attempt(data=data, is_definite=is_definite, margin=margin, next_margin=following)

    first = jnp.asarray(eps, weights.dtype)
    blank = tree.zeros_like(jax.eval_shape(factorise_shifted, shift, first)[0])
    start = _Attempt(data=blank, is_definite=jnp.array(False), margin=first, next_margin=first)
    end = control.while_loop(lambda a: ~a.is_definite & (a.margin < 1 / eps), attempt, start)
    is_convex = end.margin <= rounding(weights)
    return Factor(weights=weights, data=end.data, damping=jnp.where(is_convex, 0, end.margin))


class _Attempt(NamedTuple):
    data: Any
    is_definite: Array
    margin: Array
    next_margin: Array


def solve(model: Program, factor: Factor, b: Array, c: Array) -> tuple[Array, Array]:
    """`dx` and `dy`."""
    rows, W = model.rows, factor.weights
    b = b - sum(rows.on_entries(c))
    dx, general = model.system.solve(model, factor.data, rows.general(W), b, rows.general(c))
    dy = rows.join(general, dx)
    return dx, jnp.where(rows.is_entry, W * dy + c, dy)


def _cholesky(matrix: Array, diagonal: Array) -> tuple[Array, Array]:
    """The factor of their sum, and whether it is definite."""
    raised = matrix + jnp.eye(len(matrix), dtype=matrix.dtype) * diagonal[None]
    # The transpose is the layout that LAPACK takes.
    factor = lax.linalg.cholesky(raised.T, symmetrize_input=False)
    return factor, ~jnp.isnan(jnp.sum(factor[-1:, -1:]))


def _inverse(v: Array) -> Array:
    return 1 / jnp.maximum(v, jnp.finfo(v.dtype).tiny ** 0.5)
