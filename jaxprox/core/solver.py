"""The interface of a solver. A solver moves `x`, and `stopping.check` says when it has arrived."""

import functools
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox._jax import control
from jaxprox._jax.modes import plain_modes
from jaxprox._jax.refusal import refusing_derivatives
from jaxprox.base import inputs, labels, tree
from jaxprox.base.loop import iterate
from jaxprox.base.struct import Struct
from jaxprox.base.tree import Tree
from jaxprox.core.candidate import Candidate, Verdict
from jaxprox.core.operator import snake_case
from jaxprox.core.problem import Problem, as_point
from jaxprox.core.result import RUNNING, Result, Status


class Solver(Struct):
    """`init` and `step`, and three optional methods. All are pure.

    A state has these fields, and any others that its solver needs:

    - `x`, and the `step_size` that led there.
    - `residual`, a cheap estimate of the relative error. It tells the driver when to check and
      whether the steps have died out. Only with `stop="residual"` is it taken for the error.
    - `status`: `RUNNING`, or a failure. `STALLED` says that no step could be found.
    """

    _name: ClassVar[Any] = property(lambda self: snake_case(type(self).__name__))
    _unrolls: ClassVar[bool] = False  # derivatives pass through its steps

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        for name, with_checks in (("init", _init_with_checks), ("step", _step_with_checks)):
            if name in vars(cls):
                setattr(cls, name, with_checks(vars(cls)[name]))

    def init(self, problem: Problem, x0: Tree, previous: Any = None) -> Any:
        """The state at `x0`, with what is worth keeping from a `previous` state that ended there.

        That state may come from another problem.
        """
        raise NotImplementedError

    def step(self, problem: Problem, state: Any) -> Any:
        """The state one step on. `problem` may differ from that of the step before."""
        raise NotImplementedError

    def validate(self, problem: Problem, x: Tree) -> None:
        """Raise if this solver cannot take the problem."""
        if not problem._smooth:
            name = snake_case(type(problem.fun).__name__)
            self._refuse(f"the loss {name}", "it has no gradient at its kinks", "admm")

    def candidate(self, problem: Problem, state: Any) -> Candidate:
        """What the check is to judge."""
        return Candidate(x=state.x, step_size=state.step_size)

    def restart(self, problem: Problem, state: Any, verdict: Verdict) -> Any:
        """The state to go on from, after the check has refused its candidate.

        This is no restart of momentum, and by default the state stays as it is.
        A state with a new point and a `residual` of 0 is checked again before it takes a step.
        """
        return state

    def _refuse(self, term: str, lack: str, other: str) -> None:
        raise ValueError(f"solvers.{self._name} cannot take {term}: {lack}. Use solvers.{other}().")


def _init_with_checks(init: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(init)
    @plain_modes
    def checked(self: Solver, problem: Problem, x0: Tree, previous: Any = None) -> Any:
        _require_problem(problem, "init(problem, x0)")
        if not problem._fixed:
            labels.check_problem(problem.fun, problem.prox, (), x0, "x0")
            x0 = as_point(x0, "x0")
            self.validate(problem, x0)
            problem._check(x0)
            problem, x0 = problem._on_each_device(x0)
        if previous is not None:
            fresh = jax.eval_shape(lambda: init(self, problem, x0))
            previous = previous if same_layout(previous, fresh) else None
        start = lambda: init(self, problem, x0, previous)
        return control.widened(_by_hand(self, problem, start), x0)

    return checked


def _step_with_checks(step: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(step)
    @plain_modes
    def checked(self: Solver, problem: Problem, state: Any) -> Any:
        _require_problem(problem, "step(problem, state)")
        if not hasattr(state, "x") or isinstance(state, Result):
            raise TypeError(
                f"`state` must come from `init` or `step`, got {inputs.describe(state)}."
            )
        advance = lambda: step(self, control.widened(problem, state.x), state)
        return _by_hand(self, problem, advance)

    return checked


def _by_hand(solver: Solver, problem: Problem, call: Callable[[], Any]) -> Any:
    """`call()`. In a user's own loop, a derivative that would be wrong is an error."""
    if solver._unrolls or problem._fixed:
        return call()
    return refusing_derivatives(
        call,
        f"solvers.{solver._name} cannot be unrolled, so its `init` and `step` have no derivative. "
        "Differentiate `minimize`, or step with solvers.fista() or solvers.admm().",
    )


def _require_problem(problem: Any, call: str) -> None:
    if not isinstance(problem, Problem):
        raise TypeError(
            f"`problem` must be a jaxprox.Problem, got {inputs.describe(problem)}: the order of "
            f"the arguments is `solver.{call}`."
        )


def solve_roughly(
    solver: Solver, problem: Problem, x0: Tree, is_close: Callable[[Any], Array], max_steps: int
) -> Any:
    """The first state that `is_close`: an inner solve, with no check."""
    problem = problem._with(_fixed=True)
    unfinished = lambda state: ~is_close(state) & (state.status == RUNNING)
    advance = lambda state: solver.step(problem, state)
    return iterate(advance, solver.init(problem, x0), unfinished, max_steps)[0]


def status_if(*cases: tuple[Any, Status]) -> Array:
    """The status of the first condition that holds, else `RUNNING`."""
    status = jnp.int32(RUNNING)
    for condition, value in reversed(cases):
        status = jnp.where(condition, jnp.int32(value), status)
    return status


def start_status(*values: Tree) -> Array:
    return status_if((~tree.all_finite(values), Status.NON_FINITE))


def nears_overflow(squared_norm: Array, value: Array) -> Array:
    """Whether `‖x‖²` or `−f` is about to overflow, as when the problem is unbounded."""
    huge = 1e-4 * jnp.finfo(value.dtype).max
    return (squared_norm > huge) | (value < -huge)


def same_layout(a: Tree, b: Tree) -> bool:
    types = lambda t: [(getattr(v, "shape", ()), jnp.result_type(v)) for v in jax.tree.leaves(t)]
    return (jax.tree.structure(a), types(a)) == (jax.tree.structure(b), types(b))
