"""Give a finished solve its implicit derivatives."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxprox._jax.closure import detached
from jaxprox.base import tree
from jaxprox.base.tree import Tree
from jaxprox.core import implicit
from jaxprox.core.problem import Problem
from jaxprox.core.result import Status
from jaxprox.core.solver import Solver
from jaxprox.core.splitting import Splitting
from jaxprox.driver.run import Run
from jaxprox.driver.support_solve import support_shortcut


def differentiate(
    solver: Solver, problem: Problem, done: Run, tol: Array, options: dict[str, Any]
) -> tuple[Tree, Array]:
    """`x` and `f + g` there, as functions of the problem."""
    state, status, step = done.steps.state, done.steps.status, done.certificate.step
    x = state.x
    if not solver._implicit:
        message = (
            f"solvers.{solver._name} does not end at a fixed point of the problem alone, so it has "
            'no implicit derivative: pass diff="unroll".'
        )
        x = implicit.without_derivative(
            x, (problem, solver, problem._f(x), problem._prox(x, step)), message
        )
        return x, problem._f(x) + problem._g(x)

    # A stall far from the solution, as at a kink of f, is not the work of rounding.
    close = (status == int(Status.STALLED)) & (done.steps.residual <= tree.eps(x) ** 0.25)
    ok = (
        (status == int(Status.CONVERGED)) | close | ((tol == 0) & (status == int(Status.MAX_STEPS)))
    )

    if problem.fun is None and problem.prox._is_set:  # any point of the set would do
        ok = jnp.array(False)

    stated = solver._restate(problem)
    parts, y = solver._dual(problem, state) or (Splitting(stated.prox, [], []), [])
    pull = lambda v: tree.scale(step, stated._evaluate(v).grad)
    shortcut = None if y else support_shortcut(stated, x, step)
    x, w = parts.attach(x, tree.scale(step, y), step, pull, ok=ok, shortcut=shortcut, **options)
    if not problem.prox._has_value:  # the value is then f alone, which x does not minimise
        return x, problem._f(x) + problem._g(x)

    def lagrangian(point: Any) -> Array:
        x, v, w = point
        return stated._f(x) + parts.envelope(v, tree.add(w, parts.image(x)), step)

    v = tree.sub(tree.sub(x, pull(x)), parts.adjoint(w, x))
    value = detached(lambda: done.certificate.value + stated._g(state.x))
    return x, implicit.optimal_value(value, (x, v, w), lagrangian, ok)
