"""Which problems the working set takes, and on which of those it wins."""

from typing import Any

import jax

from jaxprox.base import tree
from jaxprox.base.tree import Tree
from jaxprox.core.operator import Operator, is_whole
from jaxprox.core.problem import Problem
from jaxprox.linalg.linear_maps import Matrix
from jaxprox.losses._classification import Logistic, Softmax
from jaxprox.losses._regression import Huber, LeastSquares, Poisson
from jaxprox.projections._box import Box
from jaxprox.prox._elastic_net import SquaredL2
from jaxprox.prox._group_lasso import GroupLasso
from jaxprox.prox._l1 import L1
from jaxprox.prox._nonconvex import MCP, SCAD
from jaxprox.prox._stretched_groups import StretchedGroups

CONVEX_LOSSES = LeastSquares, Logistic, Softmax, Poisson, Huber


def obstacle(problem: Problem, x: Tree) -> tuple[str, str] | None:
    """What the solver cannot take and why, or `None`."""
    loss, g = problem.fun, problem.prox
    if not isinstance(loss, CONVEX_LOSSES) or getattr(loss, "centred", None) is not None:
        return "this `fun`", "it needs losses.least_squares, logistic, softmax, poisson or huber"
    if not isinstance(loss.A, Matrix):
        return "a function as `A`", "it needs the columns of a dense or sparse matrix"
    axes = 2 if isinstance(loss, Softmax) else 1
    if getattr(x, "ndim", None) != axes or 0 in loss.A.shape or tree.is_complex((x, loss)):
        return "this x", "it needs a real vector, and real data that is not empty"
    groups = g.groups if isinstance(g, StretchedGroups) else g
    grouped = isinstance(groups, GroupLasso) and groups.labels is not None and axes == 1
    if not grouped and not (g._separable and g._has_value and is_whole(g, x) and _has_slopes(g, x)):
        return g._name, "it needs a separable operator, or group_lasso with `groups`"
    return None


def suits(problem: Problem, x: Tree) -> bool:
    """Whether `solver=None` should choose the working set, judged from types and shapes."""
    # Which local minimum the other non-convex penalties reach depends on the step size.
    parts = _parts(problem.prox)
    tame = all(g._convex or isinstance(g, MCP | SCAD) for g in parts)
    sparse = any(isinstance(g, L1 | GroupLasso | StretchedGroups | MCP | SCAD | Box) for g in parts)
    if not (tame and sparse and obstacle(problem, x) is None):
        return False
    if jax.default_backend() != "cpu":  # where each coordinate step would launch its own kernels
        return False
    # On small data the first call counts most, and for a softmax L-BFGS compiles sooner.
    return len(x) >= 16 and (x.ndim == 1 or not problem.fun.A.is_small)


def has_closed_form(g: Operator) -> bool:
    """Whether `g` is made of the usual penalties, whose prox and slopes have closed forms."""
    return all(isinstance(part, L1 | SquaredL2 | Box | MCP | SCAD) for part in _parts(g))


def _has_slopes(g: Operator, x: Tree) -> bool:
    if has_closed_form(g):
        return True  # without tracing, which would take longer than a small solve
    try:
        jax.eval_shape(lambda g, x: g._subdifferential(x), g, x)
    except (TypeError, NotImplementedError):
        return False
    return True


def _parts(g: Any) -> list[Operator]:
    inner = getattr(g, "_inner", None)
    return [part for h in inner for part in _parts(h)] if inner else [g]
