"""Choose alpha by cross-validation."""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprox._jax import control
from jaxprox._jax.mesh import compiled_on_mesh
from jaxprox.base import inputs, tree
from jaxprox.base.struct import Struct, static
from jaxprox.core.result import Result, Status
from jaxprox.driver.warning import warn_of_nan_derivative, watched
from jaxprox.models._data import check_length
from jaxprox.models._fit import Fit
from jaxprox.models._frames import check_rows
from jaxprox.models._labels import class_weights
from jaxprox.models._model import Estimate
from jaxprox.models._path import Grid, as_search
from jaxprox.models._sweep import (
    blank,
    for_loops,
    repeat,
    summary,
    warm_solve,
    without_gram,
    written,
)
from jaxprox.models._task import Task


class CrossValidation(Struct):
    """Validation losses along a grid of alphas, and the fit at the best one."""

    alphas: Array
    scores: Array
    alpha: Array
    fit: Fit
    fold_scores: Array
    folds: Array
    status: Array

    @property
    def converged(self) -> Array:
        return self.status == int(Status.CONVERGED)


class Folds(Struct):
    given: Array | None  # the fold of each row
    count: int = static()

    def on(self, task: Task) -> Array:
        """Deal out the rows like cards: shuffled in a fixed way, and then sorted by class."""
        if self.given is not None:
            return self.given
        rows = task.X.shape[0]
        keys = [tree.scatter_like(jnp.zeros(rows, jnp.float32))]
        keys += [task.y] if task.num_classes else []
        keys += [] if task.weights is None else [task.weights == 0]
        return jnp.argsort(jnp.lexsort(keys)) % self.count


def cross_validate(
    model: Callable[..., Any],
    X: Any,
    y: Any,
    alphas: Any = None,
    folds: Any = 5,
    *,
    num_alphas: int = 100,
    min_ratio: Any = None,
    **arguments: Any,
) -> CrossValidation:
    """Score a `path` on each held-out fold, and fit all rows at the best alpha, in one loop.

    Args:
        model: as for `path`, like all but `folds`.
        folds: their number, or a label for each row that names its fold. With a number, the rows
            are shuffled in a fixed way, and each class is spread evenly over the folds.

    Returns:
        A pytree with `alphas`; `scores`, the model's mean loss on held-out rows at each alpha, so
        lower is better; `alpha`, the best; `fit`; `fold_scores`, with a column for each fold;
        `folds`, the fold of each row; and `status` and `converged`, for each alpha on all folds.

    Examples:
        >>> X = jnp.arange(10.0)[:, None]
        >>> search = models.cross_validate(models.lasso, X, 2 * X[:, 0], [10.0, 1.0, 0.125])
        >>> print(search.alpha, search.scores.argmin(), search.fit.coef.round(2))
        0.125 2 [1.98]
    """
    check_rows(X, y=y, sample_weight=arguments.get("sample_weight"), folds=folds)
    task, grid = as_search(model, X, y, alphas, num_alphas, min_ratio, arguments)
    search, metrics = _cross_validate(task.at(grid.alphas), grid, _as_folds(folds, task))
    task.report(metrics, stacklevel=2)
    task.report(search.fit.result, stacklevel=2)
    return watched(search.replace(fit=task.handed_over(search.fit)), "scores", "fold_scores")


