"""On a large problem most steps are plain, and only some measure the curvature and the residual.

Each measurement is a pass over memory, and together they cost several times what a step does. If a
measured step fails, the plain steps before it are undone.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox.base import tree
from jaxprox.base.loop import iterate
from jaxprox.base.tree import Tree
from jaxprox.core.loss import LinearLoss
from jaxprox.core.problem import Problem
from jaxprox.linalg.linear_maps import Matrix
from jaxprox.linalg.reductions import LONG

_MOST_PLAIN = 15  # steps in a row: so many cost about twice what the measurements do


class Cadence(NamedTuple):
    checkpoint: Any  # that of the iterate after the last measured step: what it takes to go back
    num_plain: Array  # steps between that one and the next
    left: Array  # how many of them are still to come


def start_cadence(problem: Problem, x: Tree, first: Any) -> Cadence | None:
    """`None` if every step is to be measured.

    With a matrix in the loss, measuring costs little next to the products. In an unrolled
    derivative, a step that was undone could still give NaN.
    """
    has_matrix = isinstance(problem.fun, LinearLoss) and isinstance(problem.fun.A, Matrix)
    if tree.size(x) < LONG or has_matrix or problem._unrolled or not problem.prox._convex:
        return None
    return Cadence(checkpoint=first.checkpoint, num_plain=jnp.int32(0), left=jnp.int32(0))


def step_in_cadence(
    problem: Problem,
    state: Any,
    plain: Callable[[Any], Any],
    measured: Callable[[Any, Any], tuple[Any, Array]],
) -> Any:
    """One step of either kind, from a `state` with an `iterate` and a `cadence`.

    Args:
        problem: if it may change from step to step, each is measured.
        state: the solver's.
        plain: `state -> state`.
        measured: `(state, fallback) -> (state, accepted)`. If it fails, it ends at that iterate.
    """
    if state.cadence is None or not problem._fixed:
        return measured(state, state.iterate)[0]

    def plain_step(old: Any) -> Any:
        return plain(old)._replace(cadence=old.cadence._replace(left=old.cadence.left - 1))

    def measured_step(old: Any) -> Any:
        new, accepted = measured(old, old.cadence.checkpoint)
        count = jnp.where(accepted, jnp.minimum(2 * old.cadence.num_plain + 1, _MOST_PLAIN), 0)
        return new._replace(
            cadence=Cadence(checkpoint=new.iterate.checkpoint, num_plain=count, left=count)
        )

    due = state.cadence.left == 0
    # Unlike a branch of `cond`, a loop that does not run copies nothing, and `vmap` skips it too.
    state = iterate(plain_step, state, lambda _: ~due, 1)[0]
    return iterate(measured_step, state, lambda _: due, 1)[0]


def measured_next_if(condition: Array, state: Any) -> Any:
    """A state of any solver, whose next step is a measured one if `condition` holds."""
    cadence = getattr(state, "cadence", None)
    if not isinstance(cadence, Cadence):
        return state
    return state._replace(cadence=cadence._replace(left=jnp.where(condition, 0, cadence.left)))


def last_finite(x: Tree, checkpoint: Tree) -> Tree:
    """`x`, unless plain steps have overflowed since the `checkpoint`."""
    return tree.where(tree.all_finite(x), x, checkpoint)
