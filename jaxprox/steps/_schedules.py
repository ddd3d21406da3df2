"""Steps that depend on the count alone."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxprox.base import inputs
from jaxprox.base.function import as_function
from jaxprox.base.struct import Struct
from jaxprox.core.loss import Point
from jaxprox.core.operator import is_factory
from jaxprox.core.problem import Problem
from jaxprox.steps._rule import Memory, Rule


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


def diminishing(scale: Any, power: Any = 0.5) -> Rule:
    """`scale / (k + 1)^power` at step `k = 0, 1, …`.

    Args:
        scale: the first step.
        power: 0.5 suits a convex problem, and 1 a strongly convex one.

    Examples:
        >>> print(steps.diminishing(1.0)(3))
        0.5
    """
    scale = inputs.positive(scale, "scale", scalar=True)
    return Diminishing(scale, inputs.non_negative(power, "power", scalar=True))


def geometric(scale: Any, ratio: Any) -> Rule:
    """`scale · ratio^k` at step `k = 0, 1, …`.

    Args:
        scale: the first step.
        ratio: in `(0, 1]`. The steps add up to `scale / (1 − ratio)`, which must be far enough.

    Examples:
        >>> print(steps.geometric(1.0, 0.5)(2))
        0.25
    """
    ratio = inputs.in_interval(ratio, "ratio", "(0, 1]")
    return Geometric(inputs.positive(scale, "scale", scalar=True), ratio)
