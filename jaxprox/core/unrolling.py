"""What a step needs so that its derivative is that of the step that ran."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox._jax.tracers import is_traced
from jaxprox.base import tree
from jaxprox.base.tree import Tree
from jaxprox.core.loss import Point
from jaxprox.core.problem import Problem
from jaxprox.core.tolerances import NEGLIGIBLE

_PER_DOUBLING = 4  # levels of a rounded size, which is then within 9% of the measured one


def may_be_unrolled(problem: Problem) -> bool:
    """Whether a derivative may enter the steps: with `diff="unroll"`, or in a user's own loop."""
    return problem._unrolled or (problem._unrolled is not None and not problem._fixed)


def for_users_solver(problem: Problem) -> Problem:
    """It may change between steps, as in a user's loop, but the driver says if it is unrolled."""
    return problem._with(_fixed=False, _unrolled=problem._unrolled or None)


def piecewise_constant(problem: Problem, size: Array) -> Array:
    """A measured `size` that steers the steps, rounded to a power of `2^¼` if those are unrolled.

    Its derivative is then 0. Without rounding, each size would depend on the moves that the sizes
    before it made. That feedback is chaotic: its derivative grows even as the iterates converge.
    """
    if not may_be_unrolled(problem):
        return size
    size = lax.stop_gradient(size)
    rounded = 2 ** (jnp.round(_PER_DOUBLING * jnp.log2(size)) / _PER_DOUBLING)
    return jnp.where((rounded > 0) & (rounded < jnp.inf), rounded, size)


def shows_curvature(like: Tree, squared_move: Array, squared_norm: Array) -> Array:
    """Whether a move is well above rounding. Only after such a move may an unrolled step grow.

    A point that has converged stays put under a step that is far too long. Its derivative does not.
    """
    return squared_move > tree.eps(like) ** (2 * NEGLIGIBLE) * squared_norm


@jax.custom_jvp
def unless_differentiated(plain: Any, differentiable: Any) -> Any:
    """Two ways to one value. Only a derivative takes the second, and `jit` drops the other."""
    return plain


unless_differentiated.defjvp(lambda primals, tangents: (primals[1], tangents[1]))


def evaluate_or_reject(problem: Problem, x: Tree, fallback: Tree) -> Point:
    """`f` at a trial `x`, which the caller rejects if the value is not finite.

    In reverse mode a NaN there would still reach the data, so the derivative is then taken at the
    `fallback`, where `f` is finite.
    """
    trial = problem._evaluate(x)
    if not (may_be_unrolled(problem) and is_traced(trial)):
        return trial
    trial = lax.stop_gradient(trial)
    finite = tree.all_finite((trial.value, trial.grad))
    safe = problem._evaluate(tree.where(finite, x, lax.stop_gradient(fallback)))
    failure = jnp.where(jnp.isfinite(trial.value), jnp.nan, trial.value)
    safe = safe._replace(x=x, value=jnp.where(finite, safe.value, failure))
    return unless_differentiated(trial, safe)
