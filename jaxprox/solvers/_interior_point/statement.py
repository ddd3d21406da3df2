"""The problem as the interior point method sees it: a smooth part, and terms that make rows."""

import enum
import functools

import jax.numpy as jnp
from jax import Array

from jaxprox.base import tree
from jaxprox.base.function import own_function
from jaxprox.base.tree import Tree
from jaxprox.core.expansion import expand, value_and_grad
from jaxprox.core.operator import Term
from jaxprox.core.problem import Problem
from jaxprox.core.splitting import Splitting, Units
from jaxprox.core.zero import Zero
from jaxprox.linalg import entries
from jaxprox.linalg.entries import Diagonal, Entries, Full
from jaxprox.linalg.hessian import as_matrix
from jaxprox.linalg.linear_maps import Dense, image_like
from jaxprox.losses._quadratic import Quadratic
from jaxprox.prox._barriers import OnHalfLine
from jaxprox.solvers._interior_point.hessian import HessianEntries, SparseParts
from jaxprox.solvers._interior_point.reader import Reader, reader_of
from jaxprox.solvers._interior_point.rows import Rows, as_rows, block_of
from jaxprox.solvers._interior_point.terms import is_smooth, row_terms, smooth_value

_QUICK = 2**26  # multiplications in a dense factorisation that takes about a millisecond
_SPARSE = 0.1  # of the entries, up to which a sparse factorisation is the quicker as a rule


class Layout(enum.Enum):
    """How the Hessian and the rows are stored."""

    DENSE = enum.auto()
    DIAGONAL_HESSIAN = enum.auto()  # with a few dense rows
    SPARSE = enum.auto()


class Statement:
    """In the user's units. `f` includes the smooth terms of `g`, and takes a flat `x`."""

    def __init__(self, problem: Problem, like: Tree) -> None:
        self.problem, self.like = problem._with_kinks_in_g(), like
        self.all_terms = row_terms(self.problem.prox, like)
        self.terms = [term for term in self.all_terms if not is_smooth(term.g)]
        self.smooth_terms = [term for term in self.all_terms if is_smooth(term.g)]
        self.smooth = Problem(own_function(self._f)) if self.smooth_terms else self.problem
        curved = any(isinstance(term.g, OnHalfLine) for term in self.smooth_terms)
        self.quadratic = self.problem._quadratic and not curved

    def _f(self, x: Tree) -> Array:
        values = [smooth_value(term.g, term.shift(term.A(x))) for term in self.smooth_terms]
        return self.problem._f(x) + tree.total(values)

    @functools.cached_property
    def maps(self) -> list[Reader]:
        """Of the general rows."""
        general = [term for term in self.terms if block_of(term, self.like).entry is None]
        return [reader_of(term.A, self.like) for term in general]

    @property
    def shape(self) -> tuple[int, int]:
        return sum(A.shape[0] for A in self.maps), tree.size(self.like)

    @functools.cached_property
    def hessian_parts(self) -> SparseParts:
        return SparseParts(self.problem, self.smooth_terms, self.like)

    @functools.cached_property
    def layout(self) -> Layout:
        """A small problem stays dense, as a program that calls the host cannot be stored."""
        m, n = self.shape
        if n * n * (n / 3 + m) <= _QUICK:
            return Layout.DENSE
        in_rows = sum(A.num_entries() for A in self.maps)
        suits_dense_rows = m * m * n <= _QUICK or in_rows > _SPARSE * m * n
        if m <= n / 2 and suits_dense_rows and self.hessian_parts.is_diagonal:
            return Layout.DIAGONAL_HESSIAN
        is_sparse = in_rows + self.hessian_parts.num_entries <= _SPARSE * (m + n) * n
        return Layout.SPARSE if is_sparse else Layout.DENSE

    @property
    def dense_entries(self) -> int:
        """How many the dense matrices have."""
        (m, n), layout = self.shape, self.layout
        return {Layout.DENSE: (m + n) * n, Layout.DIAGONAL_HESSIAN: m * n}.get(layout, 0)

    def rows(self) -> Rows:
        n, dtype = self.shape[1], tree.real_dtype(self.like)
        if self.layout is Layout.SPARSE:
            A: Entries = entries.stacked([A.sparse() for A in self.maps], n, dtype)
        else:
            A = Full(jnp.concatenate([jnp.zeros((0, n), dtype), *(A.dense() for A in self.maps)]))
        return as_rows(self.terms, A, self.like)

    def multipliers(self, x: Tree, by_block: list[Array]) -> list[Tree]:
        """Those of all the terms, from those of the rows."""
        parts, found = iter(by_block), list[Tree]()
        for term in self.all_terms:
            if not is_smooth(term.g):
                image, part = image_like(term.A, x), next(parts)
                found.append(tree.ravel(image)[1](part) if part.size else image)
                continue
            y = term.g._subgradient(term.shift(term.A(x)))
            if isinstance(term.g, OnHalfLine):  # the term before is its domain, and so part of it
                y, found[-1] = tree.add(y, found[-1]), tree.zeros_like(y)
            found.append(y)
        return found

    def splitting(self, columns: Array, by_block: list[Array]) -> Splitting:
        """All the terms, with those units for the columns and for the rows."""
        parts = iter(by_block)

        def units(term: Term) -> Tree:
            if is_smooth(term.g) or not (part := next(parts)).size:
                return jnp.ones((), columns.dtype)
            return tree.ravel(image_like(term.A, self.like))[1](part)

        rows = list(map(units, self.all_terms))
        return Splitting(Zero(), self.all_terms, Units(tree.ravel(self.like)[1](columns), rows))

    def value(self, x: Array) -> Array:
        return self.smooth._f(tree.ravel(self.like)[1](x))

    def gradient(self, x: Array) -> Array:
        value, grad = value_and_grad(self.smooth, self.like)(x)
        return grad + 0 * value  # its formula may go on past the edge of the domain

    def slopes(self, x: Array) -> Array:
        """The gradient's formula, which is infinite or NaN only for the entries at fault."""
        return value_and_grad(self.smooth, self.like)(x)[1]

    def expansion(self, x: Array) -> tuple[HessianEntries, Array]:
        """The Hessian and the gradient."""
        loss = self.smooth.fun
        if self.layout is Layout.SPARSE:
            return self.hessian_parts.at(x), self.gradient(x)
        if isinstance(loss, Quadratic) and isinstance(loss.Q, Dense) and self.like.ndim == 1:
            return HessianEntries(Full(loss.Q.array.astype(x.dtype))), self.gradient(x)
        f = expand(self.smooth, tree.ravel(self.like)[1](x))
        if self.layout is Layout.DIAGONAL_HESSIAN:
            return HessianEntries(Diagonal(f.product(jnp.ones_like(x)))), f.grad + 0 * f.value
        return HessianEntries(Full(as_matrix(f.product, x))), f.grad + 0 * f.value
