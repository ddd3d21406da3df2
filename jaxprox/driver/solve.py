"""`minimize`: check the input, then run one compiled solve."""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprox.core import implicit, inputs, tree
from jaxprox.core.closure import detached
from jaxprox.core.custom import Custom
from jaxprox.core.mesh import compiled_on_mesh, explicit_mesh
from jaxprox.core.problem import Problem, as_point
from jaxprox.core.residual import default_tol
from jaxprox.core.result import Result, Status
from jaxprox.core.solver import Solver, same_layout
from jaxprox.core.struct import Struct, static
from jaxprox.core.tree import Tree
from jaxprox.driver import record
from jaxprox.driver.choice import choose, is_batch_on_one_matrix
from jaxprox.driver.derivatives import differentiate
from jaxprox.driver.foreign import as_solver
from jaxprox.driver.progress import Monitor, monitor
from jaxprox.driver.run import Run, replay, run
from jaxprox.driver.warn import warn_if_failed
from jaxprox.solvers import fista

_MOST_STEPS = np.iinfo(np.int32).max - 1


class Settings(Struct):
    tol: Array
    max_steps: Array
    backward: dict[str, Any]
    recorder: record.Recorder
    watch: Monitor
    unrolled_steps: int | None = static()


def minimize(
    fun: Callable[..., Any] | None,
    x0: Tree,
    *,
    args: Any = (),
    prox: Any = None,
    solver: Any = None,
    tol: Any = None,
    max_steps: int = 10_000,
    has_aux: bool = False,
    diff: str = "implicit",
    history: bool | Callable[[Tree], Tree] = False,
    callback: Callable[[Any], Any] | None = None,
    progress: bool = False,
    state: Any = None,
    diff_tol: Any = None,
    diff_max_steps: int | None = None,
) -> Result:
    """Minimise `f(x) + g(x)` in one compiled loop that `jit`, `vmap` and `grad` pass through.

    Outside `jit`, a solve that does not converge gives a `ConvergenceWarning`. Inside, check
    `result.converged`.

    Args:
        fun: `f`, as `fun(x, *args)`, a real scalar; an object from `losses`; or `None` for 0.
        x0: the start: any pytree of real or complex arrays. The answer keeps its dtypes.
        args: further arguments of `fun`. New values here never recompile.
        prox: `g`, as an operator or a function `(x, step) -> x`; `None` for 0.
        solver: from `solvers`, or your own with `init` and `step`. `None` picks one.
        tol: the bound on `result.residual`: 1e-9 in float64 and 5e-6 in float32 by default.
            0 runs exactly `max_steps` steps, with no warning.
        max_steps: the limit on steps.
        has_aux: `fun` returns `(value, aux)`.
        diff: `"implicit"` differentiates the optimality condition, `"unroll"` the steps taken.
        history: `True` records each step's `value`, `residual` and `step_size`. A function of `x`
            is recorded too, as `extra`.
        callback: called on the host after each step with `step`, `value`, `residual` and
            `step_size`, as one object with those keys and attributes.
        progress: show a progress bar.
        state: an earlier `result.state`, to go on from in place of `x0`. The problem may differ.
        diff_tol: the relative residual of the implicit derivative's linear solve.
        diff_max_steps: the limit on its steps, past which the derivative is NaN.

    Examples:
        >>> b = jnp.array([3.0, -0.5, -2.0])
        >>> def fit(weight):
        ...     f = lambda x: jnp.sum((x - b) ** 2) / 2
        ...     return minimize(f, jnp.zeros(3), prox=prox.l1(weight)).x
        >>> print(fit(1.0).round(6), jax.jacfwd(fit)(1.0).round(6) + 0)
        [ 2.  0. -1.] [-1.  0.  1.]
    """
    if diff not in ("implicit", "unroll"):
        raise ValueError(f'`diff` must be "implicit" or "unroll", got {inputs.describe(diff)}.')
    problem = Problem(fun, prox, args, has_aux=has_aux)
    x0 = _start(x0, state)
    unrolled = diff == "unroll"
    if solver is not None:
        solver = as_solver(solver)
        solver._check(problem, x0)
    elif is_batch_on_one_matrix(problem, x0):
        solver = fista()
    tol = inputs.non_negative(default_tol(x0) if tol is None else tol, "tol", scalar=True)
    settings = Settings(
        tol,
        _as_limit(max_steps, "max_steps"),
        {
            "tol": None if diff_tol is None else inputs.positive(diff_tol, "diff_tol", scalar=True),
            "max_steps": None
            if diff_max_steps is None
            else _as_limit(diff_max_steps, "diff_max_steps"),
        },
        record.recorder(history, max_steps),
        monitor(progress, callback),
        inputs.as_count(max_steps, "max_steps") if unrolled else None,
    )
    result = _solve(solver, problem, x0, state, settings)
    warn_if_failed(result, tol, solver is None or solver._finishes, stacklevel=2)
    return result


