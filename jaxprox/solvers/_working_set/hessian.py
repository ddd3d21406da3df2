"""The Hessian of a regression loss: its products, and its Gram matrix on a few columns."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox._jax import control
from jaxprox._jax.batching import across_batch, sequential_map
from jaxprox.linalg.linear_maps import Dense, Matrix, dot
from jaxprox.solvers._working_set import sparse_columns
from jaxprox.solvers._working_set.blocks import pick, spread
from jaxprox.solvers._working_set.classes import ByClass
from jaxprox.solvers._working_set.columns import positions
from jaxprox.solvers._working_set.model import Restricted

_FEW = 16  # to gather one column in so many costs about one pass over a dense matrix


class Hessian(NamedTuple):
    """`AᵀCA`, where `C` has the diagonal `curvature`.

    In a softmax the classes of a row compete, so that `C` is `−uₖuₗ` off its diagonal.
    """

    A: Any
    curvature: Array
    u: Array | None = None

    def of_rows(self, z: Array) -> Array:
        """`Cz`"""
        if self.u is None:
            return self.curvature * z
        return self.curvature * z - self.u * others(self.u * z)

    def product(self, v: Array) -> Array:
        return self.A.adjoint(self.of_rows(self.A(v)), v)

    def on(self, indices: Array) -> "Hessian":
        A: Matrix = self.A
        part = A.part(indices) if isinstance(A, ByClass) else Dense(A.columns(indices))
        return self._replace(A=part)

    def columns(self, indices: Array) -> Array:
        """Those columns of the data, as rows."""
        if self.u is None:
            return self.A.columns(indices).T
        return self.A.matrix.columns(indices // self.A.count).T

    def between(self, rows: Array, indices: Array) -> Callable[[Array, Array], Array]:
        """For some `columns` and their indices: the block of the matrix with any others."""
        if self.u is None:
            weighted = rows * self.curvature[None]
            return lambda other, _: dot(weighted, other.T)
        u, classes = self.u.T, indices % self.A.count
        weighted, pulled = rows * self.curvature.T[classes], rows * u[classes]

        def block(other: Array, others: Array) -> Array:
            theirs = others % self.A.count
            across = dot(pulled, (other * u[theirs]).T)
            return jnp.where(classes[:, None] == theirs[None], dot(weighted, other.T), -across)

        return block

    def among(self, chosen: Array, hard: Array, kept: Any) -> Callable[[Array], Array]:
        """The product, where only the `chosen` entries matter."""
        A, p = self.A, len(chosen)
        if A.gram is not None or kept is not None:
            # A Gram matrix's rounding hides the flattest directions, which a `hard` problem has.
            exact, quick = hard, lambda v: dot(A.gram, v)
            if kept is not None:
                (indices, count), H = kept.members, kept.as_gram()
                indices = jnp.where(jnp.arange(len(indices)) < count, indices, p)
                exact |= jnp.sum(pick(chosen, indices, False)) < jnp.sum(chosen)
                quick = _through(H, indices, chosen)
            exact = across_batch(jnp.any, exact)
            return lambda v: control.cond(exact, self.product, quick, v)
        if sparse_columns.suits(A):
            members = positions(chosen, p)
            H = sequential_map(lambda a: sparse_columns.restricted(*a))(
                (A, self.curvature, members)
            )
            return _through(H, members.indices, chosen)
        n, size = A.shape[0], min(getattr(A, "matrix", A).shape[1] // _FEW, A.shape[0])
        if A.is_small or A.stored < n * (p - getattr(A, "count", 1)) or size < _FEW:
            return self.product
        indices, count = positions(chosen, size)
        few, part = across_batch(jnp.all, count <= size), self.on(indices)
        on_few = lambda v: spread(part.product(pick(v, indices, 0)), indices, p)
        return lambda v: control.cond(few, on_few, self.product, v)


def _through(H: Restricted, indices: Array, chosen: Array) -> Callable[[Array], Array]:
    product = lambda arguments: Restricted.product(*arguments)
    own = lambda v: (H, pick(v, indices, 0), pick(chosen, indices, False))
    return lambda v: spread(sequential_map(product)(own(v)), indices, len(chosen))


def others(values: Array) -> Array:
    """For each class, the sum over the others. A difference would lose it beside a sure class."""
    return dot(values, 1 - jnp.eye(values.shape[1], dtype=values.dtype))
