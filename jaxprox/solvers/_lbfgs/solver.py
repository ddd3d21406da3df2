"""`lbfgs`, which takes one of its two forms by the kind of `g`."""

from typing import Any

from jaxprox.base import inputs
from jaxprox.base.struct import static
from jaxprox.base.tree import Tree
from jaxprox.core.candidate import Verdict
from jaxprox.core.problem import Problem
from jaxprox.core.solver import Solver
from jaxprox.solvers._faces import has_faces
from jaxprox.solvers._lbfgs import panoc, projected


class Lbfgs(Solver):
    memory: int = static()

    def init(self, problem: Problem, x0: Tree, previous: Any = None) -> Any:
        form = projected if has_faces(problem, x0) else panoc
        return form.init(problem, x0, self.memory, previous)

    def step(self, problem: Problem, state: Any) -> Any:
        if problem._unrolled:
            self._refuse('diff="unroll"', "its steps hold loops of their own", "fista")
        return (projected if has_faces(problem, state.x) else panoc).step(problem, state)

    def restart(self, problem: Problem, state: Any, verdict: Verdict) -> Any:
        if not has_faces(problem, state.x) or verdict.newton_point is None:
            return state
        return projected.restart(state, verdict.newton_point)


def lbfgs(memory: int = 10) -> Solver:
    """Limited-memory BFGS: `x⁺ = x − tB⁻¹∇f(x)`, where `B` fits the last few changes of gradient.

    With bounds, `l1` or `elastic_net`, it steps in the entries that are free, and stops each at
    its bound or at 0: the job of L-BFGS-B and of OWL-QN. It then also learns the units of each
    entry from its steps. With any other `g` it applies the same update to the prox-gradient map,
    as PANOC does. Derivatives are implicit only.

    Args:
        memory: the number of pairs to keep. It stores twice as many vectors.

    Examples:
        >>> rosenbrock = lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2
        >>> bounds, solver = projections.box(-2.0, [0.5, 2.0]), solvers.lbfgs()
        >>> print(minimize(rosenbrock, [-1.2, 1.0], prox=bounds, solver=solver).x.round(6))
        [0.5  0.25]
    """
    return Lbfgs(inputs.as_count(memory, "memory", 1))
