"""The Hessian of `f` as a matrix, and how to get a sparse one without forming it densely."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.base import tree
from jaxprox.base.tree import Tree
from jaxprox.core.expansion import expand, value_and_grad
from jaxprox.core.loss import LinearLoss
from jaxprox.core.operator import Term
from jaxprox.core.problem import Problem
from jaxprox.linalg import entries
from jaxprox.linalg.entries import Coordinates, Entries
from jaxprox.linalg.linear_maps import LinearMap, Matrix
from jaxprox.losses._quadratic import Quadratic
from jaxprox.prox._linear import Linear
from jaxprox.solvers._interior_point.reader import pattern_of, reader_of
from jaxprox.solvers._interior_point.rows import first_entry
from jaxprox.solvers._interior_point.terms import smooth_value


class HessianEntries(NamedTuple):
    """`Q + BᵀB`. A sparse regression has a `B`, as the product would be far less sparse."""

    Q: Entries
    B: Coordinates | None = None

    def times(self, x: Array) -> Array:
        return self.Q.times(x) + (0 if self.B is None else self.B.adjoint(self.B.times(x)))

    def diagonal(self) -> Array:
        if self.B is None:
            return self.Q.diagonal()
        return self.Q.diagonal() + self.B.squared().adjoint(jnp.ones(self.B.shape[0], self.dtype))

    def scaled(self, columns: Array) -> "HessianEntries":
        B = self.B and self.B.with_values(self.B.values * self.B.of_column(columns))
        return HessianEntries(self.Q.scaled(columns, columns), B)

    def __abs__(self) -> "HessianEntries":
        return HessianEntries(abs(self.Q), self.B and abs(self.B))

    @property
    def dtype(self) -> Any:
        return self.Q.values.dtype


class _RowSum(NamedTuple):
    """`outer(Ax)`, where `outer` is a sum of convex functions of one row each."""

    outer: Callable[[Tree], Array]
    A: LinearMap

    def second_derivatives(self, x: Tree) -> Array:
        image = self.A(x)
        ones = jax.tree.map(jnp.ones_like, image)
        return tree.ravel(jax.jvp(jax.grad(self.outer), (image,), (ones,))[1])[0]


class SparseParts:
    """`f` and the smooth terms of `g`, sorted by what each adds to the Hessian."""

    def __init__(self, problem: Problem, smooth_terms: list[Term], like: Tree) -> None:
        self.problem, self.like, loss = problem, like, problem.fun
        sums = [
            _RowSum(lambda image, t=t: smooth_value(t.g, t.shift(image)), t.A)  # type: ignore[misc]
            for t in smooth_terms
            if not isinstance(t.g, Linear)
        ]
        self.Q, self.is_function = None, False
        if isinstance(loss, LinearLoss) and isinstance(loss.A, Matrix) and like.ndim == 1:
            sums.append(_RowSum(loss._outer, loss.A))
        elif isinstance(loss, Quadratic) and isinstance(loss.Q, Matrix) and like.ndim == 1:
            self.Q = reader_of(loss.Q, like)
        else:
            self.is_function = loss is not None
        self.on_entries = [s for s in sums if first_entry(s.A, like) is not None]
        self.on_rows = [s for s in sums if first_entry(s.A, like) is None]

    @functools.cached_property
    def _pattern(self) -> Any:
        """Of a function's Hessian, or `None` if that may be dense."""
        x, both = tree.ravel(self.like)[0], value_and_grad(self.problem, self.like)
        return pattern_of(lambda v: both(v)[1], (len(x), len(x)), x.dtype)

    @property
    def is_diagonal(self) -> bool:
        if self.Q is not None or self.on_rows:
            return False
        if not self.is_function:
            return True
        return self._pattern is not None and self._pattern.diagonal().sum() == self._pattern.nnz

    @property
    def num_entries(self) -> int:
        count = sum(reader_of(s.A, self.like).num_entries() for s in self.on_rows)
        if self.is_function:
            count += tree.size(self.like) ** 2 if self._pattern is None else self._pattern.nnz
        return count + (0 if self.Q is None else self.Q.num_entries())

    def at(self, x: Array) -> HessianEntries:
        point, n, parts = tree.ravel(self.like)[1](x), len(x), []
        if self.Q is not None:  # only its symmetric part counts
            Q = self.Q.sparse()
            parts += [(half := Q.with_values(Q.values / 2)), half.transposed()]
        if self.is_function:
            product = expand(self.problem, point).product
            parts.append(entries.from_products(product, product, self._pattern, x.dtype))
        for s in self.on_entries:
            values = s.second_derivatives(point)
            places = (first_entry(s.A, self.like) or 0) + jnp.arange(len(values), dtype=jnp.int32)
            parts.append(Coordinates(values, places, places, (n, n)))

        def root(s: _RowSum) -> Coordinates:
            A, weights = reader_of(s.A, self.like).sparse(), s.second_derivatives(point)
            return A.with_values(A.values * A.of_row(jnp.sqrt(jnp.maximum(weights, 0))))

        B = entries.stacked(list(map(root, self.on_rows)), n, x.dtype) if self.on_rows else None
        return HessianEntries(entries.total(parts, (n, n), x.dtype), B)
