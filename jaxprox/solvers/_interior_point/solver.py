"""The interior point method as a `Solver`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprox._jax.closure import detached
from jaxprox.base import inputs, limits, tree
from jaxprox.base.tree import Tree
from jaxprox.core.candidate import Candidate, Solution, Verdict
from jaxprox.core.problem import Problem
from jaxprox.core.solver import Solver
from jaxprox.solvers._interior_point.derivative import attach, attach_moving
from jaxprox.solvers._interior_point.finish import NEAR
from jaxprox.solvers._interior_point.scope import is_known
from jaxprox.solvers._interior_point.smoothing import central_point, nearer
from jaxprox.solvers._interior_point.state import InteriorState, fresh_state, resumed, with_data
from jaxprox.solvers._interior_point.statement import Statement
from jaxprox.solvers._interior_point.step import step
from jaxprox.solvers._interior_point.terms import row_terms


class InteriorPoint(Solver):
    smoothing: Array | None = None

    def init(self, problem: Problem, x0: Tree, previous: Any = None) -> InteriorState:
        fresh = detached(lambda: fresh_state(Statement(problem, x0), x0))
        fresh = fresh if self.smoothing is None else fresh._replace(central=fresh.point)
        return fresh if previous is None else resumed(fresh, previous)

    def step(self, problem: Problem, state: InteriorState) -> InteriorState:
        if problem._unrolled:
            self._refuse('diff="unroll"', "its steps have no useful derivative", "admm")

        def advance() -> InteriorState:
            stated = Statement(problem, state.x)
            # `central` stays out of the step, which may swap the state for a fresh one.
            last = state._replace(central=None)
            ahead = step(stated, last if problem._fixed else with_data(stated, last))
            if self.smoothing is None:
                return ahead
            return ahead._replace(central=nearer(ahead, state.central, self.smoothing))

        return detached(advance)

    def candidate(self, problem: Problem, state: InteriorState) -> Candidate:
        stated, (columns, scales), rows = (
            Statement(problem, state.x),
            state.units,
            state.model.rows,
        )
        finished = state.best.is_near
        y = jnp.where(finished, state.best.y, state.point.y)

        def implicit_rule(ok: Array, **options: Any) -> Solution:
            options["ok"] = ok & finished
            if self.smoothing is None:
                return attach(stated, state, y, options)
            return attach_moving(
                stated, state, y, *central_point(stated, state, self.smoothing, options)
            )

        # The barrier can push an entry of a non-convex `f` out to where its slope underflows.
        on_plateau = state.concave & (state.model.curvature < jnp.finfo(y.dtype).tiny ** 0.5)
        on_plateau &= abs(rows).adjoint(jnp.abs(y)) == 0
        return Candidate(
            x=state.x,
            step_size=state.step_size,
            splitting=stated.splitting(columns, rows.split(scales)),
            multipliers=stated.multipliers(state.x, rows.split(scales * y)),
            newton_step=jnp.where(
                finished & ~on_plateau, columns * state.best.newton_step, jnp.inf
            ),
            implicit_rule=implicit_rule,
        )

    def restart(self, problem: Problem, state: InteriorState, verdict: Verdict) -> InteriorState:
        """Go on along the central path, and let any later answer replace the refused one."""
        error = jnp.maximum(state.best.error, tree.eps(state.point.x) ** NEAR)
        return state._replace(best=state.best._replace(error=error), residual=error)

    def validate(self, problem: Problem, x: Tree) -> None:
        if tree.is_complex((x, problem.prox)):
            self._refuse("complex numbers", "it compares each row with its bounds", "admm")
        jax.eval_shape(lambda v: self._check_terms(problem, problem.prox._accept(v)), x)

    def _check_terms(self, problem: Problem, x: Tree) -> None:
        terms = row_terms(problem._with_kinks_in_g().prox, x)
        for term in terms:
            if not is_known(term, x):
                lack = "it is not made of linear constraints and straight lines"
                other = "admm" if term.g._convex else "fista"
                self._refuse(
                    term.g._name, lack, "augmented_lagrangian" if term.g._curved else other
                )
        size = 6 * Statement(problem, x).dense_entries * tree.real_dtype(x).itemsize
        limits.reserve(size, "The matrices of solvers.interior_point", "Use solvers.primal_dual()")


def interior_point(smoothing: Any = 0.0) -> Solver:
    """Mehrotra's primal-dual interior point method, for a smooth `f` and linear constraints.

    With slacks `s` for the rows `lower ≤ Ax ≤ upper` and their multipliers `z`, it takes Newton
    steps on

        ∇f(x) + Aᵀ(z₁ − z₀) = 0,    s = (Ax − lower, upper − Ax),    s·z = μ

    while `μ` falls to 0. It then solves on the active set, so bounds and zeros are exact. Each of
    its 5 to 100 steps factorises a matrix: a dense one, or for large sparse data a sparse one, on
    the host. Rows may be redundant, and the Hessian singular or 0. If `f` is not convex, the answer
    is a local minimum.

    `g` is any sum of `box`, `non_negative`, `linf_ball`, `polyhedron`, `affine_set`, `simplex`,
    planes, `l1`, `hinge`, `pinball`, `total_variation`, `squared_l2` and `linear`, each perhaps
    behind `compose` or in a `tree`; and of `neg_entropy`, `log_barrier` and `cubic` on `x` itself.

    Args:
        smoothing: if positive, `x` is still the solution, but its derivatives and those of the
            multipliers are of the point where `μ = smoothing`. They then reach the costs of an LP,
            and constraints that do not bind. It has the units of the objective.

    Examples:
        >>> cost = losses.quadratic(jnp.zeros((2, 2)), [-3.0, -2.0])
        >>> g = projections.polyhedron([[1, 1], [2, 1]], [4, 6]) + projections.non_negative()
        >>> print(minimize(cost, jnp.zeros(2), prox=g, solver=solvers.interior_point()).x.round(6))
        [2. 2.]
    """
    smoothing = inputs.non_negative(smoothing, "smoothing", scalar=True)
    if not inputs.is_traced(smoothing) and np.asarray(smoothing) == 0:
        return InteriorPoint()
    return InteriorPoint(inputs.positive(smoothing, "smoothing", scalar=True))
