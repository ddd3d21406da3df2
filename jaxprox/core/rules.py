"""How each step rule proposes a step, and judges the trial of it."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox.core import implicit, inputs, tree
from jaxprox.core.closure import detached
from jaxprox.core.function import as_function
from jaxprox.core.loss import Point
from jaxprox.core.operator import is_factory, snake_case
from jaxprox.core.problem import Problem
from jaxprox.core.residual import first_step
from jaxprox.core.search import along, line_minimum
from jaxprox.core.struct import Struct

_EAGER = 30  # successes in a row after which a step is taken to be far too short


class Memory(NamedTuple):
    """What a rule carries from one trial to the next."""

    size: Array  # the step to try
    num_steps: Array  # steps taken
    streak: Array  # successes in a row, or minus the failures
    credit: Array  # past decrease that a non-monotone rule may spend


class Trial(NamedTuple):
    """A move `d` of step `γ`. Both loads are `γ` times a curvature: 1 is the classic limit."""

    load: Array  # from gradients; `inf` at a point that is not finite
    value_load: Array  # from values; NaN where rounding drowns them
    gain: Array  # ‖d‖²/γ
    room: Array  # a longer step could change something


class Rule(Struct):
    _name: ClassVar[Any] = property(lambda self: f"steps.{snake_case(type(self).__name__)}")
    _searches: ClassVar[bool] = False  # it may reject a trial

    def _start(self, problem: Problem, point: Point) -> Memory:
        size = self._first(problem, point).astype(point.value.dtype)
        return Memory(size, jnp.int32(0), jnp.int32(_EAGER), jnp.zeros_like(size))

    def _first(self, problem: Problem, point: Point) -> Array:
        return detached(lambda: first_step(problem, point))

    def _propose(self, problem: Problem, point: Point, memory: Memory) -> Array:
        return memory.size

    def _review(
        self, memory: Memory, trial: Trial, cautious: bool, lenient: bool
    ) -> tuple[Array, Memory]:
        """Whether to accept, and the memory after that.

        `cautious` aims at a load of at most 1. `lenient` keeps a trial that misses the aim yet
        still goes downhill, and only shortens the next.
        """
        return trial.load < jnp.inf, memory._replace(num_steps=memory.num_steps + 1)


class Schedule(Rule):
    """A step that depends on the count alone."""

    def __call__(self, count: Any) -> Array:
        raise NotImplementedError

    def _first(self, problem: Problem, point: Point) -> Array:
        return self(jnp.int32(0))

    def _propose(self, problem: Problem, point: Point, memory: Memory) -> Array:
        return self(memory.num_steps).astype(memory.size.dtype)


class Fixed(Schedule):
    size: Array

    def __call__(self, count: Any) -> Array:
        return self.size


class Scheduled(Schedule):
    fn: Callable[[Any], Any]

    def __call__(self, count: Any) -> Array:
        return inputs.non_negative(self.fn(count), "step_size", scalar=True)


class Diminishing(Schedule):
    scale: Array
    power: Array

    def __call__(self, count: Any) -> Array:
        return self.scale / (jnp.asarray(count, self.scale.dtype) + 1) ** self.power


class Geometric(Schedule):
    scale: Array
    ratio: Array

    def __call__(self, count: Any) -> Array:
        return self.scale * self.ratio ** jnp.asarray(count, self.ratio.dtype)


class Polyak(Rule):
    f_star: Array

    def _size(self, value: Array, slope: Array) -> Array:
        gap = jnp.maximum(value - self.f_star.astype(value.dtype), 0)
        slope = jnp.where(slope > 0, slope, jnp.inf)
        return gap / slope / slope

    def _first(self, problem: Problem, point: Point) -> Array:
        return self._size(point.value, tree.norm(point.grad))

    def _propose(self, problem: Problem, point: Point, memory: Memory) -> Array:
        return self._first(problem, point)


class Exact(Rule):
    def _propose(self, problem: Problem, point: Point, memory: Memory) -> Array:
        grad = lambda x: problem._evaluate(x).grad
        if problem._quadratic:
            norm = tree.norm(point.grad)
            unit = tree.scale(1 / jnp.where(norm > 0, norm, 1), point.grad)
            curvature = tree.vdot(unit, jax.jvp(grad, (point.x,), (unit,))[1])
            # With no curvature there is no minimum on the line, and the step runs away.
            convex = curvature > 0
            unbounded = jnp.where(norm > 0, 4, 1) * memory.size
            return jnp.where(convex, 1 / jnp.where(convex, curvature, 1), unbounded)
        slope = along(point.x, tree.scale(-1, point.grad), grad)
        size = detached(lambda: line_minimum(slope, memory.size))
        moved = size > 0
        size = implicit.fixed_point(size, lambda t: jnp.where(moved, slope(t), t))
        return jnp.where(moved, size, lax.stop_gradient(memory.size))


class Backtracking(Rule):
    initial: Array | None
    shrink: Array
    grow: Array
    sufficient_decrease: Array

    _searches = True

    def _first(self, problem: Problem, point: Point) -> Array:
        return super()._first(problem, point) if self.initial is None else self.initial

    def _review(
        self, memory: Memory, trial: Trial, cautious: bool, lenient: bool
    ) -> tuple[Array, Memory]:
        limit = 2 * (1 - self.sufficient_decrease)
        limit = jnp.minimum(limit, 1) if cautious else limit
        load = jnp.fmax(trial.load, trial.value_load) / limit
        passes = load <= 1.001  # the exact step of a quadratic must pass in spite of rounding
        accept = load <= 1.8 if lenient else passes
        eager = (memory.streak >= _EAGER) & (self.grow > 1) & (load < 0.25)
        growth = jnp.where(trial.room, jnp.where(eager, jnp.maximum(self.grow, 2), self.grow), 1)
        factor = jnp.where(passes, growth, _cut(memory, load, jnp.where(accept, 0.8, self.shrink)))
        memory = memory._replace(streak=jnp.where(accept & ~passes, 0, memory.streak))
        return accept, _after(memory, accept, factor)


class BarzilaiBorwein(Rule):
    _searches = True

    def _review(
        self, memory: Memory, trial: Trial, cautious: bool, lenient: bool
    ) -> tuple[Array, Memory]:
        load = jnp.where(jnp.isnan(trial.value_load), trial.load, trial.value_load)
        # The prox step guarantees this decrease of f + g, so no value of g is needed.
        decrease = trial.gain * ((0.5 if cautious else 1) - 1e-4 - load / 2)
        accept = (trial.load < jnp.inf) & (memory.credit + decrease >= 0)
        secant = jnp.where(trial.load > 0, jnp.minimum(1 / trial.load, 1e6), 2)
        factor = jnp.where(accept, jnp.where(trial.room, secant, 1), _cut(memory, load, 0.5))
        credit = jnp.where(accept, 0.85 * (memory.credit + decrease), memory.credit)
        return accept, _after(memory, accept, factor)._replace(credit=lax.stop_gradient(credit))


def as_schedule(step_size: Any) -> Schedule:
    rule = as_rule(step_size)
    if not isinstance(rule, Schedule):
        raise ValueError(f"`step_size` must be a number or a schedule here, got {rule._name}.")
    return rule


def as_rule(step_size: Any) -> Rule:
    """A number, a schedule or a rule, as a rule."""
    if isinstance(step_size, Rule):
        return step_size
    if is_factory(step_size):
        raise TypeError(f"`step_size` is {inputs.describe(step_size)}: call it first.")
    if isinstance(step_size, Struct):
        raise TypeError(
            "`step_size` must be a number, a schedule or a rule, not an operator or a loss."
        )
    if callable(step_size):
        return Scheduled(as_function(step_size, "step_size"))
    return Fixed(inputs.positive(step_size, "step_size", scalar=True))


def _cut(memory: Memory, load: Array, shrink: Any) -> Array:
    """Aim at a load of 1, but trust a huge one only as failures mount: `exp` overstates it."""
    failures = jnp.clip(1 - memory.streak, 1, 4).astype(load.dtype)
    return jnp.fmax(jnp.minimum(shrink, 1 / jnp.abs(load)), 0.1**failures)


def _after(memory: Memory, accept: Array, factor: Array) -> Memory:
    info = jnp.finfo(memory.size.dtype)
    size = memory.size * lax.stop_gradient(factor).astype(memory.size.dtype)
    streak = jnp.where(accept, jnp.maximum(memory.streak, 0) + 1, jnp.minimum(memory.streak, 0) - 1)
    size = jnp.clip(size, info.tiny, info.max)
    return memory._replace(size=size, num_steps=memory.num_steps + accept, streak=streak)
