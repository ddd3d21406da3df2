"""The implicit rule's linear solve for a sparse regression, on the columns of the support alone."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import cho_solve

from jaxprox._jax import control
from jaxprox._jax.batching import across_batch, sequential_map
from jaxprox._jax.closure import detached
from jaxprox.base import tree
from jaxprox.base.tree import Tree
from jaxprox.core.implicit import Linear, Shortcut
from jaxprox.core.loss import LinearLoss
from jaxprox.core.problem import Problem
from jaxprox.linalg.krylov import cg
from jaxprox.linalg.linear_maps import Matrix, dot
from jaxprox.solvers._working_set import sparse_columns
from jaxprox.solvers._working_set.blocks import pick, spread
from jaxprox.solvers._working_set.columns import positions

_SIZES = (64, 160, 288, 512, 896, 1536)  # shapes are static, so a few are compiled
_LEAST_DATA = 2**14  # below this, products with all the columns cost next to nothing
_LARGEST_CG = 288  # up to here, LAPACK's threads cost more than conjugate gradients do


def support_shortcut(problem: Problem, x: Tree, root: Tree) -> tuple[Shortcut, Any] | None:
    """A direct solve and its data, for a structured loss and a separable penalty, in `x/root`."""
    loss = problem.fun
    if not (
        isinstance(loss, LinearLoss) and isinstance(loss.A, Matrix) and problem.prox._separable
    ):
        return None
    if (
        x.ndim != 1
        or tree.is_complex((x, loss))
        or loss.A.stored < _LEAST_DATA
        or not _sizes(loss.A)
    ):
        return None

    def data() -> Any:
        image = loss.A(x)
        return loss.A, jax.jvp(loss._slope, (image,), (jnp.ones_like(image),))[1], root

    return _solve, detached(data)


def _sizes(A: Matrix) -> list[int]:
    n, p = A.shape
    room = max(A.stored, 2**22)
    # No size is over 2.5 times the last, so one of these holds a lasso's `n` columns.
    sizes = sorted({min(size, p) for size in _SIZES if size <= 2.5 * n or size == _SIZES[0]})
    return [size for size in sizes if size * max(n, size) <= room]


def _solve(P: Linear, b: Array, data: Any) -> Array:
    """`(P − P² + PKP)⁻¹b` for a diagonal `P`; 0 if the support is too large."""
    slopes, sizes = P(jnp.ones_like(b)), _sizes(data[0])
    if sparse_columns.suits(data[0]):
        return sequential_map(lambda a: _by_entries(*a))((b, slopes, *data))
    count = across_batch(jnp.max, jnp.sum(slopes != 0))
    (indices,) = jnp.nonzero(slopes, size=sizes[-1], fill_value=len(b))
    branches = [functools.partial(_solve_on, size) for size in sizes]
    branches.append(functools.partial(lambda b, *_: jnp.zeros_like(b)))
    return control.switch(
        sum(jnp.int32(size < count) for size in sizes), branches, b, slopes, indices, *data
    )


def _by_entries(b: Array, slopes: Array, A: Matrix, weights: Array, root: Array) -> Array:
    members = positions(slopes != 0, len(b))
    p, rhs, root = (pick(v, members.indices, 0) for v in (slopes, b, root))
    H, unit = sparse_columns.restricted(A, weights.astype(b.dtype), members), p * root
    diagonal = unit**2 * H.diagonal + p - p * p
    u, _ = cg(
        lambda v: unit * H.product(unit * v, p != 0) + (p - p * p) * v,
        rhs,
        tree.eps(b) ** 0.9,
        6 * members.used,
        jnp.where(diagonal > 0, diagonal, 1),
    )
    return spread(u, members.indices, len(b))


def _solve_on(
    size: int, b: Array, slopes: Array, indices: Array, A: Matrix, weights: Array, root: Array
) -> Array:
    indices = indices[:size]
    p, rhs = (v.at[indices].get(mode="fill", fill_value=0) for v in (slopes, b))
    rows = A.columns(indices).T * root.at[indices].get(mode="clip")[:, None]
    gram = dot(rows * weights[None], rows.T).astype(b.dtype)
    matrix = p[:, None] * gram * p[None] + jnp.diag(p - p * p)
    diagonal = jnp.where(jnp.diag(matrix) > 0, jnp.diag(matrix), 1)
    if size <= _LARGEST_CG:
        u = cg(lambda v: dot(matrix, v), rhs, tree.eps(b) ** 0.9, 6 * size, diagonal)[0]
    else:
        # The margin lets duplicate columns through, and refinement takes its effect out again.
        factor = jnp.linalg.cholesky(matrix + jnp.diag(tree.eps(b) ** 0.7 * diagonal)), True
        refine = lambda _, u: u + cho_solve(factor, rhs - dot(matrix, u))
        u = control.fori_loop(0, 3, refine, jnp.zeros_like(rhs))
    return jnp.zeros_like(b).at[indices].set(u, mode="drop")