@compiled_on_mesh
def _solve(solver: Solver | None, given: Problem, x0: Tree, old: Any, settings: Settings) -> Result:
    # Reduced precision, the default for float32 on a GPU, is coarser than any useful `tol`.
    chosen = jax.config.jax_default_matmul_precision  # type: ignore[attr-defined]
    with jax.default_matmul_precision(chosen or "highest"):
        given._check(x0)
        # If `fun` closes over data on Explicit axes, its gradient needs their mesh, and the working
        # set cannot take the data.
        mesh = explicit_mesh(lambda: given._f(x0))
        plain = settings.unrolled_steps is not None or mesh is not None
        solver, problem = choose(given, x0, plain) if solver is None else (solver, given)
        with contextlib.nullcontext() if mesh is None else jax.sharding.use_abstract_mesh(mesh):
            result = _run(solver, problem, x0, old, settings)
            return result.replace(aux=given._call(result.x)[1])


def _run(solver: Solver, problem: Problem, x0: Tree, old: Any, settings: Settings) -> Result:
    tol, recorder = settings.tol.astype(tree.real_dtype(x0)), settings.recorder

    def start(problem: Problem) -> Any:
        state = solver._init(problem, x0)
        return solver._resume(problem, state, old) if same_layout(state, old) else state

    def solve() -> tuple[Run, Array, Array]:
        state = start(problem)
        done = run(solver, problem, state, tol, settings.max_steps, recorder, settings.watch)
        return done, *_verdict(problem, done, tol)

    done, status, met = detached(solve)
    steps, state = done.steps, done.steps.state
    if settings.unrolled_steps is None:
        x, value = differentiate(solver, problem, done, tol, settings.backward)
        history = steps.history and implicit.without_derivative(steps.history, value)
    else:
        x, state, history = replay(
            solver, problem, start, steps, tol, settings.unrolled_steps, recorder
        )
        value = problem._f(x) + problem._g(x)
    value = value + jnp.where(met, 0, jnp.inf)
    return Result(x, value, None, status, steps.residual, steps.num_steps, history, state)


def _verdict(problem: Problem, done: Run, tol: Array) -> tuple[Array, Array]:
    """The final status, and whether the constraints count as met."""
    x, status, g = done.steps.state.x, done.steps.status, problem.prox
    sound = tree.every(jax.tree.map(lambda v: v == v, (g, tol)))
    if g._constrains:  # sound input, yet no projection: the set is empty
        empty = (
            sound
            & tree.all_finite((done.certificate.value, x))
            & ~tree.all_finite(problem._into_domain(x))
        )
        status = jnp.where(
            empty & (status == int(Status.NON_FINITE)), int(Status.INFEASIBLE), status
        )
    status = jnp.where(sound, status, int(Status.NON_FINITE))
    met = not (g._constrains or isinstance(g, Custom)) or (
        status == int(Status.CONVERGED)
    ) | record.is_feasible(problem, x, tol)
    return status, jnp.asarray(met)


def _start(x0: Tree, state: Any) -> Tree:
    if state is None:
        return as_point(x0, "x0")
    if isinstance(state, Result) or not hasattr(state, "x"):
        raise TypeError(f"`state` must be an earlier `result.state`, got a {type(state).__name__}.")
    x = as_point(state.x, "state.x")
    if x0 is not None:
        shapes = jax.tree.map(jnp.shape, (x, as_point(x0, "x0")))
        if shapes[0] != shapes[1]:
            raise ValueError(f"`state` is for an x of shape {shapes[0]}, but `x0` has {shapes[1]}.")
    return x


def _as_limit(value: Any, name: str) -> Any:
    if inputs.is_traced(value):
        return jnp.clip(value, 0, _MOST_STEPS).astype(jnp.int32)
    return np.int32(min(inputs.as_count(value, name), _MOST_STEPS))
