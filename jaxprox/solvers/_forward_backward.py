"""The forward-backward step, and the bookkeeping that all the gradient methods share."""

from operator import attrgetter
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxprox import steps
from jaxprox._jax.closure import detached
from jaxprox.base import tree
from jaxprox.base.loop import iterate
from jaxprox.base.tree import Tree
from jaxprox.core.loss import Point
from jaxprox.core.problem import Problem
from jaxprox.core.result import RUNNING, Status
from jaxprox.core.solver import Solver, runs_away, start_status, status_if
from jaxprox.linalg import reductions
from jaxprox.steps._backtracking import Move, assess, measure
from jaxprox.steps._rule import Memory, Rule, Trial
from jaxprox.steps._schedules import as_rule

_MAX_TRIALS = 60


class Progress(NamedTuple):
    """The scalars of a gradient method."""

    memory: Memory
    step_size: Array
    residual: Array
    status: Array
    largest_norm: Array  # of x so far
    origin: Array  # the size of x0 or of the first move


# What every state offers, for one that keeps it in a `Progress`.
FROM_PROGRESS = [property(attrgetter(f"progress.{n}")) for n in ("step_size", "residual", "status")]


class DescentState(NamedTuple):
    point: Point
    progress: Progress
    velocity: Tree = None

    @property
    def x(self) -> Tree:
        return self.point.x

    step_size, residual, status = FROM_PROGRESS  # type: ignore[misc]


class Descent(Solver):
    """A method that steps along `−∇f` by a rule."""

    rule: Rule

    _margin = 100  # its steps are shorter than the error by the condition number

    def _init(self, problem: Problem, x0: Tree) -> Any:
        point, memory = self.rule._start(problem, x0)
        norm, slope = reductions.norms(x0, point.grad)
        origin = jnp.maximum(norm, lax.stop_gradient(memory.size) * slope)
        status = start_status(point.value, norm, slope, memory.size)
        return DescentState(
            point, Progress(memory, memory.size, jnp.ones_like(norm), status, norm, origin)
        )

    def _resume(self, problem: Problem, fresh: Any, old: Any) -> Any:
        # A step that has collapsed, or one from a problem in other units, is worse than a new one.
        new, kept = fresh.progress.memory, old.progress.memory
        sound = (kept.size > 1e-3 * new.size) & (kept.size < 1e6 * new.size)
        memory = tree.where(sound, kept, new._replace(num_steps=kept.num_steps))
        largest_norm = jnp.where(sound, old.progress.largest_norm, fresh.progress.largest_norm)
        return fresh._replace(
            progress=fresh.progress._replace(memory=memory, largest_norm=largest_norm)
        )


def as_descent_rule(step_size: Any) -> Rule:
    return steps.backtracking() if step_size is None else as_rule(step_size)


def forward_backward(problem: Problem, point: Point, size: Array) -> Tree:
    return problem._prox(tree.add_scaled(point.x, -size, point.grad), size)


def descend(
    problem: Problem, rule: Rule, point: Point, progress: Progress
) -> tuple[Point, Progress]:
    """One forward-backward step from `point`, tried again until the rule accepts it."""

    def attempt(progress: Progress) -> tuple[Point, Progress, Array]:
        size = rule._propose(problem, point, progress.memory)
        end = problem._evaluate(forward_backward(problem, point, size))
        accept, progress = judge(problem, rule, progress, measure(size, point, end.x), end)
        return tree.where(accept, end, point), progress, accept

    def search() -> tuple[Point, Progress, Array]:
        unfinished = lambda carry: ~carry[2] & (carry[1].status == RUNNING)
        start = (point, progress, jnp.array(False))
        return iterate(lambda carry: attempt(carry[1]), start, unfinished, _MAX_TRIALS)[0]

    if not rule._searches:
        return attempt(progress)[:2]
    if not problem._unrolled:
        return search()[:2]
    # Reverse mode cannot pass through the search, nor through a trial that gave NaN.
    _, found, accept = detached(search)
    size = progress.memory.size * lax.stop_gradient(found.step_size / progress.memory.size)
    x = tree.where(accept, forward_backward(problem, point, size), point.x)
    following = size * lax.stop_gradient(found.memory.size / found.step_size)
    return problem._evaluate(x), found._replace(memory=found.memory._replace(size=following))


def judge(
    problem: Problem, rule: Rule, progress: Progress, move: Move, end: Point
) -> tuple[Array, Progress]:
    """Whether `rule` accepts a move with no momentum that ends at `end`, and the progress after."""
    trial = assess(problem, move, problem._cached(end), end, progress.largest_norm)
    memory = progress.memory._replace(size=move.size)
    accept, memory = rule._decide(memory, trial, cautious=not problem.prox._convex, lenient=False)
    # The gradient at x is known, and with it γ(∇f + s).
    change = tree.sub(end.grad, move.start.grad)
    error = tree.add_scaled(tree.sub(move.x, move.start.x), -move.size, change)
    (squared,) = reductions.dots((error, error))
    return accept, record(rule, progress._replace(memory=memory), move, trial, accept, end, squared)


def record(
    rule: Rule,
    progress: Progress,
    move: Move,
    trial: Trial,
    accept: Array,
    end: Point,
    error: Array,
) -> Progress:
    """`progress` after a trial. `error` is the squared length that estimates the residual."""
    (step, start, x, moved, norm, pushed, _), value = lax.stop_gradient((move, end.value))
    finite, origin = trial.gamma_l < jnp.inf, progress.origin
    diverged = accept & runs_away(norm, value)
    if not rule._searches:
        grown = (norm > (1e6 * origin) ** 2) & (origin > 0)
        diverged |= ((trial.gamma_l > 4 / 3) & grown) | jnp.isinf(value)
    status = status_if(
        (jnp.isnan(moved) & (pushed < jnp.inf) | jnp.isnan(step), Status.NON_FINITE),  # the prox
        (diverged, Status.DIVERGED),
        (~finite & (not rule._searches), Status.NON_FINITE),
    )
    scale = jnp.maximum(jnp.maximum(norm, pushed), (tree.eps(x) * origin) ** 2)
    if start.image is not None:  # the samples' terms of the gradient cancel too
        scale = jnp.maximum(scale, step * jnp.abs(start.value))
    residual = jnp.where(finite, jnp.sqrt(tree.ratio(error, scale)), progress.residual)
    largest = jnp.maximum(progress.largest_norm, jnp.where(accept, jnp.sqrt(norm), 0))
    return Progress(progress.memory, move.size, residual, status, largest, origin)
