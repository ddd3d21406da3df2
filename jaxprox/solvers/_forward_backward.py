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
from jaxprox.core.candidate import Candidate
from jaxprox.core.loss import Point
from jaxprox.core.problem import Problem
from jaxprox.core.result import RUNNING, Status
from jaxprox.core.solver import Solver, nears_overflow, start_status, status_if
from jaxprox.core.unrolling import evaluate_or_reject, may_be_unrolled, unless_differentiated
from jaxprox.linalg import reductions
from jaxprox.steps._backtracking import Move, assess, measure_move
from jaxprox.steps._rule import Memory, Rule, Trial
from jaxprox.steps._schedules import as_rule

_MAX_TRIALS = 60  # each at least halves the step
_BLOWN_UP = 1e6  # growth of ‖x‖ that, with a step above the stable one, is no mere long way to go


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

    _unrolls = True

    def init(self, problem: Problem, x0: Tree, previous: Any = None) -> Any:
        return DescentState(*begin(problem, self.rule, x0, previous))

    def candidate(self, problem: Problem, state: Any) -> Candidate:
        return Candidate(x=state.x, step_size=state.step_size, first_order=True)


def begin(problem: Problem, rule: Rule, x0: Tree, previous: Any = None) -> tuple[Point, Progress]:
    """`f` at `x0`, and a first step, which is that of a `previous` state if it still suits."""
    point, memory = rule._start(problem, x0)
    norm, slope = reductions.norms(x0, point.grad)
    progress = Progress(
        memory=memory,
        step_size=memory.size,
        residual=jnp.ones_like(norm),
        status=start_status(point.value, norm, slope, memory.size),
        largest_norm=norm,
        origin=jnp.maximum(norm, lax.stop_gradient(memory.size) * slope),
    )
    if previous is None:
        return point, progress
    # A step that has collapsed, or one from a problem in other units, is worse than a new one.
    # The range is uneven: a long step costs a few failures, but a short one grows slowly.
    old = previous.progress
    suits = (old.memory.size > 1e-3 * memory.size) & (old.memory.size < 1e6 * memory.size)
    return point, progress._replace(
        memory=tree.where(suits, old.memory, memory._replace(num_steps=old.memory.num_steps)),
        largest_norm=jnp.where(suits, old.largest_norm, norm),
    )


def as_descent_rule(step_size: Any) -> Rule:
    return steps.backtracking() if step_size is None else as_rule(step_size)


def forward_backward(problem: Problem, point: Point, size: Array) -> Tree:
    return problem._prox(tree.add_scaled(point.x, -size, point.grad), size)


def evaluate_trial(problem: Problem, rule: Rule, x: Tree, start: Point) -> Point:
    """`f` at a trial `x`, unless no search needs it and the next step must evaluate it again."""
    if rule._searches:
        return evaluate_or_reject(problem, x, start.x)
    return problem._evaluate(x) if problem._fixed else start._replace(x=x)


def descend(
    problem: Problem, rule: Rule, point: Point, progress: Progress
) -> tuple[Point, Progress]:
    """One forward-backward step from `point`, tried again until the rule accepts it."""

    def attempt(progress: Progress) -> tuple[Point, Progress, Array]:
        size = rule._propose(problem, point, progress.memory)
        end = evaluate_trial(problem, rule, forward_backward(problem, point, size), point)
        accept, progress = judge(problem, rule, progress, measure_move(size, point, end.x), end)
        return tree.where(accept, end, point), progress, accept

    def search() -> tuple[Point, Progress, Array]:
        unfinished = lambda carry: ~carry[2] & (carry[1].status == RUNNING)
        start = (point, progress, jnp.array(False))
        return iterate(lambda carry: attempt(carry[1]), start, unfinished, _MAX_TRIALS)[0]

    if not rule._searches:
        return attempt(progress)[:2]
    if not may_be_unrolled(problem):
        return search()[:2]
    # Reverse mode cannot pass through the search, but the factors that it finds are piecewise
    # constant. So take the step that it accepted again.
    end, found, accept = detached(search)
    tried = progress.memory.size
    fixed = lax.stop_gradient(tried)
    change = (tried - fixed) / fixed  # 0, with the relative derivative of the size
    size, following = (v + v * change for v in (found.step_size, found.memory.size))
    x = tree.where(accept, forward_backward(problem, point, size), point.x)
    found = found._replace(step_size=size, memory=found.memory._replace(size=following))
    return unless_differentiated(end, problem._evaluate(x)), found


def judge(
    problem: Problem, rule: Rule, progress: Progress, move: Move, end: Point
) -> tuple[Array, Progress]:
    """Whether `rule` accepts a move with no momentum that ends at `end`, and the progress after."""
    trial = assess(problem, move, problem._cached(end), end, progress.largest_norm)
    memory = progress.memory._replace(size=move.size)
    accept, memory = rule._decide(
        problem, memory, trial, cautious=not problem.prox._convex, lenient=False
    )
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
    squared_residual: Array,
) -> Progress:
    """`progress` after a trial."""
    size = move.size
    move, value = lax.stop_gradient((move, end.value))
    finite, origin = trial.gamma_l < jnp.inf, progress.origin
    prox_failed = (
        jnp.isnan(move.squared_length) & (move.squared_gradient_step < jnp.inf)
    ) | jnp.isnan(move.size)
    diverged = accept & nears_overflow(move.squared_norm, value)
    if not rule._searches:
        unstable = trial.gamma_l > 4 / 3  # the limit with momentum
        blown_up = (move.squared_norm > (_BLOWN_UP * origin) ** 2) & (origin > 0)
        diverged |= (unstable & blown_up) | jnp.isinf(value)
    status = status_if(
        (prox_failed, Status.NON_FINITE),
        (diverged, Status.DIVERGED),
        (~finite & (not rule._searches), Status.NON_FINITE),
    )
    squared_scale = jnp.maximum(
        jnp.maximum(move.squared_norm, move.squared_gradient_step), (tree.eps(move.x) * origin) ** 2
    )
    if move.start.image is not None:  # the samples' terms of the gradient cancel too
        squared_scale = jnp.maximum(squared_scale, move.size * jnp.abs(move.start.value))
    residual = jnp.sqrt(tree.ratio(squared_residual, squared_scale))
    return progress._replace(
        step_size=jnp.where(accept, size, progress.step_size),
        residual=jnp.where(accept & finite, residual, progress.residual),
        status=status,
        largest_norm=jnp.maximum(
            progress.largest_norm, jnp.where(accept, jnp.sqrt(move.squared_norm), 0)
        ),
    )
