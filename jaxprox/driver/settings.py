"""The options of `minimize`, checked, as a pytree. New values of its leaves never recompile."""

import numbers
from typing import Any

from jax import Array

from jaxprox.base import inputs
from jaxprox.base.struct import Struct, static
from jaxprox.core.result import Result
from jaxprox.core.solver import Solver
from jaxprox.driver.history import Recorder, recorder
from jaxprox.driver.progress import Monitor, as_monitor
from jaxprox.driver.user_solver import as_solver


class Settings(Struct):
    solver: Solver | None
    tol: Array | None
    max_steps: Array
    backward: dict[str, Any]  # the options of the implicit rule
    recorder: Recorder
    monitor: Monitor
    state: Any
    unrolled_steps: int | None = static()
    stop: str = static()
    zero_fallback: bool = static()  # a derivative that fails is 0, and not NaN
    zero_tol: bool = static()  # known while tracing: take exactly `max_steps` steps
    constant: bool = static(default=False)  # the caller knows that no derivative will be taken
    last: Any = None  # on a path, the state that the last solve of this `f` ended in, or zeros
    lone_path: bool = static(default=False)  # that path is known to be in no batch

    @property
    def checks_once(self) -> bool:
        """Whether the steps need no check to tell them when to end."""
        return self.zero_tol or self.stop == "residual"


def as_settings(
    *,
    solver: Any = None,
    tol: Any = None,
    max_steps: Any = 10_000,
    stop: str = "distance",
    diff: str = "implicit",
    history: Any = False,
    callback: Any = None,
    progress: Any = False,
    state: Any = None,
    diff_tol: Any = None,
    diff_max_steps: Any = None,
    diff_fallback: str = "nan",
) -> Settings:
    unrolled = inputs.one_of(diff, "diff", "implicit", "unroll") == "unroll"
    if state is not None and (isinstance(state, Result) or not hasattr(state, "x")):
        raise TypeError(f"`state` must be an earlier `result.state`, got a {type(state).__name__}.")
    backward = {}
    if diff_tol is not None:
        backward["tol"] = inputs.positive(diff_tol, "diff_tol", scalar=True)
    if diff_max_steps is not None:
        backward["max_steps"] = inputs.as_limit(diff_max_steps, "diff_max_steps")
    zero_fallback = inputs.one_of(diff_fallback, "diff_fallback", "nan", "zero") == "zero"
    if zero_fallback and unrolled:
        raise ValueError(
            '`diff_fallback` is for diff="implicit". Unrolled steps have a derivative whether or '
            "not they converge: mask it with jnp.where(result.converged, ...)."
        )
    checked_tol = None if tol is None else inputs.non_negative(tol, "tol", scalar=True)
    return Settings(
        solver=None if solver is None else as_solver(solver),
        tol=checked_tol,
        max_steps=inputs.as_limit(max_steps, "max_steps"),
        backward=backward,
        recorder=recorder(history, max_steps),
        monitor=as_monitor(progress, callback),
        state=state,
        unrolled_steps=inputs.as_count(max_steps, "max_steps") if unrolled else None,
        stop=inputs.one_of(stop, "stop", "distance", "residual"),
        zero_fallback=zero_fallback,
        zero_tol=isinstance(tol, numbers.Real) and tol == 0,
    )
