"""`minimize`: check the input, then run one compiled solve."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxprox._jax.batching import one_at_a_time
from jaxprox._jax.closure import detached, inexact
from jaxprox._jax.eager import outermost
from jaxprox._jax.mesh import compiled_on_mesh, explicit_mesh, on_mesh
from jaxprox._jax.program_cache import announce
from jaxprox.base import labels, tree
from jaxprox.base.held import Holder
from jaxprox.base.tree import Tree
from jaxprox.core import implicit
from jaxprox.core.problem import Problem, as_point
from jaxprox.core.result import Result
from jaxprox.core.solver import Solver
from jaxprox.core.tolerances import default_tol
from jaxprox.driver import multipliers
from jaxprox.driver.derivatives import differentiate, replay
from jaxprox.driver.ending import conclude
from jaxprox.driver.flat import flattened, restored, suits_flat
from jaxprox.driver.run import Run, run
from jaxprox.driver.selection import (
    Outside,
    seen_outside,
    select,
    suits_one_at_a_time,
    with_kinks_hidden,
    with_path_state,
)
from jaxprox.driver.settings import Settings, as_settings
from jaxprox.driver.user_solver import users_state
from jaxprox.driver.warning import warn_if_failed, warn_of_nan_derivative, watched
from jaxprox.projections._accuracy import with_derivatives


def minimize(
    fun: Callable[..., Any] | None,
    x0: Tree,
    *,
    args: Any = (),
    prox: Any = None,
    solver: Any = None,
    tol: Any = None,
    max_steps: int = 10_000,
    stop: str = "distance",
    has_aux: bool = False,
    diff: str = "implicit",
    history: bool | Callable[[Tree], Tree] = False,
    callback: Callable[[Any], Any] | None = None,
    progress: bool = False,
    state: Any = None,
    diff_tol: Any = None,
    diff_max_steps: int | None = None,
    diff_fallback: str = "nan",
) -> Result:
    """Minimise `f(x) + g(x)` in one compiled loop that `jit`, `vmap` and `grad` pass through.

    Outside `jit`, a solve that does not converge gives a `ConvergenceWarning`. Inside, check
    `result.converged`.

    Args:
        fun: `f`, as `fun(x, *args)`, a real scalar; an object from `losses`; or `None` for 0.
        x0: the start: any pytree of real or complex arrays. The answer keeps its dtypes. Of an
            Equinox module or an NNX state, the arrays of floats vary and the rest stays.
        args: further arguments of `fun`. New values here never recompile.
        prox: `g`, as an operator or a function `(x, step) -> x`; `None` for 0.
        solver: from `solvers`, or your own with `init` and `step`. `None` picks one.
        tol: the bound on `result.residual`: 1e-9 in float64 and 5e-6 in float32 by default.
            0 runs exactly `max_steps` steps, with no warning.
        max_steps: the limit on steps.
        stop: what `tol` bounds. `"distance"` is the relative distance of each entry from a
            solution, in any units, or its square where rounding keeps it from falling. `"residual"`
            is the solver's own first-order residual, which is quicker to compile and to run, but
            can be small far from a solution if units differ.
        has_aux: `fun` returns `(value, aux)`.
        diff: `"implicit"` differentiates the optimality condition, `"unroll"` the steps taken.
        history: `True` records each step's `value`, `residual` and `step_size`. A function of `x`
            is recorded too, as `extra`.
        callback: called on the host after each step with `step`, `value`, `residual` and
            `step_size`, as one object with those keys and attributes.
        progress: show a progress bar.
        state: an earlier `result.state`, to go on from in place of `x0`. The problem may differ.
        diff_tol: the relative residual of the implicit derivative's linear solve.
        diff_max_steps: the limit on its steps, past which the derivative fails.
        diff_fallback: the derivative of a problem whose solve or linear solve has failed. With
            `"zero"` in place of `"nan"`, it adds nothing to the gradient of a batch.

    Examples:
        >>> b = jnp.array([3.0, -0.5, -2.0])
        >>> def fit(weight):
        ...     f = lambda x: jnp.sum((x - b) ** 2) / 2
        ...     return minimize(f, jnp.zeros(3), prox=prox.l1(weight)).x
        >>> print(fit(1.0).round(6), jax.jacfwd(fit)(1.0).round(6) + 0)
        [ 2.  0. -1.] [-1.  0.  1.]
    """
    problem = Problem(fun, prox, args, has_aux=has_aux)
    labels.check_problem(fun, prox, args, x0, "x0")
    settings = as_settings(
        solver=solver,
        tol=tol,
        max_steps=max_steps,
        stop=stop,
        diff=diff,
        history=history,
        callback=callback,
        progress=progress,
        state=state,
        diff_tol=diff_tol,
        diff_max_steps=diff_max_steps,
        diff_fallback=diff_fallback,
    )
    holder = Holder(x0)
    problem = holder.adapt(problem)
    x0 = holder.hold(x0)
    result = solve(problem, x0, holder.adapt(settings))
    warn_if_failed(result, settings, stacklevel=2, problem=problem, x0=x0)
    result = watched(result, "x")
    return result.replace(x=holder.restore(result.x), aux=holder.restore(result.aux))


def solve(problem: Problem, x0: Tree, settings: Settings) -> Result:
    """`minimize` with checked options, and no warning."""
    x0 = _start(x0, settings.state)
    if settings.tol is None:
        settings = settings.replace(tol=np.asarray(default_tol(x0), tree.real_dtype(x0)))
    if settings.solver is not None:
        settings.solver.validate(problem, x0)
    return _solve(problem, x0, settings, seen_outside(problem, x0, settings.solver))


@functools.partial(compiled_on_mesh, on_nan_derivative=warn_of_nan_derivative)
def _solve(given: Problem, x0: Tree, settings: Settings, outside: Outside) -> Result:
    # Reduced precision, the default for float32 on a GPU, is coarser than any useful `tol`.
    chosen = jax.config.jax_default_matmul_precision  # type: ignore[attr-defined]
    with jax.default_matmul_precision(chosen or "highest"):
        given._check(x0)
        given, x0 = given._on_each_device(x0, settings)
        if settings.recorder.extra is not None:
            announce(settings.recorder.extra, x0)
        # If `fun` closes over data on Explicit axes, its gradient needs their mesh, and the working
        # set cannot take the data.
        mesh = explicit_mesh(lambda: given._f(x0))
        solver, problem = settings.solver, given
        if solver is None:
            with on_mesh(mesh):
                solver, problem = select(given, x0, outside, settings, on_mesh=mesh is not None)
        with on_mesh(mesh):
            problem = with_kinks_hidden(solver, problem)._with(_fixed=True)
            solver = with_path_state(solver, settings)
            if suits_flat(solver, problem, x0):
                result = restored(_run(solver, *flattened(problem, x0, settings)))
            else:
                result = _run(solver, problem, x0, settings)
            return result.replace(aux=given._call(result.x)[1])


def _run(solver: Solver, problem: Problem, x0: Tree, settings: Settings) -> Result:
    """The loop, which no derivative enters, and then the result with its derivatives."""
    eager = outermost()

    def forward() -> Run:
        # The replay of an unrolled solve must take the same steps.
        unrolled = settings.unrolled_steps is not None
        verified = problem._with(prox=problem.prox._verified(x0), _unrolled=unrolled)
        first = solver.init(verified, x0, settings.state)
        done = run(solver, verified, first, settings, sliced=eager is not None)
        return conclude(solver, problem, x0, first, done, settings)

    in_turns = suits_one_at_a_time(solver) and eager is None and not settings.monitor.on
    done = detached(lambda: one_at_a_time(forward) if in_turns else forward())
    state, history, outcome = done.steps.state, done.steps.history, done.outcome
    if settings.unrolled_steps is not None:
        x, state, history = replay(solver, problem, x0, done.steps, settings)
        value = problem._f(x) + problem._g(x)
        y = multipliers.as_written(problem, solver.candidate(problem, state))
    elif settings.constant or (eager is not None and not eager.differentiated):
        candidate = solver.candidate(problem, state)
        x, value = candidate.x, outcome.value + problem._with_kinks_in_g()._g(candidate.x)
        grad = None if outcome.grad is None else lambda: tree.ravel_real(x)[1](outcome.grad)
        y = multipliers.as_written(problem, candidate, grad)
    else:
        candidate = solver.candidate(problem, state)
        x, value, y = differentiate(solver, problem, candidate, outcome, settings)
        # The same numbers, but not through the check's step sizes, so that `jit` can drop those.
        x = with_derivatives(candidate.x, x)
        history = history and implicit.without_derivative(history, value)
    if settings.recorder.nans_raise:  # a state may hold a ratio of two zeros, which nothing reads
        state = jax.tree.map(lambda v: jnp.where(v == v, v, 0) if inexact(v) else v, state)
    return Result(
        x=x,
        value=value + jnp.where(outcome.feasible, 0, jnp.inf),
        aux=None,
        status=outcome.status,
        residual=outcome.error,
        num_steps=done.steps.num_steps,
        history=history,
        state=users_state(state),
        multipliers=y,
    )


def _start(x0: Tree, state: Any) -> Tree:
    if state is None:
        return as_point(x0, "x0")
    x = as_point(state.x, "state.x")
    if x0 is not None:
        shapes = jax.tree.map(jnp.shape, (x, as_point(x0, "x0")))
        if shapes[0] != shapes[1]:
            raise ValueError(f"`state` is for an x of shape {shapes[0]}, but `x0` has {shapes[1]}.")
    return x
