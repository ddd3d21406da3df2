"""The solver for `solver=None`: the one place that selects it."""

import jax
from jax import Array

from jaxprox import solvers
from jaxprox._jax.batching import is_large_batch
from jaxprox.base import tree
from jaxprox.base.struct import Struct, static
from jaxprox.base.tree import Tree
from jaxprox.core.expansion import has_second_derivative
from jaxprox.core.loss import Loss
from jaxprox.core.operator import Operator, is_whole
from jaxprox.core.problem import Problem
from jaxprox.core.solver import Solver
from jaxprox.driver.recognition import LARGE_MATRIX, recognise
from jaxprox.driver.settings import Settings
from jaxprox.linalg.linear_maps import Dense
from jaxprox.losses._regression import LeastSquares
from jaxprox.losses._residuals import Residuals
from jaxprox.prox._l1 import L1
from jaxprox.prox._total_variation import is_uniform
from jaxprox.solvers import _interior_point
from jaxprox.solvers._admm_update import DENSE_LIMIT
from jaxprox.solvers._faces import has_faces
from jaxprox.solvers._proximal_newton import NEWTON_LIMIT
from jaxprox.solvers._subgradient import Subgradient
from jaxprox.solvers._working_set import WorkingSet, suits, working_set

_NEWTON_LIMIT_IN_A_BATCH = 16  # where each problem's inner loops wait for the slowest
_LBFGS_LIMIT = 2**16  # unknowns. Beyond, its memory costs more than the steps that it saves


class Outside(Struct):
    """What shows only outside the compiled solve."""

    large_batch: bool = static()  # there is a large `vmap` around it
    own_matrix: bool = static()  # whose problems each have their own matrix
    fills_in: bool = static()  # its sparse matrices have a factor that is too dense to afford


def seen_outside(problem: Problem, x: Tree, solver: Solver | None) -> Outside:
    return Outside(
        large_batch=is_large_batch((problem, x)),
        own_matrix=is_large_batch(getattr(problem.fun, "A", None)),
        fills_in=solver is None and _interior_point.fills_in(problem, x),
    )


def select(
    problem: Problem, x: Tree, outside: Outside, settings: Settings, *, on_mesh: bool
) -> tuple[Solver, Problem]:
    """A solver, judged from types and shapes alone, and the problem as it should see it."""
    g, size, unrolled = problem.prox, tree.size(x), settings.unrolled_steps is not None
    if g._curved:
        return solvers.augmented_lagrangian(), problem
    if _cannot_be_split(problem):
        return solvers.subgradient(), problem
    # `tol=0` and `stop="residual"` ask for cheap steps, which a sparse factorisation is not.
    may_be_sparse = not (settings.checks_once or outside.fills_in)
    if not unrolled and not on_mesh and _interior_point.suits(problem, x, may_be_sparse):
        return solvers.interior_point(), problem
    if g._convex and (not problem._smooth or not is_whole(g, x)):
        return solvers.admm() if size <= DENSE_LIMIT else solvers.primal_dual(), problem
    if unrolled or problem.fun is None:
        return solvers.fista(), problem
    if isinstance(problem.fun, Residuals) and g._convex:
        return solvers.levenberg_marquardt(), problem
    if not on_mesh and suits(problem, x):
        # On one small matrix a step of the whole batch is two products. The working set would
        # take the problems in turns.
        together = outside.large_batch and not outside.own_matrix and _has_small_matrix(problem)
        return solvers.fista() if together else working_set(), problem
    if not g._convex:  # its stationary points depend on the step, and a long one finds better ones
        return solvers.fista(), problem
    if not on_mesh and (loss := recognise(problem, x)):
        structured = problem._with(fun=loss, _args=(), _has_aux=False)
        if suits(structured._with(fun=LeastSquares(loss.A, loss.target, None)), x):
            return working_set(), structured
    few = size <= (_NEWTON_LIMIT_IN_A_BATCH if outside.large_batch else NEWTON_LIMIT)
    if few and settings.stop == "distance" and has_second_derivative(problem, x):
        return solvers.proximal_newton(), problem
    if size > _LBFGS_LIMIT and _has_one_l1_weight(g):
        return solvers.fista(), problem
    return solvers.lbfgs() if has_faces(problem, x) else solvers.fista(), problem


def suits_one_at_a_time(solver: Solver) -> bool:
    """Whether a `vmap` on a CPU is faster in turns, with one factorisation in the cache."""
    return isinstance(solver, _interior_point.InteriorPoint)


def with_path_state(solver: Solver, settings: Settings) -> Solver:
    """On a path, the working set can start from the products that its last solve ended with."""
    if not isinstance(solver, WorkingSet):
        return solver
    return solver.replace(last=settings.last, keeps_gram=settings.lone_path)


def with_kinks_hidden(solver: Solver, problem: Problem) -> Problem:
    """The driver moves the kinks of a loss into `g`. Where they cannot go, hide them from it."""
    if isinstance(solver, Subgradient) and _cannot_be_split(problem):
        return problem._with(fun=_Opaque(problem.fun))
    return problem


class _Opaque(Loss):
    loss: Loss

    def _value(self, x: Tree) -> Array:
        return self.loss._value(x)


def _cannot_be_split(problem: Problem) -> bool:
    """A loss with kinks and a non-convex `g` have no prox together."""
    return not (problem._smooth or problem.prox._convex)


def _has_one_l1_weight(g: Operator) -> bool:
    """That implies that the entries share a unit, which a bound or a small ridge does not."""
    is_l1 = lambda node: isinstance(node, L1)
    return is_uniform(g) and any(map(is_l1, jax.tree.leaves(g, is_leaf=is_l1)))


def _has_small_matrix(problem: Problem) -> bool:
    A = getattr(problem.fun, "A", None)
    return isinstance(A, Dense) and A.stored < LARGE_MATRIX
