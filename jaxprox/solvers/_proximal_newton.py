"""The proximal Newton method."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxprox._jax.closure import detached
from jaxprox.base import tree
from jaxprox.base.loop import iterate
from jaxprox.base.tree import Tree
from jaxprox.core.loss import Point
from jaxprox.core.problem import Problem
from jaxprox.core.result import Status
from jaxprox.core.solver import Certificate, Solver, runs_away, start_status, status_if
from jaxprox.solvers._newton_model import Proposal, propose
from jaxprox.steps._initial import first_step
from jaxprox.steps._line_search import excess, is_finite
from jaxprox.stopping.residual import certify

_PATIENCE = 8  # steps without progress


class NewtonState(NamedTuple):
    point: Point
    damping: Array
    unit: Array  # a safe step for the prox
    largest_norm: Array  # the largest ‖x‖ so far
    best: Array  # the least residual so far
    idle: Array
    step_size: Array  # the share of the Newton step that was taken
    residual: Array
    status: Array

    @property
    def x(self) -> Tree:
        return self.point.x


class ProximalNewton(Solver):
    _estimates = False
    _first_check = 16

    def step(self, problem: Problem, state: NewtonState) -> NewtonState:
        here, eps = state.point, tree.eps(state.x)
        accuracy = jnp.clip(state.residual, eps**0.5, 0.01)
        proposal = propose(problem, here, state.damping, accuracy, state.unit)
        t = detached(lambda: _line_search(problem, state, proposal))
        end = problem._evaluate(_towards(here.x, proposal.x, t))
        return NewtonState(end, *detached(lambda: self._judge(problem, state, proposal, t, end)))

    def _judge(
        self, problem: Problem, state: NewtonState, p: Proposal, t: Array, end: Point
    ) -> Any:
        """Damp more after a short step or negative curvature, and less after a full step."""
        eps, norm = tree.eps(end.x), tree.norm(end.x)
        needed = state.damping - 2 * tree.ratio(p.curvature, p.metric)
        more = jnp.maximum(jnp.maximum(10 * state.damping, needed), 1e-4)
        damping = jnp.where(t < 1, state.damping, state.damping / 10)
        damping = jnp.clip(
            jnp.where((t < 0.1) | (p.curvature <= 0), more, damping), eps**2, 1 / eps
        )
        largest_norm = jnp.maximum(state.largest_norm, norm)
        residual = certify(problem, end.x, p.step, eps * largest_norm).residual
        still = tree.norm(tree.sub(end.x, state.x)) <= eps**0.5 * norm
        idle = jnp.where(still & (residual > 0.9 * state.best), state.idle + 1, 0)
        status = status_if(
            (jnp.isnan(p.metric), Status.NON_FINITE),
            (runs_away(norm**2, end.value), Status.DIVERGED),
            (idle >= _PATIENCE + 24 * (t == 0) * (damping < 1e4), Status.STALLED),
        )
        unit = jnp.where(p.curvature > 0, p.step, 2 * jnp.maximum(p.step, state.unit))
        return (
            damping,
            unit,
            largest_norm,
            jnp.minimum(state.best, residual),
            idle,
            t,
            residual,
            status,
        )

    def _init(self, problem: Problem, x0: Tree) -> NewtonState:
        point = problem._evaluate(problem._into_domain(x0))
        if problem.prox._constrains:  # the edge of a barrier's domain may be no place for f
            point = tree.where(is_finite(point), point, problem._evaluate(x0))
        unit, norm = detached(lambda: (first_step(problem, point), tree.norm(point.x)))
        one, least = jnp.ones_like(unit), jnp.full_like(unit, tree.eps(x0) ** 2)
        return NewtonState(
            point, least, unit, norm, jnp.inf * one, jnp.int32(0), one, one, start_status(point)
        )

    def _certify(self, problem: Problem, state: NewtonState, floor: Array) -> Certificate:
        return certify(problem, state.x, state.unit, floor)


def _towards(x: Tree, target: Tree, t: Array) -> Tree:
    """A full step is the prox's own output, with its exact zeros."""
    part = tree.add_scaled(x, t, tree.where(t > 0, tree.sub(target, x), tree.zeros_like(x)))
    return tree.where(t == 1, target, part)


def _line_search(problem: Problem, state: NewtonState, p: Proposal) -> Array:
    """The first `t` in `1, ½, …` that passes Armijo's test on `f + g`, or 0."""
    here, g, eps = state.point, problem.prox, tree.eps(state.x)
    d = tree.sub(p.x, here.x)
    # Three bounds on `⟨∇f, d⟩ + g(z) − g(x)`; the model's decrease gives the first.
    slope = jnp.minimum(-p.curvature / 2, p.slope) if g._convex else -p.curvature / 2
    if g._has_value:
        before, after = problem._g(here.x), problem._g(p.x)
        noise = 8 * eps * (jnp.abs(before) + jnp.abs(after))
        slope = jnp.minimum(slope, tree.vdot(here.grad, d) + after - before + noise)

    def passes(t: Array) -> Array:
        end = problem._evaluate(_towards(here.x, p.x, t))
        linear, squared = t * tree.vdot(here.grad, d), t**2 * tree.squared_norm(d)
        amount, counts = excess(here, end, linear, squared, state.largest_norm)
        secant = problem._secant(here, tree.sub(end.x, here.x), problem._cached(end))
        return is_finite(end) & jnp.where(
            counts, amount <= -(1 - 1e-4) * t * slope, secant / 2 <= -1.1 * t * slope
        )

    # Where f is flat the model's step can be absurd, so come back to the scale of x at once.
    sane = 10 * jnp.where(state.largest_norm > 0, state.largest_norm, jnp.inf) / tree.norm(d)

    def shorten(carry: Any) -> Any:
        t, _, count = carry
        t = jnp.where(count == 0, 1, jnp.fmin(t * jnp.where(count < 8, 0.5, 0.1), sane))
        return t, passes(t), count + 1

    start = (jnp.ones_like(state.unit), jnp.array(False), jnp.int32(0))
    # Between two points, a g that is not convex may be higher than at both.
    (t, passed, _), _ = iterate(shorten, start, lambda carry: ~carry[1], 40 if g._convex else 1)
    return lax.select(passed, t, jnp.zeros_like(t))


def proximal_newton() -> Solver:
    """`z = argmin ∇f(x)ᵀ(z − x) + ½(z − x)ᵀH(z − x) + g(z)`, then a line search from `x` to `z`.

    That is the prox in the metric of the Hessian `H`, which is damped where it is singular or
    indefinite, and never formed beyond 256 unknowns. The inner solve tightens as the residual
    falls, so convergence is superlinear. `f` must be twice differentiable.

    Examples:
        >>> loss = losses.logistic([[1.0], [2.0], [-1.0]], [1, 1, 0])
        >>> result = minimize(loss, [0.0], prox=prox.l1(0.5), solver=solvers.proximal_newton())
        >>> print(result.converged, result.num_steps < 10)
        True True
    """
    return ProximalNewton()
