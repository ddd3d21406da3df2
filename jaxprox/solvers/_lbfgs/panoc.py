"""L-BFGS on the fixed-point equation of the prox-gradient map, after PANOC (Stella et al., 2017).

A step takes the prox-gradient step from a trial point `y`, and keeps its end if `f + g` has fallen.
The next trial is a quasi-Newton step from `y`. After a failure it is pulled back towards `x`, from
which the plain step is sure to descend.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox.base import tree
from jaxprox.base.tree import Tree
from jaxprox.core.loss import Point
from jaxprox.core.problem import Problem
from jaxprox.linalg import reductions
from jaxprox.solvers._forward_backward import FROM_PROGRESS, Progress, begin, descend
from jaxprox.solvers._lbfgs import memory as pairs
from jaxprox.steps import backtracking
from jaxprox.steps._line_search import is_finite

_FAILURES = 3  # halvings of the quasi-Newton part, before the plain step is taken


class PanocState(NamedTuple):
    point: Point  # the best so far, an output of the prox
    total: Array  # f + g there
    base: Array  # the trial point that led to it
    mapping: Array  # the gradient mapping `(base − x)/γ`
    trial: Array
    failures: Array
    memory: pairs.Pairs
    scale: Array  # `sᵀy / yᵀy` of the newest pair; 0 before the first
    progress: Progress

    step_size, residual, status = FROM_PROGRESS  # type: ignore[misc]

    @property
    def x(self) -> Tree:
        return self.point.x


def init(problem: Problem, x0: Tree, size: int, previous: PanocState | None) -> PanocState:
    point, progress = begin(problem, backtracking(), x0)
    x = tree.ravel_real(x0)[0]
    learned = pairs.empty(size, x), jnp.zeros((), x.dtype)
    if previous is not None:
        kept = previous.memory, previous.scale
        learned = tree.where(tree.all_finite(kept), kept, learned)
    return PanocState(
        point=point,
        total=jnp.full_like(point.value, jnp.inf),
        base=x,
        mapping=0 * x,
        trial=x,
        failures=jnp.int32(_FAILURES),
        memory=learned[0],
        scale=learned[1],
        progress=progress,
    )


def step(problem: Problem, state: PanocState) -> PanocState:
    x, unravel = tree.ravel_real(state.x)
    if not problem._fixed:
        point = problem._evaluate(state.x)
        total = jnp.where(state.total < jnp.inf, point.value + problem._g(state.x), jnp.inf)
        state = state._replace(point=point, total=total)
    start = problem._evaluate(unravel(state.trial))
    plain = (state.failures >= _FAILURES) | ~is_finite(start)
    start, y = tree.where(plain, (state.point, x), (start, state.trial))
    # The pairs describe the map at one step size, so that only grows on a plain step.
    rule = backtracking().replace(grow=jnp.where(plain, 2, 1).astype(x.dtype))
    end, progress = descend(problem, rule, start, state.progress)
    z, total = tree.ravel_real(end.x)[0], end.value + problem._g(end.x)
    mapping = (y - z) / progress.step_size
    before, after = reductions.norms(state.mapping, mapping)
    # Where values cannot tell the two points apart, or g has none, the shorter mapping wins.
    rounding: Any = 8 * tree.eps(state.x) * (jnp.abs(total) + jnp.abs(end.value))
    rounding = rounding if problem.prox._has_value else jnp.inf
    fallen = (total < state.total - rounding) | (
        (total <= state.total + rounding) & (after < before)
    )
    accept = plain | (fallen & (progress.status == state.progress.status))

    change = jnp.where(state.total < jnp.inf, mapping - state.mapping, 0)
    s = y - state.base
    sy, ss, yy = reductions.sums(s * change, s * s, change * change)
    curved = sy > tree.eps(state.x) * jnp.sqrt(ss) * jnp.sqrt(yy)
    state = state._replace(
        memory=pairs.remember(state.memory, s, change, sy, curved),
        scale=jnp.where(curved, sy / yy, state.scale),
    )
    trial = y - pairs.apply(state.memory, mapping, jnp.maximum(state.scale, progress.step_size))
    moved = state._replace(
        point=end,
        total=total,
        base=y,
        mapping=mapping,
        trial=trial,
        failures=jnp.int32(0),
        progress=progress,
    )
    failed = state._replace(trial=(x + y) / 2, failures=state.failures + 1)
    return tree.where(accept, moved, failed)
