"""A point in an intersection, by one projection after another."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxprox.base import tree
from jaxprox.base.tree import Tree
from jaxprox.core.candidate import Candidate
from jaxprox.core.problem import Problem
from jaxprox.core.result import Status
from jaxprox.core.solver import Solver, start_status, status_if
from jaxprox.core.splitting import Splitting, Units, split, units_by_term
from jaxprox.core.zero import Zero
from jaxprox.stopping.rays import proves_infeasible


class SweepState(NamedTuple):
    x: Tree
    units: Units
    floor: Array  # stands in for ‖x‖ near 0
    step_size: Array
    residual: Array
    status: Array


class AlternatingProjections(Solver):
    _unrolls = True

    def step(self, problem: Problem, state: SweepState) -> SweepState:
        units = state.units if problem._fixed else units_by_term(problem.prox, state.x)
        parts = split(problem.prox, state.x, units)
        one = state.step_size
        x, moves = state.x, []
        for term, scale in zip(parts.terms, parts.units.rows, strict=True):
            # For a set behind a map this is a gradient step on the squared distance to it.
            alone = Splitting(Zero(), [term], Units(None, [scale * len(parts.terms) ** 0.5]))
            moves.append(alone.dual_prox(alone.image(x), one))
            x = tree.sub(x, alone.adjoint(moves[-1], x))
        z = tree.cast(parts.direct._prox(x, one), x)

        moves, before, after = lax.stop_gradient(([*moves, tree.sub(z, x)], state.x, z))
        gap, progress = tree.norm(moves), tree.norm(tree.sub(after, before))
        residual = tree.ratio(gap, jnp.maximum(tree.norm(after), state.floor))
        finite = tree.all_finite(z)
        length = jnp.maximum(tree.norm(after), gap)
        apart = proves_infeasible((gap / length) ** 2, progress / length, tree.eps(z))
        status = status_if((~finite, Status.NON_FINITE), (apart, Status.INFEASIBLE))
        return state._replace(x=tree.where(finite, z, state.x), residual=residual, status=status)

    def init(self, problem: Problem, x0: Tree, previous: Any = None) -> SweepState:
        norm = lax.stop_gradient(tree.norm(x0))
        one, units = jnp.ones_like(norm), units_by_term(problem.prox, x0)
        return SweepState(
            x=x0,
            units=units,
            floor=tree.eps(x0) * norm,
            step_size=one,
            residual=one,
            status=start_status(x0),
        )

    def validate(self, problem: Problem, x: Tree) -> None:
        if problem.fun is not None:
            self._refuse("`fun`", "it finds a feasible point and minimises nothing", "admm")
        if not problem.prox._is_set:
            self._refuse(problem.prox._name, "it needs sets, and this has a penalty", "admm")

    def candidate(self, problem: Problem, state: SweepState) -> Candidate:
        return Candidate(x=state.x, step_size=state.step_size, own_measure=state.residual)


def alternating_projections() -> Solver:
    """`x ← C₁(Cₙ(… C₂(x)))` for `minimize(None, x0, prox=C1 + C2 + …)`.

    It finds some point of the intersection, not the nearest; for that, call the sum. Sets that do
    not meet give `INFEASIBLE`. Its derivatives need `diff="unroll"`.

    Examples:
        >>> sets = projections.l2_ball(1.0) + projections.box(2.0, 3.0)
        >>> solver = solvers.alternating_projections()
        >>> solve = jax.jit(lambda x: minimize(None, x, prox=sets, solver=solver))
        >>> Status(int(solve(jnp.zeros(2)).status)).name
        'INFEASIBLE'
    """
    return AlternatingProjections()
