"""The interior point method as a `Solver`."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox._jax import control
from jaxprox._jax.closure import detached
from jaxprox.base import limits, tree
from jaxprox.base.tree import Tree
from jaxprox.core.candidate import Candidate, Solution, Verdict
from jaxprox.core.problem import Problem
from jaxprox.core.result import RUNNING, Status
from jaxprox.core.solver import Solver
from jaxprox.core.tolerances import ROUNDING
from jaxprox.linalg import reductions
from jaxprox.linalg.linear_maps import dot
from jaxprox.solvers._interior_point import mehrotra
from jaxprox.solvers._interior_point.derivative import attach
from jaxprox.solvers._interior_point.finish import Answer, confine, finish
from jaxprox.solvers._interior_point.newton import Program, Sizes, diagonal, is_indefinite, model_of
from jaxprox.solvers._interior_point.rays import disprove
from jaxprox.solvers._interior_point.rows import Rows, as_rows
from jaxprox.solvers._interior_point.scaling import units
from jaxprox.solvers._interior_point.start import first_sizes, inside
from jaxprox.solvers._interior_point.statement import Statement, dense_size, state_problem
from jaxprox.solvers._interior_point.terms import is_known, row_terms

_NEAR = 0.25  # an error of `eps` to this power is close enough to trust the active set
_GAIN = 0.9  # an error above this fraction of the least so far has stopped falling
_PACE = 10  # the sizes fall by at most this factor in a step, and to grow by more is suspect


class InteriorState(NamedTuple):
    """All but `x` is flat, and in the solver's units."""

    x: Tree
    units: tuple[Array, Array]  # of the columns and of the rows
    model: Program
    point: mehrotra.Iterate
    side: Array  # the last guess at the active set
    best: Answer  # of those that were finished
    warm: Array  # `best` is that of another problem, and the first guess at this one's
    least: Array  # error of the interior points
    nonconvex: Array  # for each entry of `x`, whether it has had a slope where `f` was not convex
    step_size: Array
    residual: Array
    status: Array


class InteriorPoint(Solver):
    def init(self, problem: Problem, x0: Tree, previous: Any = None) -> InteriorState:
        fresh = detached(lambda: _start(state_problem(problem, x0), x0))
        return fresh if previous is None else _resumed(fresh, previous)

    def step(self, problem: Problem, state: InteriorState) -> InteriorState:
        if problem._unrolled:
            self._refuse('diff="unroll"', "its steps have no useful derivative", "admm")

        def step() -> InteriorState:
            stated = state_problem(problem, state.x)
            return _step(stated, state if problem._fixed else _with_data(stated, state))

        return detached(step)

    def candidate(self, problem: Problem, state: InteriorState) -> Candidate:
        stated, (columns, scales), rows = (
            state_problem(problem, state.x),
            state.units,
            state.model.rows,
        )
        finished = _is_near(state.best)
        y = jnp.where(finished, state.best.y, state.point.y)

        def implicit_rule(ok: Array, **options: Any) -> Solution:
            options["ok"] = ok & finished
            return attach(stated, state.x, y, state.best.side, state.model, state.units, options)

        # The barrier can push an entry of a non-convex `f` out to where its slope underflows.
        on_plateau = state.nonconvex & (state.model.curvature < jnp.finfo(y.dtype).tiny ** 0.5)
        on_plateau &= rows.adjoint(jnp.abs(y), jnp.abs(rows.A)) == 0
        return Candidate(
            x=state.x,
            step_size=state.step_size,
            splitting=stated.splitting(columns, rows.split(scales)),
            multipliers=stated.multipliers(state.x, rows.split(scales * y)),
            newton_step=jnp.where(
                finished & ~on_plateau, columns * state.best.newton_step, jnp.inf
            ),
            implicit_rule=implicit_rule,
        )

    def restart(self, problem: Problem, state: InteriorState, verdict: Verdict) -> InteriorState:
        """Go on along the central path, and let any later answer replace the refused one."""
        error = jnp.maximum(state.best.error, tree.eps(state.point.x) ** _NEAR)
        return state._replace(best=state.best._replace(error=error), residual=error)

    def validate(self, problem: Problem, x: Tree) -> None:
        if tree.is_complex((x, problem.prox)):
            self._refuse("complex numbers", "it compares each row with its bounds", "admm")
        jax.eval_shape(lambda v: self._check_terms(problem, problem.prox._accept(v)), x)

    def _check_terms(self, problem: Problem, x: Tree) -> None:
        terms = row_terms(problem._without_kinks().prox, x)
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


def _start(stated: Statement, x0: Tree) -> InteriorState:
    given, x = as_rows(stated.terms, x0), tree.ravel(x0)[0]
    x = confine(given, x, *given.domain) if stated.quadratic else inside(given, x)
    H, grad = stated.expansion(jnp.zeros_like(x) if stated.quadratic else x)
    columns, scales = units(given, diagonal(H), grad)
    x = x / columns
    model = _in_units(stated, given.scaled(columns, scales), columns, H, grad, x, sizes=None)
    sizes, status = first_sizes(model, scales, x)
    model = model._replace(sizes=sizes)
    point = mehrotra.start(model, x, inside=not stated.quadratic)
    one, side = jnp.ones((), x.dtype), jnp.zeros_like(point.y)
    return InteriorState(
        x=x0,
        units=(columns, scales),
        model=model,
        point=point,
        side=side,
        best=Answer(x=x, y=side, side=side, error=one, newton_step=0 * x),
        warm=jnp.array(False),
        least=jnp.inf * one,
        nonconvex=jnp.zeros(x.shape, bool),
        step_size=one,
        residual=one,
        status=status,
    )


