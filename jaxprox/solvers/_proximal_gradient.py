"""The proximal and projected gradient methods."""

from typing import Any

import jax.numpy as jnp

from jaxprox.base import tree
from jaxprox.base.tree import Tree
from jaxprox.core.custom import Custom
from jaxprox.core.problem import Problem
from jaxprox.core.solver import Solver
from jaxprox.core.zero import Zero
from jaxprox.solvers._forward_backward import Descent, DescentState, as_descent_rule, begin, descend
from jaxprox.steps._exact import Exact
from jaxprox.steps._polyak import Polyak


class ProximalGradient(Descent):
    def step(self, problem: Problem, state: DescentState) -> DescentState:
        here = problem._current(state.point)
        return DescentState(*descend(problem, self.rule, here, state.progress))

    def validate(self, problem: Problem, x: Tree) -> None:
        super().validate(problem, x)
        if isinstance(self.rule, Exact | Polyak) and not isinstance(problem.prox, Zero):
            lack = f"{self.rule._name} needs a straight line to search, which a prox bends"
            self._refuse(problem.prox._name, lack, "subgradient")


class ProjectedGradient(ProximalGradient):
    def init(self, problem: Problem, x0: Tree, previous: Any = None) -> DescentState:
        step = jnp.ones((), tree.real_dtype(x0))
        return DescentState(*begin(problem, self.rule, problem._prox(x0, step), previous))

    def validate(self, problem: Problem, x: Tree) -> None:
        super().validate(problem, x)
        g = problem.prox
        if not g._is_set and not isinstance(g, Zero | Custom):
            self._refuse(g._name, "it is a penalty and not a set", "proximal_gradient")


def proximal_gradient(step_size: Any = None) -> Solver:
    """`x ← g(x − γ∇f(x), γ)`, also known as ISTA. With backtracking, `f + g` falls at each step.

    Args:
        step_size: a number below `2/L`, an optax schedule or a rule from `steps`; backtracking by
            default.

    Examples:
        >>> f = lambda x: jnp.sum((x - jnp.array([3.0, -0.5])) ** 2) / 2
        >>> result = minimize(f, [0, 0], prox=prox.l1(1.0), solver=solvers.proximal_gradient())
        >>> print(result.x.round(6))
        [2. 0.]
    """
    return ProximalGradient(as_descent_rule(step_size))


def projected_gradient(step_size: Any = None) -> Solver:
    """`x ← C(x − γ∇f(x))` for a set `C`. It projects `x0` first, so `f` only sees feasible points.

    Args:
        step_size: as for `proximal_gradient`.

    Examples:
        >>> C, solver = projections.box(0.0, 1.0), solvers.projected_gradient()
        >>> print(minimize(lambda x: (x - 3) ** 2, 0.5, prox=C, solver=solver).x)
        1.0
    """
    return ProjectedGradient(as_descent_rule(step_size))
