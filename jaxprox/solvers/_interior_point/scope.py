"""Which problems the interior point method can take, and for which it is the default."""

import jax

from jaxprox.base import inputs, tree
from jaxprox.base.tree import Tree
from jaxprox.core.expansion import has_second_derivative
from jaxprox.core.loss import Loss
from jaxprox.core.operator import Term, is_whole
from jaxprox.core.problem import Problem
from jaxprox.linalg import fill
from jaxprox.linalg.sparse_maps import sparse_matrices_in
from jaxprox.losses._quadratic import Quadratic
from jaxprox.projections._affine import AffineSet
from jaxprox.projections._box import Intervals
from jaxprox.projections._hyperplane import Plane
from jaxprox.projections._polyhedron import Polyhedron
from jaxprox.prox._barriers import OnHalfLine
from jaxprox.solvers._interior_point.rows import block_of
from jaxprox.solvers._interior_point.statement import Layout, Statement
from jaxprox.solvers._interior_point.terms import is_kink, is_smooth, row_terms

_MOST_UNKNOWNS = 2048  # with a dense Hessian
_MOST_IN_ROWS = 2**22  # entries of dense rows
_MOST_PROJECTED = 512  # unknowns. Beyond, steps that project on a lone set are far cheaper
_MOST_BY_FUNCTIONS = 2**17  # unknowns. Beyond, maps that are functions ask for no matrix at all


def is_known(term: Term, x: Tree) -> bool:
    if isinstance(term.g, OnHalfLine):  # only bounds on `x` itself hold at every step
        return block_of(term, x).entry is not None
    return isinstance(term.g, Intervals) or is_kink(term.g) or is_smooth(term.g)


def suits(problem: Problem, x: Tree, may_be_sparse: bool = True) -> bool:
    """Whether `g` is polyhedral with no cheap prox, and the factorisations are affordable."""
    stated, n = problem._with_kinks_in_g(), tree.size(x)
    g = stated.prox
    if not g._convex or tree.is_complex((x, g)) or n == 0:
        return False
    if is_whole(g, x) and not _is_lone_system(problem, n):
        return False
    if not all(is_known(term, x) for term in row_terms(g, x)):
        return False

    statement = Statement(problem, x)
    m, is_dense_size = statement.shape[0], n <= _MOST_UNKNOWNS
    has_sparse_data = bool(sparse_matrices_in((problem.fun, g)))
    # The splitting methods do well on a penalty beside a curved `f`, and badly on a linear program.
    needs_it = g._constrains or stated.fun is None or has_sparse_data
    if not (is_dense_size or has_sparse_data or _has_small_factor(statement)):
        return False
    if statement.layout is Layout.SPARSE:
        fits = may_be_sparse or is_dense_size
        needs_it |= _has_small_factor(statement)
    else:
        fits = m * n <= _MOST_IN_ROWS and (is_dense_size or statement.layout is not Layout.DENSE)
    return needs_it and fits and has_second_derivative(stated, x)


def fills_in(problem: Problem, x: Tree) -> bool:
    """Whether the sparse matrices are known to make a factor that takes seconds at each step."""
    n, loss = tree.size(x), problem.fun
    if problem.prox._separable or n <= _MOST_UNKNOWNS:
        return False
    matrices = [A for A in sparse_matrices_in((loss, problem.prox)) if A.shape[1] <= n]
    if not matrices or inputs.is_traced([A.chunks[1:] for A in matrices]):
        return False
    hessian = loss.Q if isinstance(loss, Quadratic) else None
    return not fill.is_affordable([(A, A is hessian) for A in matrices], n)


def _is_lone_system(problem: Problem, n: int) -> bool:
    """Linear rows with a projection. That ties the entries to one step, whatever their units."""
    if isinstance(problem.prox, Polyhedron):
        return isinstance(problem.fun, Loss) or (problem.fun is not None and n <= _MOST_PROJECTED)
    is_equation = isinstance(problem.prox, AffineSet | Plane)
    return is_equation and problem.fun is not None and n <= _MOST_PROJECTED


def _has_small_factor(statement: Statement) -> bool:
    """Few rows have one, and so do differences of a signal, but not those of an image."""
    (m, n), is_signal = statement.shape, all(v.ndim <= 1 for v in jax.tree.leaves(statement.like))
    return n <= _MOST_BY_FUNCTIONS and (is_signal or m <= n / 8)
