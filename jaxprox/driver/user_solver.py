"""A user's own solver, whose state may have nothing but `x`."""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.base import inputs, tree
from jaxprox.base.function import as_function, hide_objects
from jaxprox.base.tree import Tree
from jaxprox.core.operator import is_factory
from jaxprox.core.problem import Problem
from jaxprox.core.result import RUNNING, Status
from jaxprox.core.solver import (
    Certificate,
    Solver,
    own_certificate,
    runs_away,
    same_layout,
    status_if,
)
from jaxprox.linalg import reductions
from jaxprox.steps._initial import first_step


class UserSolver(Solver):
    solver: Any
    call_init: Callable[..., Any]
    call_step: Callable[..., Any]

    def step(self, problem: Problem, state: Any) -> Any:
        following = self.call_step(self.solver, problem, state)
        if len({jax.tree.structure(following), jax.tree.structure(state)}) > 1:
            raise TypeError(
                "`solver.step` must return a state with the structure of the one it got."
            )
        return jax.tree.map(lambda a, b: jnp.asarray(a, b.dtype), following, state)

    def _init(self, problem: Problem, x0: Tree) -> Any:
        state = jax.tree.map(jnp.asarray, self.call_init(self.solver, problem, x0))
        if not same_layout(getattr(state, "x", None), x0):
            raise TypeError("`solver.init` must return a state whose `x` has the layout of `x0`.")
        return state

    def _check(self, problem: Problem, x: Tree) -> None:
        pass

    def _resume(self, problem: Problem, fresh: Any, old: Any) -> Any:
        return old

    def _certify(self, problem: Problem, state: Any) -> Certificate | None:
        if not hasattr(state, "residual"):
            return None
        seen = SimpleNamespace(
            x=state.x, residual=state.residual, step_size=self._prox_step(problem, state)
        )
        return own_certificate(seen, problem._f(state.x))

    def _metrics(self, problem: Problem, state: Any) -> tuple[Array, Array, Array]:
        x, point, step = state.x, problem._evaluate(state.x), self._prox_step(problem, state)
        own = getattr(state, "status", RUNNING)
        failed = (own >= int(Status.STALLED)) & (own <= max(Status))
        status = status_if(
            (runs_away(tree.squared_norm(x), point.value), Status.DIVERGED),
            (~tree.all_finite((x, point.value)), Status.NON_FINITE),
        )
        if hasattr(state, "residual"):
            residual = state.residual
        else:
            move = tree.sub(problem._prox(tree.add_scaled(x, -step, point.grad), step), x)
            residual = jnp.minimum(tree.ratio(*reductions.norms(move, x)), 1)
        return residual, step, jnp.where(failed, own, status).astype(jnp.int32)

    def _prox_step(self, problem: Problem, state: Any) -> Array:
        if hasattr(state, "step_size"):
            return state.step_size
        return first_step(problem, problem._evaluate(state.x))


def as_solver(solver: Any) -> Solver:
    if isinstance(solver, Solver):
        return solver
    if is_factory(solver) or isinstance(solver, type):
        raise TypeError(
            f"`solver` is {inputs.describe(solver)}: call it first, as in solvers.fista()."
        )
    if not (hasattr(solver, "init") and hasattr(solver, "step")):
        hint = " An optax optimizer goes to jaxprox.train." if hasattr(solver, "update") else ""
        raise TypeError(
            "`solver` must come from jaxprox.solvers, as in solvers.fista(), or have `init` and "
            f"`step`; got {inputs.describe(solver)}.{hint}"
        )
    calls = as_function(_call_init, "solver.init"), as_function(_call_step, "solver.step")
    return UserSolver(hide_objects(solver), *calls)


def _call_init(solver: Any, problem: Problem, x0: Tree) -> Any:
    return solver.init(_fit_for_jit(problem), x0)


def _call_step(solver: Any, problem: Problem, state: Any) -> Any:
    return solver.step(_fit_for_jit(problem), state)


def _fit_for_jit(problem: Problem) -> Problem:
    """The call has shown the objects in `args` along with the solver, so hide them again."""
    return problem._with(_args=hide_objects(problem._args))
