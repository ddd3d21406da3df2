"""The implicit rule's linear solve for a sparse regression, on the columns of the support alone."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from jaxprox.core import tree
from jaxprox.core.batch import across_batch
from jaxprox.core.closure import detached
from jaxprox.core.implicit import Linear, Shortcut
from jaxprox.core.linear import Matrix, dot
from jaxprox.core.loss import LinearLoss
from jaxprox.core.problem import Problem
from jaxprox.core.tree import Tree

_SIZES = (64, 128, 256, 384, 512, 768, 1024, 2048)  # shapes are static, so a few are compiled
_LEAST_DATA = 2**14  # below this, products with all the columns cost next to nothing
_MOST_SIZES = 5


def support_shortcut(problem: Problem, x: Tree, step: Array) -> tuple[Shortcut, Any] | None:
    """A direct solve and its data, for a structured loss with a separable penalty."""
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
        return loss.A, step * jax.jvp(loss._slope, (image,), (jnp.ones_like(image),))[1]

    return _solve, detached(data)


def _sizes(A: Matrix) -> list[int]:
    n, p = A.shape
    room = max(A.stored, 2**22)
    sizes = sorted({min(size, p) for size in _SIZES if size < 2 * max(n, 64)})
    sizes = [size for size in sizes if size * max(n, size) <= room]
    return (
        sizes if len(sizes) <= _MOST_SIZES else [sizes[0], *sizes[:0:-1][: _MOST_SIZES - 1][::-1]]
    )


def _solve(P: Linear, b: Array, data: Any) -> Array:
    """`(P − P² + PKP)⁻¹b` for a diagonal `P`; 0 if the support is too large."""
    slopes, sizes = P(jnp.ones_like(b)), _sizes(data[0])
    count = across_batch(jnp.max, jnp.sum(slopes != 0))
    (indices,) = jnp.nonzero(slopes, size=sizes[-1], fill_value=len(b))
    branches = [functools.partial(_solve_on, size) for size in sizes]
    branches.append(functools.partial(lambda b, *_: jnp.zeros_like(b)))
    return lax.switch(
        sum(jnp.int32(size < count) for size in sizes), branches, b, slopes, indices, *data
    )


def _solve_on(
    size: int, b: Array, slopes: Array, indices: Array, A: Matrix, weights: Array
) -> Array:
    indices = indices[:size]
    p, rhs = (v.at[indices].get(mode="fill", fill_value=0) for v in (slopes, b))
    rows = A.columns(indices).T * p[:, None]
    matrix = dot(rows * weights[None], rows.T).astype(b.dtype) + jnp.diag(p - p * p)
    # The margin lets duplicate columns through, and refinement takes its effect out again.
    diagonal = jnp.diag(matrix)
    margin = jnp.where(diagonal == 0, 1, tree.eps(b) ** 0.7 * diagonal)
    factor = jnp.linalg.cholesky(matrix + jnp.diag(margin)), True
    refine = lambda _, u: u + cho_solve(factor, rhs - dot(matrix, u))
    u = lax.fori_loop(0, 3, refine, jnp.zeros_like(rhs))
    return jnp.zeros_like(b).at[indices].set(u, mode="drop")
