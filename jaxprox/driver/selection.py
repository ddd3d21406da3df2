"""The solver for `solver=None`: the one place that selects it."""

from typing import Any

from jaxprox import solvers
from jaxprox._jax.batching import is_large_batch
from jaxprox.base import tree
from jaxprox.base.struct import Struct, static
from jaxprox.base.tree import Tree
from jaxprox.core.loss import LinearLoss
from jaxprox.core.operator import is_whole
from jaxprox.core.problem import Problem
from jaxprox.core.solver import Solver
from jaxprox.driver.recognition import LARGE_MATRIX, recognise
from jaxprox.linalg.design import Design
from jaxprox.linalg.linear_maps import Dense
from jaxprox.losses._regression import LeastSquares
from jaxprox.prox._elastic_net import SquaredL2
from jaxprox.solvers import _newton_model as newton_model
from jaxprox.solvers._admm_update import DENSE_LIMIT
from jaxprox.solvers._working_set import suits, working_set

_HESSIAN_WORK = 2**24  # the scores of a unit step in every unknown are held at once


class Batching(Struct):
    """What shows only outside the compiled solve."""

    shares_matrix: bool = static()  # the problems of a large `vmap` have one matrix


def batching(problem: Problem, x: Tree) -> Batching:
    own_matrix = is_large_batch(getattr(problem.fun, "A", None))
    return Batching(is_large_batch((problem, x)) and not own_matrix)


def select(problem: Problem, x: Tree, batch: Batching, plain: bool) -> tuple[Solver, Problem]:
    """A solver, judged from types and shapes alone, and the problem as it should see it.

    `plain` rules out the working set.
    """
    if problem.prox._convex and (not problem._smooth or not is_whole(problem.prox, x)):
        return solvers.admm() if tree.size(x) <= DENSE_LIMIT else solvers.primal_dual(), problem
    if not problem._smooth:
        return solvers.subgradient(), problem
    if _is_small_fit(problem, x):
        return solvers.proximal_newton(), problem
    if plain or (batch.shares_matrix and _has_small_matrix(problem)):
        # A step of the whole batch is then two products. The working set would take it in turns.
        return solvers.fista(), problem
    if suits(problem, x):
        return working_set(), problem
    if problem.prox._convex and (loss := recognise(problem, x)):
        structured = problem._with(fun=loss, _args=(), _has_aux=False)
        if suits(structured._with(fun=LeastSquares(loss.A, loss.target, None)), x):
            return working_set(), structured
    return solvers.fista(), problem


def _has_small_matrix(problem: Problem) -> bool:
    A = getattr(problem.fun, "A", None)
    return isinstance(A, Dense) and A.stored < LARGE_MATRIX


def _is_small_fit(problem: Problem, x: Any) -> bool:
    """Whether a model has few coefficients and no working set, so that Newton gets more digits."""
    loss = problem.fun
    if not (isinstance(loss, LinearLoss) and isinstance(loss.A, Design)):
        return False
    work = loss.A.shape[0] * x[0].size * x.size
    selects_columns = (
        x.ndim == 1 and problem.prox._separable and not isinstance(problem.prox, SquaredL2)
    )
    return x.size <= newton_model.DENSE_LIMIT and work <= _HESSIAN_WORK and not selects_columns
