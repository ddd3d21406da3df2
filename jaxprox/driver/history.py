"""The metrics of each step, and the history that keeps them."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox._jax.modes import nans_raise
from jaxprox.base import inputs, limits, tree
from jaxprox.base.function import as_function
from jaxprox.base.struct import Struct, static
from jaxprox.base.tree import Tree
from jaxprox.core.operator import rounding
from jaxprox.core.problem import Problem
from jaxprox.core.result import History, padding


def metrics_at(problem: Problem, state: Any, residual: Array, tol: Array) -> Any:
    """`value`, `residual` and `step_size` at a state."""
    met = (residual <= tol) | is_feasible(problem, state.x, tol)
    value = jnp.where(met, problem._f(state.x) + problem._g(state.x), jnp.inf)
    return value, residual, jnp.asarray(state.step_size, value.dtype)


def is_feasible(problem: Problem, x: Tree, tol: Array) -> Array:
    return problem.prox._contains(x, jnp.maximum(tol, rounding(x)))


class Recorder(Struct):
    """Writes a `History` of `length` entries; with a length of 0 it does nothing."""

    extra: Callable[[Tree], Tree] | None
    length: int = static()
    nans_raise: bool = static()

    @property
    def on(self) -> bool:
        return self.length > 0

    def start(self, x: Tree, metrics: Callable[[], Any]) -> History | None:
        shapes = jax.eval_shape(lambda: self._entry(x, metrics))
        each = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(shapes))
        limits.reserve(each * self.length, f"`history` of {self.length} steps", "Lower `max_steps`")
        fill = lambda v: padding((self.length, *v.shape), v.dtype, self.nans_raise)
        blank = jax.tree.map(fill, shapes)
        return self.write(blank, 0, x, metrics)

    def write(self, history: Any, count: Any, x: Tree, metrics: Callable[[], Any]) -> Any:
        if history is None:
            return None
        entry = self._entry(x, metrics)
        return jax.tree.map(
            lambda rows, row: rows.at[count].set(row.astype(rows.dtype)), history, entry
        )

    def _entry(self, x: Tree, metrics: Callable[[], Any]) -> History:
        value, residual, step_size = metrics()
        return History(value, residual, step_size, self._extra(x))

    def _extra(self, x: Tree) -> Tree:
        if self.extra is None:
            return None
        # Floats, so that there is a NaN to put past the end.
        as_float = lambda v: jnp.asarray(v, jnp.result_type(v, tree.real_dtype(x).type(0)))
        return jax.tree.map(as_float, self.extra(x))


def recorder(history: Any, max_steps: Any) -> Recorder:
    if not callable(history) and history not in (True, False, None):
        raise TypeError(
            f"`history` must be True, False or a function of x, got {inputs.describe(history)}."
        )
    if not history:
        return Recorder(None, 0, nans_raise())
    extra = as_function(history, "history") if callable(history) else None
    return Recorder(extra, inputs.as_count(max_steps, "max_steps") + 1, nans_raise())