def _in_units(
    stated: Statement, rows: Rows, columns: Array, H: Array, grad: Array, x: Array, sizes: Any
) -> Program:
    """From the user's Hessian and gradient at `x`, or for a quadratic at 0."""
    H, grad = columns[:, None] * H * columns[None], columns * grad
    return model_of(rows, H, grad if stated.quadratic else grad - dot(H, x), sizes)


def _resumed(fresh: InteriorState, old: InteriorState) -> InteriorState:
    """Try the old active set first, or go on from the old point if it had found none."""
    columns, rows = (a / b for a, b in zip(old.units, fresh.units, strict=True))
    guess = fresh.best._replace(x=old.best.x * columns, y=old.best.y * rows, side=old.best.side)
    warm = fresh._replace(x=old.x, best=guess, warm=jnp.array(True))
    same = jnp.all(fresh.model.rows.barriers == old.model.rows.barriers)
    same &= jnp.all(columns == 1) & jnp.all(rows == 1) & (old.status == RUNNING)
    model = fresh.model._replace(sizes=old.model.sizes)
    going_on = fresh._replace(x=old.x, model=model, point=old.point, side=old.side)
    return tree.where(_is_near(old.best), warm, tree.where(same, going_on, fresh))


def _with_data(stated: Statement, state: InteriorState) -> InteriorState:
    """For a user's loop: start afresh if the matrices of this problem are not those in `state`."""
    rows, fresh = as_rows(stated.terms, state.x).scaled(*state.units), _start(stated, state.x)
    old, new = state.model.rows, rows
    if stated.quadratic:
        H, grad = stated.expansion(jnp.zeros_like(state.point.x))
        model = _in_units(stated, rows, state.units[0], H, grad, state.point.x, state.model.sizes)
        old, new = (old, state.model.H, state.model.q), (new, model.H, model.q)  # type: ignore[assignment]
    same = tree.every(jax.tree.map(jnp.equal, old, new))
    # Any other `f` may have changed unseen, so a finished answer is only a guess.
    doubted = state._replace(
        best=state.best._replace(error=fresh.best.error), warm=_is_near(state.best)
    )
    return tree.where(same, state if stated.quadratic else doubted, _resumed(fresh, state))


def _step(stated: Statement, state: InteriorState) -> InteriorState:
    columns, model, point, eps = state.units[0], state.model, state.point, tree.eps(state.point.x)
    if stated.quadratic:
        gradient, grad = model.gradient, model.gradient(point.x)
    else:
        gradient = lambda x: columns * stated.gradient(columns * x)
        H, grad = stated.expansion(columns * point.x)
        model = _in_units(stated, model.rows, columns, H, grad, point.x, model.sizes)
        grad = columns * grad
        state = state._replace(nonconvex=state.nonconvex | ((grad != 0) & is_indefinite(model)))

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
        guess = state.best._replace(x=ahead.x, y=ahead.y, side=found.side)
        answer, drift = finish(model, tree.where(state.warm, state.best, guess), gradient)
        return tree.where(answer.error < state.best.error, answer, state.best), drift, answer.y

    def refute() -> Array:
        rays = jnp.stack([dx, drift]), jnp.stack([dy, pressure])
        return disprove(model, point.x, *rays, None if stated.quadratic else gradient)

    settled = (changed == 0) & (error * (1 - size) <= eps**_NEAR)
    close = jnp.maximum(error, gap) * (1 - size) <= eps**0.5
    pressed = ~gained & (force * eps**0.5 > own)  # the multipliers dwarf `f`, as if rows conflict
    due = state.warm | pressed | settled | close | ~finite
    best, drift, pressure = control.cond(due, conclude, lambda: (state.best, ahead.x, ahead.y))
    suspect = due | ~gained | (length > _PACE * old.length) | (force > _PACE * old.force)
    status = control.cond(
        suspect & (best.error > ROUNDING * eps), refute, lambda: jnp.int32(RUNNING)
    )
    found_no_step = ~finite | (~gained & (size * move <= eps * length))

    # The weight shares the damping between `x` and `y`: whichever drifts gets less of it.
    balance = jnp.clip(jnp.sqrt(travel / move / old.weight), 1 / _PACE, _PACE)
    sizes = Sizes(
        jnp.fmax(length, old.length / _PACE),
        jnp.fmax(force, old.force / _PACE),
        old.weight * jnp.where(travel > 0, balance, 1),
    )
    finished = _is_near(best)
    return state._replace(
        x=tree.ravel(state.x)[1](columns * jnp.where(finished, best.x, ahead.x)),
        model=model._replace(sizes=sizes),
        point=ahead,
        side=found.side,
        best=best,
        warm=jnp.array(False),
        least=jnp.where(gained, error, state.least),
        step_size=size,
        # An interior point is never exact, so only a finished answer is worth a check.
        residual=jnp.where(finished, best.error, 1),
        status=jnp.where(
            (status == RUNNING) & found_no_step & (best.error > ROUNDING * eps),
            int(Status.STALLED),
            status,
        ),
    )


def _is_near(answer: Answer) -> Array:
    return answer.error <= tree.eps(answer.x) ** _NEAR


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
