"""A user's own solver, whose state may have nothing but `x`."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.base import inputs, tree
from jaxprox.base.function import as_function, hide_objects
from jaxprox.base.struct import Struct, static
from jaxprox.base.tree import Tree
from jaxprox.core.candidate import Candidate, Verdict
from jaxprox.core.operator import is_factory
from jaxprox.core.problem import Problem
from jaxprox.core.result import RUNNING, Status
from jaxprox.core.solver import Solver, nears_overflow, same_layout, status_if
from jaxprox.core.unrolling import for_users_solver
from jaxprox.linalg import reductions
from jaxprox.steps._initial import first_step

# A method counts only with these arguments, so that a helper of the same name is left alone.
_OPTIONAL = {
    "validate": ["problem", "x"],
    "candidate": ["problem", "state"],
    "restart": ["problem", "state", "verdict"],
}


class UserState(NamedTuple):
    """The user's state, and the figures that it may lack."""

    own: Any
    step_size: Array
    residual: Array
    status: Array

    @property
    def x(self) -> Tree:
        return self.own.x


class UserSolver(Struct):
    """Has the five methods of a `Solver`, and fills in those that `solver` lacks."""

    solver: Any
    methods: dict[str, Callable[..., Any]]  # each takes `solver` first
    takes_previous: bool = static()

    _name = "your solver"

    def init(self, problem: Problem, x0: Tree, previous: Any = None) -> UserState:
        more = (previous,) if self.takes_previous and previous is not None else ()
        own = jax.tree.map(jnp.asarray, self.methods["init"](self.solver, problem, x0, *more))
        if not same_layout(getattr(own, "x", None), x0):
            raise TypeError("`solver.init` must return a state whose `x` has the layout of `x0`.")
        own = previous if not more and same_layout(previous, own) else own
        point = problem._evaluate(x0)
        step_size = own.step_size if hasattr(own, "step_size") else first_step(problem, point)
        return _described(own, step_size, jnp.ones_like(point.value), point.value)

    def step(self, problem: Problem, state: UserState) -> UserState:
        own = self._following("step", problem, state)
        moved, length = reductions.norms(tree.sub(own.x, state.x), own.x)
        return _described(own, state.step_size, jnp.minimum(tree.ratio(moved, length), 1))

    def validate(self, problem: Problem, x: Tree) -> None:
        if "validate" in self.methods:
            self.methods["validate"](self.solver, problem, x)

    def candidate(self, problem: Problem, state: UserState) -> Candidate:
        own = self.methods["candidate"](self.solver, problem, state.own)
        return Candidate(**{"step_size": state.step_size} | own)

    def restart(self, problem: Problem, state: UserState, verdict: Verdict) -> UserState:
        if "restart" not in self.methods:
            return state
        verdict = jax.tree.map(jnp.asarray, verdict)
        own = self._following("restart", problem, state, verdict)
        return _described(own, state.step_size, state.residual)

    def _following(self, name: str, problem: Problem, state: UserState, *more: Any) -> Any:
        own = self.methods[name](self.solver, problem, state.own, *more)
        if len({jax.tree.structure(own), jax.tree.structure(state.own)}) > 1:
            raise TypeError(
                f"`solver.{name}` must return a state with the structure of the one it got."
            )
        return jax.tree.map(lambda a, b: jnp.asarray(a, b.dtype), own, state.own)


def _described(own: Any, step_size: Array, residual: Array, value: Any = 0.0) -> UserState:
    """With the state's own figures where it has them, and else these."""
    dtype, reported = tree.real_dtype(own.x), getattr(own, "status", RUNNING)
    status = status_if(
        (nears_overflow(tree.squared_norm(own.x), jnp.asarray(value, dtype)), Status.DIVERGED),
        (~tree.all_finite((own.x, value)), Status.NON_FINITE),
    )
    failed = (reported >= int(Status.STALLED)) & (reported <= max(Status))
    return UserState(
        own=own,
        step_size=jnp.asarray(getattr(own, "step_size", step_size), dtype),
        residual=jnp.asarray(getattr(own, "residual", residual), dtype),
        status=jnp.where(failed, reported, status).astype(jnp.int32),
    )


def users_state(state: Any) -> Any:
    """What `result.state` holds."""
    return state.own if isinstance(state, UserState) else state


def as_solver(solver: Any) -> Any:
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
    names = ["init", "step", *(name for name in _OPTIONAL if _has_optional(solver, name))]
    calls = {name: _CALLS[name] for name in names} | {"candidate": _call_candidate}
    methods = {name: as_function(call, f"solver.{name}") for name, call in calls.items()}
    return UserSolver(hide_objects(solver), methods, "previous" in _parameters(solver.init))


def _has_optional(solver: Any, name: str) -> bool:
    return _parameters(getattr(solver, name, None)) == _OPTIONAL[name]


def _parameters(method: Any) -> list[str]:
    try:
        return list(inspect.signature(method).parameters)
    except (TypeError, ValueError):
        return []


def _call(name: str, solver: Any, problem: Problem, *args: Any) -> Any:
    # The call has shown the objects in `args`, so hide them again. The user's solver may hand
    # another problem to one of ours, which must then trust nothing that it has cached.
    problem = for_users_solver(problem._with(_args=hide_objects(problem._args)))
    return getattr(solver, name)(problem, *args)


_CALLS = {name: functools.partial(_call, name) for name in ("init", "step", *_OPTIONAL)}


def _call_candidate(solver: Any, problem: Problem, state: Any) -> dict[str, Any]:
    """The fields that hold arrays. Functions cannot leave a traced call."""
    found = (
        _call("candidate", solver, problem, state) if _has_optional(solver, "candidate") else state
    )
    if not isinstance(found, Candidate) or found.implicit_rule is not None:
        return {"x": found.x}
    names = "x", "step_size", "splitting", "multipliers", "own_measure"
    return {name: getattr(found, name) for name in names}
