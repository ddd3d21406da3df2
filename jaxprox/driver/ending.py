"""After the loop: fall back on a better start, name the cause of a NaN, and test feasibility."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.base import tree
from jaxprox.base.function import functions_in
from jaxprox.base.tree import Tree
from jaxprox.core.loss import Point
from jaxprox.core.operator import Term
from jaxprox.core.problem import Problem
from jaxprox.core.result import Status
from jaxprox.core.solver import Solver
from jaxprox.core.splitting import Splitting
from jaxprox.driver.history import is_feasible
from jaxprox.driver.run import Run
from jaxprox.driver.settings import Settings
from jaxprox.solvers._faces import into_domain


def conclude(
    solver: Solver, problem: Problem, x0: Tree, first: Any, done: Run, settings: Settings
) -> Run:
    """`done`, with its final point, status and `feasible`. It began with the state `first`."""
    start, g = solver.candidate(problem, first), problem.prox
    tol = jnp.asarray(settings.tol, done.outcome.error.dtype)
    # A resumed solve must advance, and an unrolled derivative follows the steps to their end.
    wants_last_step = settings.state is not None or settings.unrolled_steps is not None
    if start.evaluation is not None and not (wants_last_step or settings.checks_once):
        done = _no_worse_than(problem, first, start.evaluation, done, tol)
    status = _with_cause_of_nan(problem, x0, start.splitting, done.outcome.status, tol)
    feasible: Any = done.outcome.feasible
    if feasible is None:
        x = solver.candidate(problem, done.steps.state).x
        # A user's own operator, anywhere in `g`, may be a constraint too.
        feasible = is_feasible(problem, x, tol) if g._constrains or functions_in(g) else True
    feasible = (feasible | (status == int(Status.CONVERGED))) & (status != int(Status.INFEASIBLE))
    return done._replace(outcome=done.outcome._replace(status=status, feasible=feasible))


def _no_worse_than(problem: Problem, first: Any, start: Point, done: Run, tol: Array) -> Run:
    """Go back to a feasible start if the steps ran out above it. Unchecked, its error is 1."""
    state, outcome = done.steps.state, done.outcome
    worse = outcome.value + problem._g(state.x) > start.value + problem._g(start.x)
    # A start just outside a bound can look better than any point within it.
    inside = tree.every(jax.tree.map(jnp.equal, into_domain(problem, start.x), start.x))
    worse &= (outcome.status == int(Status.MAX_STEPS)) & inside
    worse &= is_feasible(problem, start.x, tol) if functions_in(problem.prox) else True
    worse &= problem.prox._has_value & (tol > 0)
    grad = outcome.grad
    if grad is not None:
        slope = problem._evaluate(start.x).grad if start.grad is None else start.grad
        grad = tree.ravel_real(tree.cast(slope, start.x))[0]
    at_start = outcome._replace(value=start.value, grad=grad, error=jnp.ones_like(tol))
    state, outcome = tree.where(worse, (first, at_start), (state, outcome))
    return done._replace(steps=done.steps._replace(state=state), outcome=outcome)


def _with_cause_of_nan(
    problem: Problem, x0: Tree, parts: Splitting | None, status: Array, tol: Array
) -> Array:
    """NaN in a parameter is `NON_FINITE`. A NaN projection from sound input shows an empty set."""
    g = problem.prox
    sound = tree.every(jax.tree.map(lambda v: v == v, (g, tol)))
    if g._constrains:
        terms = g._terms(x0) if parts is None else [Term(parts.direct), *parts.terms]
        zero = jnp.zeros_like(tol)
        nearest = [t.g._prox(t.A(x0), zero) for t in terms if t.g._constrains]
        empty = tree.all_finite(x0) & ~tree.all_finite(nearest)
        status = jnp.where(
            empty & (status == int(Status.NON_FINITE)), int(Status.INFEASIBLE), status
        )
    return jnp.where(sound, status, int(Status.NON_FINITE))
