"""What every solver offers to users and to the driver."""

import functools
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox._jax import control
from jaxprox._jax.modes import plain_modes
from jaxprox.base import inputs, tree
from jaxprox.base.loop import iterate
from jaxprox.base.struct import Struct
from jaxprox.base.tree import Tree
from jaxprox.core.expansion import Expansion
from jaxprox.core.operator import Operator, Term, snake_case
from jaxprox.core.problem import Problem, as_point
from jaxprox.core.result import RUNNING, Result, Status
from jaxprox.core.splitting import Splitting


class Scales(NamedTuple):
    """What `f` says about the units of each entry, as flat vectors."""

    curvature: Array  # the size of the Hessian's diagonal
    coupling: Array  # `Σⱼ|Hᵢⱼxⱼ|`, roughly: the terms of the gradient that `x` brings
    noise: Array  # the rounding of the gradient


class Certificate(NamedTuple):
    """What the stopping test found. Its vectors are flat."""

    error: Array  # the distance to a solution, in each entry's own units
    value: Array  # f(x)
    step: Array  # the prox step for each entry, at which `x` was tested
    settled: Array  # `error`, where an entry that is negligible beside `x0` counts as 0
    at_rounding: Any = False  # the gradient is as small as it can be made
    steady: Any = True  # the curvature behind `error` holds well beyond the Newton step
    infeasible: Any = False  # there is evidence that the constraints have no point in common
    newton_step: Any = None
    curvature: Any = None
    unbounded: Any = False  # the objective falls without end along a ray that the constraints allow
    state: Any = None  # the solver's state at a better point, if the figures are of that one
    grad: Array | None = None  # ∇f(x)
    alone: Any = None  # `settled`, where no entry takes its size from the Hessian


class Multipliers(NamedTuple):
    """One for each of `terms(g, x)`, in the user's units."""

    values: list[Tree]
    terms: Callable[[Operator, Tree], list[Term]]


class Solution(NamedTuple):
    """A solution with its implicit derivatives, from a solver that has a rule of its own."""

    x: Tree
    point: Tree  # the argument of `lagrangian`
    lagrangian: Callable[[Tree], Array]  # has the derivatives of the least value
    multipliers: Multipliers


def own_certificate(state: Any, value: Array) -> Certificate:
    """For a solver whose `residual` is the last word."""
    x = tree.ravel_real(state.x)[0]
    error = state.residual.astype(value.dtype)
    return Certificate(error, value, jnp.full_like(x, state.step_size), error)


