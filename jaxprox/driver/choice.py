"""The solver for `solver=None`."""

from jaxprox import solvers
from jaxprox.core import tree
from jaxprox.core.operator import is_whole
from jaxprox.core.problem import Problem
from jaxprox.core.solver import Solver
from jaxprox.core.tree import Tree
from jaxprox.solvers.smooth_update import DENSE_LIMIT


def choose(problem: Problem, x: Tree, unrolled: bool) -> Solver:
    """Judged from types and shapes alone, so that it can run while tracing."""
    if problem.prox._convex and (not problem._smooth or not is_whole(problem.prox, x)):
        return solvers.admm() if tree.size(x) <= DENSE_LIMIT else solvers.primal_dual()
    if not problem._smooth:
        return solvers.subgradient()
    return solvers.fista()
