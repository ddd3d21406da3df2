"""The solver for `solver=None`."""

from jaxprox import solvers
from jaxprox.core import tree
from jaxprox.core.batch import is_large_batch
from jaxprox.core.linear import Dense
from jaxprox.core.operator import is_whole
from jaxprox.core.problem import Problem
from jaxprox.core.solver import Solver
from jaxprox.core.tree import Tree
from jaxprox.driver.recognise import LARGE_MATRIX, recognise
from jaxprox.losses.regression import LeastSquares
from jaxprox.solvers.smooth_update import DENSE_LIMIT
from jaxprox.solvers.working import suits, working_set


def choose(problem: Problem, x: Tree, unrolled: bool) -> tuple[Solver, Problem]:
    """A solver, judged from types and shapes alone, and the problem as it should see it."""
    if problem.prox._convex and (not problem._smooth or not is_whole(problem.prox, x)):
        return solvers.admm() if tree.size(x) <= DENSE_LIMIT else solvers.primal_dual(), problem
    if not problem._smooth:
        return solvers.subgradient(), problem
    if not unrolled and suits(problem, x):
        return working_set(), problem
    if not unrolled and problem.prox._convex and (loss := recognise(problem, x)):
        structured = problem._with(fun=loss, _args=(), _has_aux=False)
        if suits(structured._with(fun=LeastSquares(loss.A, loss.target, None)), x):
            return working_set(), structured
    return solvers.fista(), problem


def is_batch_on_one_matrix(problem: Problem, x: Tree) -> bool:
    """Whether a large `vmap` shares one small matrix, so that a step of FISTA is two products.

    The working set would take the problems in turns. This only shows outside the `jit`.
    """
    A = getattr(problem.fun, "A", None)
    small = isinstance(A, Dense) and A.stored < LARGE_MATRIX and not is_large_batch(A)
    return small and is_large_batch((problem, x)) and suits(problem, x)
