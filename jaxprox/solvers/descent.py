"""The forward-backward step with its line search, which all the gradient methods share."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxprox import steps
from jaxprox.core import gauge, tree
from jaxprox.core.closure import detached
from jaxprox.core.loop import iterate
from jaxprox.core.loss import Point
from jaxprox.core.problem import Problem
from jaxprox.core.result import RUNNING, Status
from jaxprox.core.rules import Memory, Rule, Trial, as_rule
from jaxprox.core.search import excess
from jaxprox.core.solver import Solver, runs_away, start_status, status_if
from jaxprox.core.tree import Tree

_MAX_TRIALS = 60


class Progress(NamedTuple):
    """The scalars of a gradient method."""

    memory: Memory
    step_size: Array
    residual: Array
    status: Array
    reach: Array  # the largest ‖x‖ so far
    origin: Array  # the size of x0 or of the first move


class DescentState(NamedTuple):
    point: Point
    progress: Progress
    velocity: Tree = None

    @property
    def x(self) -> Tree:
        return self.point.x

    @property
    def step_size(self) -> Array:
        return self.progress.step_size

    @property
    def residual(self) -> Array:
        return self.progress.residual

    @property
    def status(self) -> Array:
        return self.progress.status


class Descent(Solver):
    """A method that steps along `−∇f` by a rule."""

    rule: Rule

    def _init(self, problem: Problem, x0: Tree) -> Any:
        point = problem._evaluate(x0)
        memory = self.rule._start(problem, point)
        norm, slope = gauge.norms(x0, point.grad)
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
        reach = jnp.where(sound, old.progress.reach, fresh.progress.reach)
        return fresh._replace(progress=fresh.progress._replace(memory=memory, reach=reach))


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
        accept, progress = review(problem, rule, progress, measure(size, point, end.x), end)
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


class Move(NamedTuple):
    """A step of `size` from `start` to `x`, and the squared lengths that describe it."""

    size: Array
    start: Point
    x: Tree
    moved: Array  # of x − start
    norm: Array  # of x
    pushed: Array  # of size·∇f
    onward: Array | None  # ⟨x − start, velocity⟩


def measure(size: Array, start: Point, x: Tree, velocity: Tree = None) -> Move:
    move, push = tree.sub(x, start.x), tree.scale(size, start.grad)
    pairs = [(move, move), (x, x), (push, push)] + ([] if velocity is None else [(move, velocity)])
    moved, norm, pushed, *rest = gauge.dots(*pairs)
    return Move(size, start, x, moved, norm, pushed, rest[0] if rest else None)


def review(
    problem: Problem,
    rule: Rule,
    progress: Progress,
    taken: Move,
    end: Point,
    beyond: tuple[Tree, Array] | None = None,
) -> tuple[Array, Progress]:
    """Judge a move, after `f` was evaluated at `end`.

    With momentum, `beyond` holds the problem's trace at `x`, and whether `end` lies past `x`.
    """
    trace, ahead = beyond or (problem._trace(end), None)
    (step, start, x, moved, norm, pushed, _), trace, end = lax.stop_gradient((taken, trace, end))
    move, whole = tree.sub(x, start.x), tree.sub(end.x, start.x)
    # The gradients may miss a hill between them, which the values show.
    by_value = rule._searches and not problem._quadratic
    pairs = {"linear": (start.grad, whole), "squared": (whole, whole)} if by_value else {}
    if start.image is None:
        pairs["bend"] = tree.sub(trace, start.grad), move
    if ahead is None:  # the gradient at x is known, and with it γ(∇f + s)
        pairs["error"] = (tree.add_scaled(move, -step, tree.sub(end.grad, start.grad)),) * 2
    sums = dict(zip(pairs, gauge.dots(*pairs.values()), strict=True))
    bend = sums["bend"] if "bend" in sums else lax.stop_gradient(problem._bend(start, move, trace))
    finite = jnp.isfinite(bend + end.value + moved)
    # A move within the rounding of x says nothing about the curvature.
    clear = moved > (2 * tree.eps(x)) ** 2 * norm
    load = jnp.where(finite, jnp.where(clear, step * bend / moved, 0), jnp.inf)

    value_load = jnp.nan * load
    if by_value:
        amount, counts = excess(start, end, sums["linear"], sums["squared"], progress.reach)
        leeway = 1 if ahead is None else jnp.where(ahead, 2, 1)
        value_load = jnp.where(counts, 2 * step * amount / sums["squared"] / leeway, jnp.nan)
    room = (moved > 0) | ((pushed > 0) & (pushed < 1e-4 * norm))
    trial = Trial(load, value_load, moved / step, room)
    cautious = ahead is not None or not problem.prox._convex
    lenient = taken.onward is not None and problem.prox._convex
    accept, memory = rule._review(
        progress.memory._replace(size=taken.size), trial, cautious, lenient
    )

    broken_prox = jnp.isnan(moved) & (pushed < jnp.inf) | jnp.isnan(step)
    diverged = accept & runs_away(norm, end.value)
    if not rule._searches:
        grown = norm > (1e6 * progress.origin) ** 2
        diverged |= ((load > 4 / 3) & grown & (progress.origin > 0)) | jnp.isinf(end.value)
    status = status_if(
        (broken_prox, Status.NON_FINITE),
        (diverged, Status.DIVERGED),
        (~finite & (not rule._searches), Status.NON_FINITE),
    )
    scale = jnp.maximum(jnp.maximum(norm, pushed), (tree.eps(x) * progress.origin) ** 2)
    if start.image is not None:  # the samples' shares of the gradient cancel too
        scale = jnp.maximum(scale, step * jnp.abs(start.value))
    residual = jnp.where(
        finite, jnp.sqrt(tree.ratio(sums.get("error", moved), scale)), progress.residual
    )
    reach = jnp.where(accept, jnp.maximum(progress.reach, jnp.sqrt(norm)), progress.reach)
    return accept, Progress(memory, taken.size, residual, status, reach, progress.origin)
