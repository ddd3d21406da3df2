"""A softmax regression, with its matrix of coefficients as one vector."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.base.struct import static
from jaxprox.core.problem import Problem
from jaxprox.linalg.linear_maps import Dense, Matrix, norms_by_class


class ByClass(Matrix):
    """`matrix @ x.reshape(−1, count)`. Its column `j·count + k` is column `j`, for class `k`."""

    matrix: Matrix
    count: int = static()
    classes: Array | None = None  # in a `part`, each column serves only its one class

    @property
    def shape(self) -> tuple[int, ...]:
        return self.matrix.shape[0], self.matrix.shape[1] * self._copies

    @property
    def dtype(self) -> Any:
        return self.matrix.dtype

    @property
    def stored(self) -> int:
        return self.matrix.stored * self._copies

    @property
    def spreads(self) -> Array | None:
        known = getattr(self.matrix, "spreads", None)
        return None if known is None else jnp.repeat(known, self.count)

    def __call__(self, x: Array) -> Array:
        return self.matrix(self._by_class(x))

    def adjoint(self, y: Array, like: Array) -> Array:
        slopes = self.matrix.adjoint(y, self._by_class(like))
        return slopes.ravel() if self.classes is None else jnp.sum(slopes, 1, where=self._own)

    def part(self, indices: Array) -> "ByClass":
        block = Dense(self.matrix.columns(indices // self.count))
        return ByClass(block, self.count, indices % self.count)

    def column_norms(self, weights: Array | None = None, center: Any = None) -> Array:
        if weights is None or weights.ndim == 1:
            return jnp.repeat(self.matrix.column_norms(weights), self.count)
        return norms_by_class(self.matrix, weights)

    @property
    def _copies(self) -> int:
        return self.count if self.classes is None else 1

    @property
    def _own(self) -> Array:
        return jax.nn.one_hot(self.classes, self.count, dtype=bool)

    def _by_class(self, x: Array) -> Array:
        if self.classes is None:
            return x.reshape(-1, self.count)
        return jnp.where(self._own, x[:, None], 0)


def on_vectors(problem: Problem, x: Array) -> Problem:
    """The problem for `x.ravel()`, where its penalty is separable."""
    if x.ndim == 1:
        return problem
    flat = lambda v: jnp.broadcast_to(v, x.shape).ravel() if jnp.size(v) > 1 else jnp.reshape(v, ())
    loss = problem.fun.replace(A=ByClass(problem.fun.A, x.shape[1]))
    return problem._with(fun=loss, prox=jax.tree.map(flat, problem.prox))
