"""Give a finished solve its implicit derivatives."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox._jax.closure import detached
from jaxprox.base import tree
from jaxprox.base.tree import Tree
from jaxprox.core import implicit
from jaxprox.core.expansion import by_entry
from jaxprox.core.problem import Problem
from jaxprox.core.result import Status
from jaxprox.core.solver import Solver
from jaxprox.driver.multipliers import from_gradient, from_splitting, from_summands
from jaxprox.driver.run import Run
from jaxprox.driver.support_solve import support_shortcut
from jaxprox.projections._accuracy import with_derivatives


def differentiate(
    solver: Solver, problem: Problem, done: Run, tol: Array, options: dict[str, Any]
) -> tuple[Tree, Array, Any]:
    """`x`, `f + g` there and the multipliers, as functions of the problem."""
    state, status, step = (
        done.steps.state,
        done.steps.status,
        jnp.min(done.prox_step, initial=jnp.inf),
    )
    x = state.x
    if not solver._implicit:
        message = (
            f"solvers.{solver._name} does not end at a fixed point of the problem alone, so it has "
            'no implicit derivative: pass diff="unroll".'
        )
        x = implicit.without_derivative(
            x, (problem, solver, problem._f(x), problem._prox(x, step)), message
        )
        return x, problem._f(x) + problem._g(x), None

    # A stall far from the solution, as at a kink of f, is not the work of rounding.
    close = (status == int(Status.STALLED)) & (done.steps.residual <= tree.eps(x) ** 0.5)
    ok = (
        (status == int(Status.CONVERGED)) | close | ((tol == 0) & (status == int(Status.MAX_STEPS)))
    )

    if problem.fun is None and problem.prox._is_set:  # any point of the set would do
        ok = jnp.array(False)

    stated = solver._restate(problem)
    if (own := solver._solution(problem, state, ok=ok, **options)) is not None:
        value = detached(lambda: done.value + stated._g(state.x))
        value = implicit.optimal_value(value, own.point, own.lagrangian, ok)
        return own.x, value, from_summands(problem.prox, stated.prox, own.x, own.multipliers)

    def grad(x: Tree) -> Tree:
        """The test's own, so that only a derivative evaluates it again."""
        formula = tree.cast(stated._evaluate(x).grad, x)
        if done.grad is None:
            return formula
        return with_derivatives(tree.ravel_real(x)[1](done.grad), formula)

    parts, y = solver._dual(problem, state) or (None, [])
    if parts is None or not y:
        x, value = _without_multipliers(stated, x, done, ok, options)
        if problem.prox._is_zero:
            return x, value, ()
        return x, value, from_gradient(problem.prox, stated.prox, x, grad(x))
    # In the solver's units, where the linear system is well scaled.
    steps = tree.ravel_real(x)[1](done.prox_step)
    step = tree.max_abs(parts.inward(parts.inward(steps))).astype(tol.dtype)
    smooth = parts.smooth(stated)
    pull = lambda v: tree.scale(step, smooth._evaluate(v).grad)
    u, w = parts.attach(parts.inward(x), tree.scale(step, y), step, pull, ok=ok, **options)
    x, y = parts.outward(u), tree.scale(1 / step, w)
    multipliers = from_splitting(problem.prox, stated.prox, parts, x, y, grad(x))
    if not problem.prox._has_value:  # the value is then f alone, which x does not minimise
        return x, problem._f(x) + problem._g(x), multipliers

    def lagrangian(point: Any) -> Array:
        u, v, w = point
        return smooth._f(u) + parts.envelope(v, tree.add(w, parts.image(u)), step)

    v = tree.sub(tree.sub(u, pull(u)), parts.adjoint(w, u))
    value = detached(lambda: done.value + stated._g(state.x))
    return x, implicit.optimal_value(value, (u, v, w), lagrangian, ok), multipliers


def _without_multipliers(
    problem: Problem, x: Tree, done: Run, ok: Array, options: dict[str, Any]
) -> tuple[Tree, Array]:
    """In the variables `u = x/√γ`, where each entry's prox step is 1 and its units are gone."""
    value = detached(lambda: done.value + problem._g(x))
    # A power of 2 changes no digit of x, and so keeps it on its kinks.
    flat = jnp.ldexp(jnp.ones_like(done.prox_step), jnp.frexp(done.prox_step)[1] // 2)
    root = jax.tree.map(jnp.real, tree.ravel_real(x)[1](flat))
    times = lambda a, b=root: jax.tree.map(jnp.multiply, a, b)
    over = lambda a: jax.tree.map(jnp.divide, a, root)
    step = times(root) if by_entry(problem, x) else jnp.min(flat, initial=jnp.inf) ** 2
    prox = lambda v: v if problem.prox._is_zero else problem._prox(v, step)
    field = lambda u: times(problem._evaluate(times(u)).grad)
    shortcut = support_shortcut(problem, x, root)
    u = implicit.fixed_point(
        over(x), field, lambda u: over(prox(times(u))), ok=ok, shortcut=shortcut, **options
    )
    x = times(u)
    if not problem.prox._has_value:  # the value is then f alone, which x does not minimise
        return x, problem._f(x) + problem._g(x)

    def lagrangian(point: Any) -> Array:
        """`f`, plus the Moreau envelope of `g`."""
        x, v = point
        z = prox(v)
        return problem._f(x) + problem._g(z) + tree.squared_norm(over(tree.sub(z, v))) / 2

    return x, implicit.optimal_value(value, (x, times(tree.sub(u, field(u)))), lagrangian, ok)
