"""The interior point method as a `Solver`."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox._jax import control
from jaxprox._jax.closure import detached
from jaxprox.base import limits, tree
from jaxprox.base.tree import Tree
from jaxprox.core.operator import rounding
from jaxprox.core.problem import Problem
from jaxprox.core.result import RUNNING, Status
from jaxprox.core.solver import Certificate, Multipliers, Solution, Solver, own_certificate
from jaxprox.linalg import reductions
from jaxprox.linalg.linear_maps import dot
from jaxprox.solvers._interior_point import mehrotra
from jaxprox.solvers._interior_point.derivative import attach
from jaxprox.solvers._interior_point.finish import Answer, confine, finish
from jaxprox.solvers._interior_point.newton import Program, Sizes, diagonal, model_of
from jaxprox.solvers._interior_point.rays import disprove
from jaxprox.solvers._interior_point.rows import as_rows
from jaxprox.solvers._interior_point.scaling import units
from jaxprox.solvers._interior_point.start import first_sizes, inside
from jaxprox.solvers._interior_point.statement import Statement, dense_size, state_problem
from jaxprox.solvers._interior_point.terms import is_known, row_terms
from jaxprox.stopping.newton_step import ROUNDING

_PATIENCE = 30  # steps that bring no new least error
_NEAR = 0.25  # an error of `eps` to this power is close enough to trust the active set
_GAIN = 0.9
_PACE = 10  # the sizes fall by at most this factor in a step, and to grow by more is suspect


class InteriorState(NamedTuple):
    """All but `x` is flat, and in the solver's units."""

    x: Tree
    units: tuple[Array, Array]  # of the columns and of the rows
    model: Program
    point: mehrotra.Iterate
    side: Array  # the last guess at the active set
    best: Answer  # of those that were finished; with a negative error, an earlier solve's
    least: Array  # error of the interior points
    idle: Array  # steps since then
    step_size: Array
    residual: Array
    status: Array


class InteriorPoint(Solver):
    _margin = 1
    _sequential = True

    def step(self, problem: Problem, state: InteriorState) -> InteriorState:
        if problem._unrolled:
            self._refuse('diff="unroll"', "its steps have no useful derivative", "admm")
        return detached(lambda: _step(state_problem(problem, state.x), state))

    def _init(self, problem: Problem, x0: Tree) -> InteriorState:
        return detached(lambda: _start(state_problem(problem, x0), x0))

    def _check(self, problem: Problem, x: Tree) -> None:
        if tree.is_complex((x, problem.prox)):
            self._refuse("complex numbers", "it compares each row with its bounds", "admm")
        jax.eval_shape(lambda v: self._check_terms(problem, problem.prox._accept(v)), x)

    def _check_terms(self, problem: Problem, x: Tree) -> None:
        terms = row_terms(self._restate(problem).prox, x)
        for term in terms:
            if not is_known(term.g):
                lack = "it is not made of linear constraints and straight lines"
                other = "admm" if term.g._convex else "fista"
                self._refuse(
                    term.g._name, lack, "augmented_lagrangian" if term.g._curved else other
                )
        rows, n = dense_size(terms, x)
        size = 6 * (rows + n) * n * tree.real_dtype(x).itemsize
        limits.reserve(size, "The matrices of solvers.interior_point", "Use solvers.primal_dual()")

    def _restate(self, problem: Problem) -> Problem:
        return problem._without_kinks()

    def _resume(self, problem: Problem, fresh: InteriorState, old: InteriorState) -> InteriorState:
        """Try the old active set first, or go on from the old point if it had found none."""
        columns, rows = (a / b for a, b in zip(old.units, fresh.units, strict=True))
        guess = Answer(old.best.x * columns, old.best.y * rows, old.best.side, -fresh.best.error)
        same = jnp.all(fresh.model.rows.barriers == old.model.rows.barriers)
        same &= jnp.all(columns == 1) & jnp.all(rows == 1) & (old.status == RUNNING)
        sizes = fresh.model._replace(sizes=old.model.sizes)
        going_on = fresh._replace(x=old.x, model=sizes, point=old.point, side=old.side)
        warm = fresh._replace(x=old.x, best=guess)
        return tree.where(_is_near(old.best), warm, tree.where(same, going_on, fresh))

    def _certify(self, problem: Problem, state: InteriorState) -> Certificate:
        found = own_certificate(state, self._restate(problem)._f(state.x))
        error = jnp.where(_is_near(state.best), state.best.error, 1).astype(found.error.dtype)
        return found._replace(error=error, settled=error, steady=False)

    def _is_feasible(self, state: InteriorState, tol: Array) -> Array:
        rows, x = state.model.rows, tree.ravel(state.x)[0] / state.units[0]
        r = rows.apply(x)
        excess = tree.max_abs(r - jnp.clip(r, *rows.domain))
        tol = jnp.maximum(tol, rounding(x))
        inside = (jnp.abs(state.best.error) <= tol) | (excess <= tol * tree.max_abs(x))
        return inside & (state.status != int(Status.INFEASIBLE))

    def _solution(self, problem: Problem, state: InteriorState, **options: Any) -> Solution:
        near, stated = _is_near(state.best), state_problem(problem, state.x)
        y, options["ok"] = jnp.where(near, state.best.y, state.point.y), options["ok"] & near
        return attach(stated, state.x, y, state.best.side, state.model, state.units, options)

    def _multipliers(self, problem: Problem, state: InteriorState) -> Multipliers:
        y = state.units[1] * jnp.where(_is_near(state.best), state.best.y, state.point.y)
        return state_problem(problem, state.x).multipliers(state.x, state.model.rows.split(y))


