"""The problem as the interior point method sees it: a smooth part, and terms that make rows."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox.base import tree
from jaxprox.base.tree import Tree
from jaxprox.core.expansion import expand, has_second_derivative, value_and_grad
from jaxprox.core.loss import Loss
from jaxprox.core.operator import Term, is_whole
from jaxprox.core.problem import Problem
from jaxprox.core.splitting import Splitting, Units
from jaxprox.core.zero import Zero
from jaxprox.linalg.hessian import as_matrix
from jaxprox.linalg.linear_maps import Dense, image_like
from jaxprox.losses._quadratic import Quadratic
from jaxprox.projections._polyhedron import Polyhedron
from jaxprox.solvers._interior_point.rows import block_of
from jaxprox.solvers._interior_point.terms import is_known, is_smooth, row_terms

MOST_UNKNOWNS = 2048
MOST_ENTRIES = 2**22  # of the matrix of the rows


class Statement(NamedTuple):
    """In the user's units. `f` takes a flat `x`."""

    smooth: Problem  # `f`, with the smooth terms of `g`
    all_terms: list[Term]
    quadratic: bool
    like: Tree

    @property
    def terms(self) -> list[Term]:
        return [term for term in self.all_terms if not is_smooth(term.g)]

    def multipliers(self, x: Tree, by_block: list[Array]) -> list[Tree]:
        """Those of all the terms, from those of the rows."""
        parts = iter(by_block)

        def one(term: Term) -> Tree:
            if is_smooth(term.g):
                return term.g._subgradient(term.shift(term.A(x)))
            image, part = image_like(term.A, x), next(parts)
            return tree.ravel(image)[1](part) if part.size else image

        return list(map(one, self.all_terms))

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

    def expansion(self, x: Array) -> tuple[Array, Array]:
        """The Hessian and the gradient."""
        loss = self.smooth.fun
        if isinstance(loss, Quadratic) and isinstance(loss.Q, Dense) and self.like.ndim == 1:
            return loss.Q.array.astype(x.dtype), self.gradient(x)
        f = expand(self.smooth, tree.ravel(self.like)[1](x))
        return as_matrix(f.product, x), f.grad + 0 * f.value


def state_problem(problem: Problem, like: Tree) -> Statement:
    problem = problem._without_kinks()
    terms = row_terms(problem.prox, like)
    extra = [term for term in terms if is_smooth(term.g)]
    whole = lambda x: problem._f(x) + tree.total([t.g._value(t.shift(t.A(x))) for t in extra])
    return Statement(Problem(whole) if extra else problem, terms, problem._quadratic, like)


def dense_size(terms: list[Term], x: Tree) -> tuple[int, int]:
    """The shape of the matrix of the rows."""
    blocks = [block_of(term, x) for term in terms if not is_smooth(term.g)]
    return sum(block.size for block in blocks if block.entry is None), tree.size(x)


def suits(problem: Problem, x: Tree) -> bool:
    """Whether `g` has linear constraints with no cheap prox, and a dense solve is affordable."""
    g = problem.prox
    if not g._constrains or not g._convex or tree.is_complex((x, g)) or tree.size(x) == 0:
        return False
    terms = row_terms(problem._without_kinks().prox, x)
    if not all(is_known(term.g) for term in terms):
        return False
    rows, n = dense_size(terms, x)
    if n > MOST_UNKNOWNS or rows * n > MOST_ENTRIES:
        return False
    # A lone polyhedron has a projection, and so also takes an `f` that is not convex.
    lone = isinstance(problem.fun, Loss) and isinstance(g, Polyhedron)
    return (lone or not is_whole(g, x)) and has_second_derivative(problem._without_kinks(), x)