class Solver(Struct):
    """Pure `init` and `step`.

    A state has `x`, `step_size` (of the step that led to `x`), `status` (`RUNNING`, or a failure)
    and `residual`. That is a cheap estimate, which only tells the driver when to test `x`.
    """

    _name: ClassVar[Any] = property(lambda self: snake_case(type(self).__name__))
    _first_check: ClassVar[int] = 128  # the driver checks for a stall here, then at each doubling
    _margin: ClassVar[float] = 10  # the first test waits for an estimate so far below `tol`
    _implicit: ClassVar[bool] = True  # its answer is a fixed point, which can be differentiated
    _finishes: ClassVar[bool] = True  # running out of steps is a failure
    _strays: ClassVar[bool] = False  # `x` may leave the domain of `f`, and come back
    _sequential: ClassVar[bool] = (
        False  # under `vmap` on CPU it is best given one problem at a time
    )

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "step" in vars(cls):
            cls.step = _checked(cls.step)  # type: ignore[method-assign]

    @plain_modes
    def init(self, problem: Problem, x0: Tree) -> Any:
        """The state at `x0`. Raises if this solver cannot take the problem."""
        _require_problem(problem, "init(problem, x0)")
        x0 = as_point(x0, "x0")
        self._check(problem, x0)
        problem._check(x0)
        problem, x0 = problem._on_each_device(x0)
        return control.widened(self._init(problem, x0), x0)

    def step(self, problem: Problem, state: Any) -> Any:
        """The state one step on."""
        raise NotImplementedError

    def _init(self, problem: Problem, x0: Tree) -> Any:
        raise NotImplementedError

    def _init_after(self, problem: Problem, x0: Tree, last: Any) -> Any:
        """`_init`, with no need to redo what `last` knows of the same `f`. It may be zeros."""
        return self._init(problem, x0)

    def _check(self, problem: Problem, x: Tree) -> None:
        """Call `_refuse` if the problem lacks something that this solver needs."""
        if not problem._smooth:
            name = snake_case(type(problem.fun).__name__)
            self._refuse(f"the loss {name}", "it has no gradient at its kinks", "admm")

    def _refuse(self, term: str, lack: str, other: str) -> None:
        raise ValueError(f"solvers.{self._name} cannot take {term}: {lack}. Use solvers.{other}().")

    def _resume(self, problem: Problem, fresh: Any, old: Any) -> Any:
        """`fresh`, the initial state at `old.x`, with what is worth keeping from `old`."""
        return fresh

    def _restate(self, problem: Problem) -> Problem:
        """The problem with its terms shared between `f` and `g` as this solver sees them."""
        return problem

    def _dual(self, problem: Problem, state: Any) -> tuple[Splitting, list[Tree]] | None:
        """The terms of `g` and their multipliers, if this solver splits it."""
        return None

    def _local(self, problem: Problem, state: Any) -> tuple[Any, Any] | None:
        """For curved constraints: `state` in units for the test, and `kkt.certify`'s `local`."""
        return None

    def _move(self, problem: Problem, state: Any, x: Tree, y: list[Tree]) -> Any:
        """`state` at another point and multipliers, which are in the units of `_dual`."""
        raise NotImplementedError

    def _solution(self, problem: Problem, state: Any, **options: Any) -> Solution | None:
        """If the usual implicit rule does not suit the solver. `options` are that rule's."""
        return None

    def _multipliers(self, problem: Problem, state: Any) -> Multipliers | None:
        """Those of `_solution`, without their derivatives."""
        return None

    def _is_feasible(self, state: Any, tol: Array) -> Array | None:
        """Whether `x` meets the constraints, from a solver that never projects on them."""
        return None

    def _certify(self, problem: Problem, state: Any) -> Certificate | None:
        """The solver's own measure of `state`, if the usual stopping test does not suit it."""
        return None

    def _expansion(self, problem: Problem, state: Any) -> tuple[Expansion, Scales] | None:
        """What the stopping test needs of `f`, if `state` knows it already."""
        return None

    def _test_products(self, state: Any, earned: Array) -> Array:
        """The products with the Hessian that the test may take, given what the steps `earned`."""
        return earned

    def _unchecked_start(self, problem: Problem, state: Any) -> Array | None:
        """`f` at a fresh state, if the line search could end above it without seeing that."""
        return None

    def _prox_step(self, problem: Problem, state: Any) -> Array:
        """A step at which the prox-gradient map is stable."""
        return state.step_size

    def _learns(self, state: Any) -> bool:
        """Whether `_learn` can use the Newton step."""
        return False

    def _learn(self, state: Any, certificate: Certificate) -> Any:
        """`state`, with whatever it can use of a test that it did not pass."""
        return state

    def _metrics(self, problem: Problem, state: Any) -> tuple[Array, Array, Array]:
        """`residual`, `step_size` and `status`."""
        return state.residual, state.step_size, state.status


def _checked(step: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(step)
    @plain_modes
    def checked(self: Solver, problem: Problem, state: Any) -> Any:
        _require_problem(problem, "step(problem, state)")
        if not hasattr(state, "x") or isinstance(state, Result):
            raise TypeError(
                f"`state` must come from `init` or `step`, got {inputs.describe(state)}."
            )
        return step(self, control.widened(problem, state.x), state)

    return checked


def _require_problem(problem: Any, call: str) -> None:
    if not isinstance(problem, Problem):
        raise TypeError(
            f"`problem` must be a jaxprox.Problem, got {inputs.describe(problem)}: the order of "
            f"the arguments is `solver.{call}`."
        )


def solve_roughly(solver: Solver, problem: Problem, x0: Tree, accuracy: Any, max_steps: int) -> Any:
    """The state once its own estimate is within `accuracy`: an inner solve, with no verdict."""
    advance = lambda carry: (solver.step(problem, carry[0]), jnp.array(False))
    going = lambda carry: (carry[1] | (carry[0].residual > accuracy)) & (carry[0].status == RUNNING)
    return iterate(advance, (solver._init(problem, x0), jnp.array(True)), going, max_steps)[0][0]


def status_if(*cases: tuple[Any, Status]) -> Array:
    """The status of the first condition that holds, else `RUNNING`."""
    status = jnp.int32(RUNNING)
    for condition, value in reversed(cases):
        status = jnp.where(condition, jnp.int32(value), status)
    return status


def start_status(*values: Tree) -> Array:
    return status_if((~tree.all_finite(values), Status.NON_FINITE))


def runs_away(squared_norm: Array, value: Array) -> Array:
    """Whether `‖x‖²` or `−f` is about to overflow, as when the problem is unbounded."""
    huge = 1e-4 * jnp.finfo(value.dtype).max
    return (squared_norm > huge) | (value < -huge)


def same_layout(a: Tree, b: Tree) -> bool:
    types = lambda t: [(jnp.shape(v), jnp.result_type(v)) for v in jax.tree.leaves(t)]
    return (jax.tree.structure(a), types(a)) == (jax.tree.structure(b), types(b))