def _start(stated: Statement, x0: Tree) -> InteriorState:
    given, x = as_rows(stated.terms, x0), tree.ravel(x0)[0]
    x = confine(given, x, *given.domain) if stated.quadratic else inside(given, x)
    H, grad = stated.expansion(jnp.zeros_like(x) if stated.quadratic else x)
    columns, scales = units(given, diagonal(H), grad)
    rows, H = given.scaled(columns, scales), columns[:, None] * H * columns[None]
    x, grad = x / columns, grad * columns
    model = model_of(rows, H, grad if stated.quadratic else grad - dot(H, x), None)
    sizes, status = first_sizes(model, scales, x)
    model = model._replace(sizes=sizes)
    point = mehrotra.start(model, x, inside=not stated.quadratic)
    one, side = jnp.ones((), x.dtype), jnp.zeros_like(point.y)
    best, idle = Answer(x, side, side, one), jnp.int32(0)
    return InteriorState(
        x0, (columns, scales), model, point, side, best, jnp.inf * one, idle, one, one, status
    )


def _step(stated: Statement, state: InteriorState) -> InteriorState:
    columns, model, point, eps = state.units[0], state.model, state.point, tree.eps(state.point.x)
    if stated.quadratic:
        gradient, grad = model.gradient, model.gradient(point.x)
    else:
        gradient = lambda x: columns * stated.gradient(columns * x)
        H, grad = stated.expansion(columns * point.x)
        H, grad = columns[:, None] * H * columns[None], columns * grad
        model = model_of(model.rows, H, grad - dot(H, point.x), model.sizes)

    off = mehrotra.residuals(model.rows, point, grad)
    error, gap = mehrotra.errors(model, point, off, grad)
    found = mehrotra.direction(model, point, off)
    size = found.size if stated.quadratic else mehrotra.damped(found, point.x, grad, gradient)
    ahead, (dx, dy, _, _) = tree.add_scaled(point, size, found.change), found.change

    length, own, pull, move, travel, changed = reductions.peaks(
        ahead.x,
        jnp.maximum(jnp.abs(grad), jnp.abs(model.q)),
        ahead.y,
        dx,
        model.rows.dense(dy),
        found.side - state.side,
    )
    old, force = model.sizes, jnp.maximum(own, pull)
    finite, gained = jnp.isfinite(size + length + force + error), error < _GAIN * state.least
    ahead = tree.where(finite, ahead, point)

    def conclude() -> tuple[Answer, Array, Array]:
        guess = tree.where(warm, state.best, Answer(ahead.x, ahead.y, found.side, size))
        answer, drift = finish(model, guess, gradient)
        best = state.best._replace(error=jnp.abs(state.best.error))
        return tree.where(answer.error < best.error, answer, best), drift, answer.y

    def refute() -> Array:
        rays = jnp.stack([dx, drift]), jnp.stack([dy, pressure])
        return disprove(model, point.x, *rays, None if stated.quadratic else gradient)

    warm, settled = state.best.error < 0, (changed == 0) & (error * (1 - size) <= eps**_NEAR)
    close = jnp.maximum(error, gap) * (1 - size) <= eps**0.5
    pressed = ~gained & (force * eps**0.5 > own)  # the multipliers dwarf `f`, as if rows conflict
    due = warm | pressed | settled | close | ~finite
    best, drift, pressure = control.cond(due, conclude, lambda: (state.best, ahead.x, ahead.y))
    suspect = due | ~gained | (length > _PACE * old.length) | (force > _PACE * old.force)
    status = control.cond(
        suspect & (best.error > ROUNDING * eps), refute, lambda: jnp.int32(RUNNING)
    )
    idle = jnp.where(gained, 0, state.idle + 1)
    stalled = (status == RUNNING) & ((idle >= _PATIENCE) | ~finite) & (best.error > ROUNDING * eps)

    # The weight shares the damping between `x` and `y`: whichever drifts gets less of it.
    balance = jnp.clip(jnp.sqrt(travel / move / old.weight), 1 / _PACE, _PACE)
    sizes = Sizes(
        jnp.fmax(length, old.length / _PACE),
        jnp.fmax(force, old.force / _PACE),
        old.weight * jnp.where(travel > 0, balance, 1),
    )
    return InteriorState(
        tree.ravel(state.x)[1](columns * jnp.where(_is_near(best), best.x, ahead.x)),
        state.units,
        model._replace(sizes=sizes),
        ahead,
        found.side,
        best,
        jnp.where(gained, error, state.least),
        idle,
        size,
        jnp.where(_is_near(best), best.error, jnp.fmax(error, eps**_NEAR)),
        jnp.where(stalled, int(Status.STALLED), status),
    )


