"""A model at many alphas, each started from the one before."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprox._jax.mesh import compiled_on_mesh
from jaxprox.base import inputs
from jaxprox.base.struct import Struct, static
from jaxprox.core.result import Result, Status
from jaxprox.driver.warning import warn_of_nan_derivative, watched
from jaxprox.models._kernel_ridge import kernel_ridge, kernel_ridge_task
from jaxprox.models._lasso import (
    elastic_net,
    elastic_net_task,
    group_lasso,
    group_lasso_task,
    lasso,
    lasso_task,
)
from jaxprox.models._logistic import logistic, logistic_task
from jaxprox.models._poisson import poisson, poisson_task
from jaxprox.models._ridge import ridge, ridge_task
from jaxprox.models._svm import svm, svm_task
from jaxprox.models._sweep import blank, for_loops, repeat, summary, warm_solve, written
from jaxprox.models._task import Prepared, Task, as_alpha

# For each model with an `alpha`, the function that checks its other arguments.
_TASKS: dict[Any, Callable[..., Task]] = {
    lasso: lasso_task,
    elastic_net: elastic_net_task,
    group_lasso: group_lasso_task,
    ridge: ridge_task,
    kernel_ridge: kernel_ridge_task,
    logistic: logistic_task,
    poisson: poisson_task,
    svm: svm_task,
}


class Path(Struct):
    """Fits along a grid of alphas, which is the first axis of every field."""

    alphas: Array
    coefs: Array
    intercepts: Array
    values: Array
    status: Array
    num_steps: Array

    @property
    def converged(self) -> Array:
        return self.status == int(Status.CONVERGED)


class Grid(Struct):
    """The given alphas, or how to space the default ones."""

    alphas: Array | None  # descending
    places: Array | None  # where each of those given is among them
    min_ratio: Array | None
    size: int = static()

    def on(self, problem: Prepared) -> Array:
        if self.alphas is not None:
            return self.alphas.astype(problem.y.dtype)
        top, bottom = lax.stop_gradient(problem.alpha_range())
        ratio = bottom / top if self.min_ratio is None else self.min_ratio.astype(top.dtype)
        return top * ratio ** jnp.linspace(0, 1, self.size, dtype=top.dtype)

    def as_given(self, rows: Any) -> Any:
        """`rows`, which has one for each descending alpha, in the order that the user gave."""
        return rows if self.places is None else jax.tree.map(lambda v: v[self.places], rows)


def path(
    model: Callable[..., Any],
    X: Any,
    y: Any,
    alphas: Any = None,
    *,
    num_alphas: int = 100,
    min_ratio: Any = None,
    **arguments: Any,
) -> Path:
    """Fit `model` at each alpha, from the largest down with warm starts, in one compiled loop.

    Args:
        model: a function of `models` that takes an `alpha`, or a `functools.partial` of one.
        X: as for that model.
        y: likewise.
        alphas: in any order, which the answer keeps. By default they fall geometrically from
            `alpha_max`, the least alpha at which all coefficients are 0.
        num_alphas: the length of the default grid.
        min_ratio: its last alpha over its first. For a sparse model that is 1e-3, or 1e-2 if `X`
            has no more rows than columns.
        **arguments: the model's keyword arguments and options.

    Returns:
        A pytree with `alphas`, `coefs`, `intercepts`, `values` (the objective), `status`,
        `converged` and `num_steps`, each with an entry for each alpha.

    Examples:
        >>> X, y = [[1.0], [-1.0]], [4.0, 0.0]
        >>> fits = models.path(models.lasso, X, y, num_alphas=3, min_ratio=0.25)
        >>> print(fits.alphas.round(6), fits.coefs[:, 0].round(6), fits.converged)
        [2.  1.  0.5] [0.  1.  1.5] [ True  True  True]
    """
    task, grid = as_search(model, X, y, alphas, num_alphas, min_ratio, arguments)
    fits, metrics = _path(task.at(grid.alphas), grid)
    task.report(metrics, stacklevel=2)
    return watched(fits, "coefs", "intercepts")


def as_search(
    model: Any, X: Any, y: Any, alphas: Any, num_alphas: Any, min_ratio: Any, arguments: Any
) -> tuple[Task, Grid]:
    """The checked arguments of `path` and `cross_validate`."""
    task = _as_task(model, X, y, arguments)
    if task.options.settings.state is not None:
        raise TypeError("`state` is for a single fit: here each alpha starts from the one before.")
    places = None
    if alphas is not None:
        alphas = as_alpha(task.model, alphas, "alphas")
        if alphas.ndim != 1 or not alphas.size:
            raise ValueError(
                f"`alphas` must be a vector of one or more values, got shape {alphas.shape}. For "
                "a default grid of some length, give `num_alphas`."
            )
        xp: Any = jnp if inputs.is_traced(alphas) else np
        order = xp.argsort(-xp.asarray(alphas))
        alphas, places = xp.asarray(alphas)[order], xp.argsort(order)
    if min_ratio is not None:
        min_ratio = inputs.in_interval(min_ratio, "min_ratio", "(0, 1]")
    return task, Grid(alphas, places, min_ratio, inputs.as_count(num_alphas, "num_alphas", 1))


def _as_task(model: Any, X: Any, y: Any, arguments: dict[str, Any]) -> Task:
    if "alpha" in arguments:
        raise TypeError("`alpha` is what this varies: give the values to try as `alphas`.")
    function, positional = model, (X, y)
    while isinstance(function, functools.partial):
        positional, arguments = (*function.args, *positional), function.keywords | arguments
        function = function.func
    if not any(function is known for known in _TASKS):
        raise TypeError(
            f"`model` must be one of models.{', '.join(m.__name__ for m in _TASKS)}, or a "
            f"functools.partial of one; got {inputs.describe(model)}."
        )
    bound = inspect.signature(function).bind(*positional, **arguments | {"alpha": None})
    bound.apply_defaults()
    given = bound.arguments
    del given["alpha"]
    return _TASKS[function](**given.pop("options"), **given)


@functools.partial(compiled_on_mesh, on_nan_derivative=warn_of_nan_derivative)
def _path(task: Task, grid: Grid) -> tuple[Path, Result]:
    problem = for_loops(task).prepared().for_many()
    alphas, first = grid.on(problem), problem.start()
    keep = lambda solution: (solution.coef, solution.intercept, summary(solution.result))

    def advance(i: Array, state: Any) -> Any:
        solution = warm_solve(problem, alphas[i], state[0], first, i > 0)
        return solution.result, written(state[1], i, keep(solution))

    nothing = blank(lambda: problem.solve(alphas[0], first))
    rows = blank(lambda: keep(nothing), len(alphas))
    rows = repeat(len(alphas), advance, (nothing.result, rows))[1]
    alphas, (coefs, intercepts, metrics) = grid.as_given((alphas, rows))
    return Path(
        alphas, coefs, intercepts, metrics.value, metrics.status, metrics.num_steps
    ), metrics