@functools.partial(compiled_on_mesh, on_nan_derivative=warn_of_nan_derivative)
def _cross_validate(task: Task, grid: Grid, folds: Folds) -> tuple[CrossValidation, Result]:
    task, fold_of, last = for_loops(task), folds.on(task), folds.count
    alphas = grid.on(task.prepared())

    def best(totals: Array) -> Array:
        # Of equal scores the largest alpha wins, as it gives the simplest model.
        scores = jnp.sum(totals[:last], axis=0)
        alpha = alphas[jnp.argmin(jnp.where(jnp.isnan(scores), jnp.inf, scores))]
        return jnp.where(jnp.all(jnp.isnan(scores)), jnp.nan, alpha)

    def hold_out(fold: Array, state: Any) -> Any:
        """One more fold than there are holds out nothing, and solves at the best alpha alone."""
        # Held-out rows get a weight of 0, so that all folds have one shape and share `X`.
        problem = task.prepared(fold_of != fold).for_many()
        w, first = jnp.where(fold_of == fold, task.row_weights(), 0), problem.start()
        final, table = fold == last, state[0]
        chosen = best(table[0])

        def solve(before: Any, i: Array) -> Any:
            alpha = jnp.where(final, chosen, alphas[i])
            solution = warm_solve(problem, alpha, before.result, first, i > 0)
            return solution, (jnp.sum(w * problem.losses(solution)), summary(solution.result))

        def visit(before: Any, i: Array) -> Any:
            return control.cond(final & (i > 0), lambda same, _: (same, nothing), solve, before, i)

        # The state of another fold is of another loss.
        solution, row = control.scan(visit, tree.zeros_like(state[1]), jnp.arange(len(alphas)))
        return written(table, fold, row), solution, chosen

    def example() -> Estimate:
        problem = task.prepared(fold_of != 0).for_many()
        return problem.solve(alphas[0], problem.start())

    solution = blank(example)
    entry = lambda: (alphas[0], summary(solution.result))
    nothing, table = blank(entry), blank(entry, last + 1, len(alphas))
    table, solution, alpha = repeat(last + 1, hold_out, (table, solution, alphas[0]))

    solution = solution._replace(result=without_gram(solution.result))
    totals, metrics = jax.tree.map(lambda v: v[:last], table)
    by_fold = tree.ratio(totals.T, class_weights(fold_of, task.row_weights(), last)[None])
    columns = alphas, jnp.sum(totals, axis=0), by_fold, jnp.max(metrics.status, axis=0)
    alphas, scores, by_fold, status = grid.as_given(columns)
    return CrossValidation(
        alphas, scores, alpha, task.as_fit(solution), by_fold, fold_of, status
    ), metrics


def _as_folds(folds: Any, task: Task) -> Folds:
    rows = task.X.shape[0]
    if inputs.is_traced(folds) or np.ndim(folds) == 0:
        folds = Folds(None, inputs.as_count(folds, "folds", 2))
    else:
        check_length(folds, "folds", rows)
        names, numbers = np.unique(np.asarray(folds), return_inverse=True)
        if numbers.ndim != 1 or len(names) < 2:
            raise ValueError("`folds` must be a number, or a vector that names two or more folds.")
        folds = Folds(numbers, len(names))  # type: ignore[arg-type]
    with jax.ensure_compile_time_eval():
        _check_enough(folds, task)
    return folds


def _check_enough(folds: Folds, task: Task) -> None:
    count = folds.count
    counted: Any = np.ones(task.X.shape[0], bool)
    if task.weights is not None and not inputs.is_traced(task.weights):
        counted = inputs.on_host(task.weights) > 0
    if count > counted.sum():
        raise ValueError(
            f"`folds` is {count}, but only {counted.sum()} rows count: use no more than that."
        )
    if task.num_classes and not inputs.is_traced(task.y):
        y = inputs.on_host(task.y)
        if any(((y == k) & counted).sum() == 1 for k in range(task.num_classes)):
            raise ValueError(
                "`y` has a class with one row, which cannot be both learnt and held out: drop it."
            )
        if folds.given is not None and task.classes is not None:
            _warn_of_absent_classes(folds.given, np.where(counted, y, -1), task.classes.labels)


def _warn_of_absent_classes(folds: Any, codes: Any, labels: Any) -> None:
    for k, label in enumerate(np.asarray(labels).tolist()):
        if len(set(folds[codes == k].tolist())) == 1:
            warnings.warn(
                f"All rows of the class {label!r} are in one of the `folds`, so it is absent from "
                "the rows that are trained on for that fold, and the scores are arbitrary. Spread "
                "each class over several folds, as a number of `folds` does.",
                stacklevel=5,
            )
