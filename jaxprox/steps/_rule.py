"""How each step rule proposes a step, and judges the trial of it."""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox._jax.closure import detached
from jaxprox.base.struct import Struct
from jaxprox.base.tree import Tree
from jaxprox.core.loss import Point
from jaxprox.core.operator import snake_case
from jaxprox.core.problem import Problem
from jaxprox.core.unrolling import may_be_unrolled, piecewise_constant
from jaxprox.steps._initial import evaluate_with_step, first_step

EAGER = 30  # successes in a row after which a step is taken to be far too short


class Memory(NamedTuple):
    """What a rule carries from one trial to the next."""

    size: Array  # the step to try
    num_steps: Array  # steps taken
    streak: Array  # successes in a row, or minus the failures
    credit: Array  # past decrease that a non-monotone rule may spend


class Trial(NamedTuple):
    """A move `d` of step `γ`. `L` is its secant curvature: `γL = 1` is the classic limit."""

    gamma_l: Array  # from gradients; `inf` at a point that is not finite
    gamma_l_by_values: Array  # from values; NaN where rounding drowns them
    gain: Array  # ‖d‖²/γ
    may_grow: Array  # a longer step could change something


class Rule(Struct):
    _name: ClassVar[Any] = property(lambda self: f"steps.{snake_case(type(self).__name__)}")
    _searches: ClassVar[bool] = False  # it may reject a trial
    _probes: ClassVar[Any] = False  # its first step is `first_step`

    def _start(self, problem: Problem, x0: Tree) -> tuple[Point, Memory]:
        if self._probes and problem.fun is not None and not may_be_unrolled(problem):
            point, size = evaluate_with_step(problem, x0)
        else:
            point = problem._evaluate(x0)
            size = self._first(problem, point)
        size = size.astype(point.value.dtype)
        return point, Memory(size, jnp.int32(0), jnp.int32(EAGER), jnp.zeros_like(size))

    def _first(self, problem: Problem, point: Point) -> Array:
        return piecewise_constant(problem, detached(lambda: first_step(problem, point)))

    def _propose(self, problem: Problem, point: Point, memory: Memory) -> Array:
        return memory.size

    def _decide(
        self, problem: Problem, memory: Memory, trial: Trial, cautious: bool, lenient: bool
    ) -> tuple[Array, Memory]:
        """Whether to accept, and the memory after that.

        `cautious` aims at `γL ≤ 1`. `lenient` keeps a trial that misses the aim yet
        still goes downhill, and only shortens the next.
        """
        return trial.gamma_l < jnp.inf, memory._replace(num_steps=memory.num_steps + 1)
