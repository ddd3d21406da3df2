"""Many fits in a loop that holds one copy of the solve: for a path, and for cross-validation."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox._jax import control
from jaxprox._jax.eager import in_slices, outermost
from jaxprox.base import tree
from jaxprox.base.indexing import put
from jaxprox.core.result import Result
from jaxprox.models._model import Estimate
from jaxprox.models._options import Options
from jaxprox.models._task import Prepared, Task
from jaxprox.solvers._working_set.solver import WorkingSetState

State = TypeVar("State")


def for_loops(task: Task) -> Task:
    """Tell the solves if no derivative is being taken, which they cannot see from inside a loop."""
    lone_path = outermost() is not None and task.y.ndim == 1
    settings = task.options.settings.replace(constant=_is_constant(), lone_path=lone_path)
    return task.replace(options=Options(settings))


def repeat(count: int, step: Callable[[Array, State], State], state: State) -> State:
    """`lax.fori_loop`, which in a plain call hands control to Python now and then."""
    if not _is_constant():
        return control.fori_loop(0, count, step, state)

    def advance(carry: tuple[Array, State], allowance: Array) -> tuple[Array, State]:
        end = carry[0] + jnp.minimum(allowance, count - carry[0])
        return end, control.fori_loop(carry[0], end, step, carry[1])

    return in_slices(advance, (jnp.int32(0), state), lambda carry: carry[0] < count)[1]


def warm_solve(problem: Prepared, alpha: Array, last: Result, first: Any, begun: Any) -> Estimate:
    """From the `last` result, or from the `first` point if that failed or none has `begun`."""
    if first is None:
        return problem.solve(alpha, None)
    return problem.solve(
        alpha, jnp.where(begun & tree.all_finite(last.x), last.x, first), last.state
    )


def without_gram(result: Result) -> Result:
    """Without what the working set has kept for the next solve, which is as large as the data."""
    if not isinstance(result.state, WorkingSetState):
        return result
    return result.replace(state=result.state._replace(kept=None))


def summary(result: Result) -> Result:
    """One set of metrics for all targets."""
    worst = (jnp.max(v) for v in (result.status, result.residual, result.num_steps))
    return Result(None, jnp.sum(result.value), None, *worst, None, None)  # type: ignore[call-arg]


def blank(make: Callable[[], Any], *counts: int) -> Any:
    """Zeros like `make()`, with leading axes of those lengths."""
    return jax.tree.map(lambda v: jnp.zeros((*counts, *v.shape), v.dtype), jax.eval_shape(make))


def written(rows: Any, index: Array, row: Any) -> Any:
    return jax.tree.map(lambda a, v: put(a, v, index), rows, row)


def _is_constant() -> bool:
    call = outermost()
    return call is not None and not call.differentiated