def _is_near(answer: Answer) -> Array:
    return (answer.error >= 0) & (answer.error <= tree.eps(answer.x) ** _NEAR)


def interior_point() -> Solver:
    """Mehrotra's primal-dual interior point method, for a smooth convex `f` and linear constraints.

    With slacks `s` for the rows `lower ≤ Ax ≤ upper` and their multipliers `z`, it takes Newton
    steps on

        ∇f(x) + Aᵀ(z₁ − z₀) = 0,    s = (Ax − lower, upper − Ax),    s·z = μ

    while `μ` falls to 0. It then solves on the active set, so bounds and zeros are exact. Each of
    its 5 to 50 steps factorises a dense `n × n` matrix, and their number hardly depends on the
    conditioning. Rows may be redundant, and the Hessian singular or 0.

    `g` is any sum of `box`, `non_negative`, `linf_ball`, `polyhedron`, `affine_set`, `simplex`,
    planes, `l1`, `hinge`, `pinball`, `total_variation`, `squared_l2` and `linear`, each perhaps
    behind `compose` or in a `tree`.

    Examples:
        >>> cost = losses.quadratic(jnp.zeros((2, 2)), [-3.0, -2.0])
        >>> g = projections.polyhedron([[1, 1], [2, 1]], [4, 6]) + projections.non_negative()
        >>> print(minimize(cost, jnp.zeros(2), prox=g, solver=solvers.interior_point()).x.round(6))
        [2. 2.]
    """
    return InteriorPoint()
