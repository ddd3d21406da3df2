"""The solver for `solver=None`."""

from jaxprox import solvers
from jaxprox.core.problem import Problem
from jaxprox.core.solver import Solver
from jaxprox.core.tree import Tree


def choose(problem: Problem, x: Tree, unrolled: bool) -> Solver:
    return solvers.fista()
