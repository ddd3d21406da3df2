"""The proximal point method."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxprox._jax.closure import detached
from jaxprox.base import tree
from jaxprox.base.function import own_function
from jaxprox.base.loop import iterate
from jaxprox.base.tree import Tree
from jaxprox.core import implicit
from jaxprox.core.problem import Problem
from jaxprox.core.result import RUNNING, Status
from jaxprox.core.solver import Solver, nears_overflow, start_status, status_if
from jaxprox.core.tolerances import NEGLIGIBLE
from jaxprox.core.unrolling import may_be_unrolled
from jaxprox.solvers._fista import fista
from jaxprox.steps._schedules import Schedule, as_schedule

_INNER_STEPS = 2000  # an inner solve that is cut short only makes the outer step shorter
_REDUCTION = 1e-9  # of the residual in an inner solve


class BackwardState(NamedTuple):
    x: Tree
    num_steps: Array
    origin: Array  # ‖x0‖
    step_size: Array
    residual: Array
    status: Array


class ProximalPoint(Solver):
    rule: Schedule

    _unrolls = True

    def init(self, problem: Problem, x0: Tree, previous: Any = None) -> BackwardState:
        norm, zero = lax.stop_gradient(tree.norm(x0)), jnp.int32(0)
        size = self.rule(zero).astype(norm.dtype)
        return BackwardState(
            x=x0,
            num_steps=zero if previous is None else previous.num_steps,
            origin=norm,
            step_size=size,
            residual=jnp.ones_like(norm),
            status=start_status(problem._evaluate(x0), size),
        )

    def step(self, problem: Problem, state: BackwardState) -> BackwardState:
        size = self.rule(state.num_steps).astype(state.step_size.dtype)
        x = _resolvent(problem._with_kinks_in_g(), state.x, size)

        after, before = lax.stop_gradient((x, state.x))
        norm, finite = tree.norm(after), tree.all_finite(after)
        scale = jnp.maximum(norm, tree.eps(x) * state.origin)
        return state._replace(
            x=tree.where(finite, x, state.x),
            num_steps=state.num_steps + 1,
            step_size=size,
            residual=tree.ratio(tree.norm(tree.sub(after, before)), scale),
            status=status_if(
                (~finite, Status.NON_FINITE), (nears_overflow(norm**2, norm), Status.DIVERGED)
            ),
        )

    def validate(self, problem: Problem, x: Tree) -> None:
        """It takes any problem."""


def _resolvent(problem: Problem, x: Tree, size: Array) -> Tree:
    """`argmin_z size·(f + g)(z) + ½‖z − x‖²`"""
    if problem.fun is None:
        return problem._prox(x, size)
    anchored = lambda z: problem._f(z) + tree.squared_norm(tree.sub(z, x)) / (2 * size)
    inner = Problem(own_function(anchored), problem.prox)._with(_fixed=True)
    # The derivative is that of the minimiser, so a step that is unrolled must come closer to it.
    reduction = (
        min(_REDUCTION, tree.eps(x) ** NEGLIGIBLE) if may_be_unrolled(problem) else _REDUCTION
    )

    def solve() -> tuple[Tree, Array]:
        solver = fista()
        first = solver.step(inner, solver.init(inner, x))
        target = jnp.maximum(reduction * first.residual, tree.eps(x))
        unfinished = lambda s: (s.residual > target) & (s.status == RUNNING)
        last = iterate(lambda s: solver.step(inner, s), first, unfinished, _INNER_STEPS)[0]
        poison = jnp.where(last.status == int(Status.NON_FINITE), jnp.nan, 1)
        return tree.scale(poison, last.x), last.step_size

    z, step = detached(solve)
    pull = lambda v: tree.scale(step, inner._evaluate(v).grad)
    return implicit.fixed_point(z, pull, lambda v: problem._prox(v, step))


def proximal_point(step_size: Any = 1.0) -> Solver:
    """`x ← argmin_z γ·(f + g)(z) + ½‖z − x‖²`, the backward subgradient method.

    With `fun=None` that is `g(x, γ)`. Otherwise `fista` solves for it. Any step is stable, and a
    longer one needs fewer steps.

    Args:
        step_size: a number, an optax schedule, `steps.diminishing` or `steps.geometric`.

    Examples:
        >>> print(minimize(None, [2.5, -1.0], prox=prox.l1(1.0), solver=solvers.proximal_point()).x)
        [0. 0.]
    """
    return ProximalPoint(as_schedule(step_size))
