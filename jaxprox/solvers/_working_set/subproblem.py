"""Minimise the quadratic model of one step, on the columns that matter."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox._jax import control
from jaxprox._jax.batching import across_batch, sequential_map
from jaxprox._jax.one_kernel import in_one_kernel
from jaxprox.base import tree
from jaxprox.base.loop import iterate
from jaxprox.core.momentum import momentum_step
from jaxprox.linalg import reductions
from jaxprox.linalg.linear_maps import Matrix
from jaxprox.solvers._working_set import columns, descent, gram, newton, sparse_columns
from jaxprox.solvers._working_set.blocks import GroupBlocks, spread
from jaxprox.solvers._working_set.hessian import Hessian
from jaxprox.solvers._working_set.model import QuadraticModel, Restricted

_GROWTHS = 8  # of the working set in one step, if its Gram matrix does not outlast the step
_ROUNDS = 100  # of sweeps and a Newton step
_SWEEPS = 4  # between two Newton steps
_MOST_PRODUCTS = 200  # on all columns, before the model is renewed
_LOOSE = 0.05  # the fraction of the error to leave while columns are missing

_WELL_PAST = 0.01  # of the error at the goal, to aim for while that costs little
_FIRST_PRODUCTS = 10  # of a Newton step. The budget doubles each time that no kink blocks one
_STEP_OVERHEAD = 4e5  # the small kernels of a step take as long as a pass over so many entries
_ROWS_PER_SWEEP = 10  # forming a Gram matrix takes as long as a sweep for each so many rows


class Subproblem(NamedTuple):
    hessian: Hessian
    model: QuadraticModel
    image: Array  # Ax
    step_size: Array
    accuracy: Array  # the fraction of the error that may remain, if no column is missing
    kept: gram.Kept | None  # from earlier steps with this Hessian


class Outcome(NamedTuple):
    x: Array
    image: Array
    step_size: Array  # the shortest that any entry took
    is_hard: Array  # a Newton step took more products than exact arithmetic would, or FISTA ran out
    kept: Any


def solve(subproblem: Subproblem, *, is_exact: bool) -> Outcome:
    """If the model `is_exact`, the working set may grow several times."""
    A, penalty = subproblem.hessian.A, subproblem.model.penalty
    if sparse_columns.suits(A) and not isinstance(penalty, GroupBlocks):
        return sequential_map(_by_entries)(subproblem)
    growths = _GROWTHS if is_exact and subproblem.kept is None and A.gram is None else 1
    return sequential_map(functools.partial(_by_gram, growths=growths))(subproblem)


def _by_entries(subproblem: Subproblem) -> Outcome:
    hessian, model, p = subproblem.hessian, subproblem.model, len(subproblem.model.x)
    empty = columns.Members(indices=jnp.full(p, p, jnp.int32), used=jnp.int32(0))
    choice = columns.choose(model, subproblem.step_size, empty, columns.BLOCK)
    indices, goal = choice.members.indices, _goal(subproblem, choice, choice.is_complete)
    H = sparse_columns.restricted(hessian.A, hessian.curvature, choice.members)
    z, is_hard = _minimise(model.take(indices), H, goal, free_work=0)
    image = in_one_kernel(lambda: H.image(z))
    return Outcome(
        x=spread(z, indices, p),
        image=(image.stored[:-1] + image.offset).astype(subproblem.image.dtype),
        step_size=_shortest_step(model, H),
        is_hard=is_hard,
        kept=None,
    )


class _Growth(NamedTuple):
    found: Outcome
    grad: Array  # of the model there
    left: Array  # how many more times the set may grow


def _by_gram(subproblem: Subproblem, growths: int) -> Outcome:
    hessian, A, first = subproblem.hessian, subproblem.hessian.A, subproblem.model
    has_room_for_all = columns.room(A) >= A.shape[1]

    def grow(old: _Growth) -> _Growth:
        last, model = old.found, first.replace(x=old.found.x, grad=old.grad)
        choice = columns.choose(model, last.step_size, last.kept.members, columns.least(A))
        is_last = choice.is_complete & ((choice.waiting == 0) | (old.left == 1))
        # With more entries than rows, a loose solve leaves spurious ones that would fill the room.
        is_crowded = choice.support > A.shape[0]
        goal = _goal(subproblem, choice, closely=is_last | is_crowded)
        fits = True if has_room_for_all else across_batch(jnp.all, choice.fits)
        is_discarded = is_last & (subproblem.kept is None and A.gram is None)
        free_work = _free_work(A, choice.members.used, is_discarded)
        found = _on_working_set(hessian, model, last, choice, goal, free_work, fits)
        if not has_room_for_all:
            on_set = lambda: found._replace(kept=None)
            on_all = lambda: _on_all_columns(hessian, model, last._replace(kept=None), goal)
            found = control.cond(fits, on_set, on_all)._replace(kept=found.kept)
        left = jnp.where(fits & (choice.waiting > 0), old.left - 1, 0)
        change = lambda: A.adjoint(hessian.of_rows(found.image - subproblem.image), first.x)
        grad = control.cond(left > 0, lambda: first.grad + change(), lambda: old.grad)
        return _Growth(found=found, grad=grad, left=left)

    at_x = Outcome(
        x=first.x,
        image=subproblem.image,
        step_size=subproblem.step_size,
        is_hard=jnp.array(False),
        kept=subproblem.kept or gram.empty(A, first.x.dtype),
    )
    start = _Growth(found=at_x, grad=first.grad, left=jnp.int32(growths))
    end = grow(start) if growths == 1 else control.while_loop(lambda g: g.left > 0, grow, start)
    return end.found._replace(kept=subproblem.kept and end.found.kept)


def _on_working_set(
    hessian: Hessian,
    model: QuadraticModel,
    last: Outcome,
    choice: columns.Choice,
    goal: Array,
    free_work: Array,
    fits: Any,
) -> Outcome:
    """If the support does not fit, the set is left empty: a branch would copy the Gram matrix."""
    members = choice.members._replace(used=jnp.where(fits, choice.members.used, 0))
    A, kept = hessian.A, gram.extended(last.kept, hessian, members, choice.unchanged)
    z, is_hard = _minimise(model.take(members.indices), kept.as_gram(), goal, free_work)
    x = spread(z, members.indices, len(model.x))
    has_columns = kept.columns is not None and hessian.u is None and not A.is_small
    return Outcome(
        x=x,
        image=(gram.combination(kept, z) if has_columns else A(x)).astype(last.image.dtype),
        step_size=_shortest_step(model, kept.as_gram()),
        is_hard=last.is_hard | is_hard,
        kept=kept,
    )


def _free_work(A: Matrix, count: Array, is_discarded: Array) -> Array:
    """The sweeps over `count` columns that cost a third of one more step, which they may save.

    A step makes a pass over the data, and forms the Gram matrix again if that `is_discarded`.
    """
    step = (A.stored + _STEP_OVERHEAD) / (count + float(columns.BLOCK)) ** 2
    return 0.3 * (step + jnp.where(is_discarded, A.shape[0] / _ROWS_PER_SWEEP, 0))


class _Round(NamedTuple):
    z: Array
    work: Array  # sweeps and products so far
    sweeps: Array  # to take next
    budget: Array  # of products for the next Newton step
    is_hard: Array
    unfinished: Array


def _minimise(
    model: QuadraticModel, H: Restricted, goal: Array, free_work: Any
) -> tuple[Array, Array]:
    """Sweeps, which find the support, in turns with Newton steps on it: `z`, and `is_hard`.

    While the work is within `free_work`, it aims well past the goal.
    """
    # The floor keeps a column that is 0 but for rounding from a huge step.
    model = model.replace(metric=jnp.maximum(abs(H.diagonal), tree.eps(goal) ** 0.5 * model.metric))
    compiled, for_sweeps = in_one_kernel if model.penalty.is_pointwise else lambda fn: fn(), model
    if isinstance(model.penalty, GroupBlocks) and isinstance(H, gram.Gram):
        for_sweeps = model.replace(metric=in_one_kernel(lambda: descent.group_metric(model, H)))

    def round_(old: _Round) -> _Round:
        aim = jnp.where(old.work < free_work, _WELL_PAST**2 * goal, goal)
        swept = compiled(lambda: descent.sweeps(for_sweeps, H, old.z, aim, old.sweeps))
        step = newton.step(model, H, swept.z, aim, old.budget)
        # A long Krylov solve is wasted while the support is still changing.
        budget = old.budget + jnp.where(step.blocked, old.budget >> 3, old.budget)
        # The model of a loss that is concave in some rows may have no minimum.
        runs_off = (swept.steps > 0) & (tree.eps(goal) * swept.error > goal)
        return _Round(
            z=step.z,
            work=old.work + swept.steps + step.products,
            # Sweeps would bring back the entries just dropped, so first reach the end of a face.
            sweeps=jnp.where(step.cut_short, 0, _SWEEPS).astype(jnp.int32),
            budget=jnp.minimum(budget, 8 * H.count),
            is_hard=old.is_hard | (step.products > H.count),
            unfinished=(swept.error > jnp.maximum(aim, swept.rounding)) & ~runs_off,
        )

    start = _Round(
        z=model.x,
        work=jnp.int32(0),
        sweeps=jnp.int32(_SWEEPS),
        budget=jnp.int32(_FIRST_PRODUCTS),
        is_hard=jnp.array(False),
        unfinished=H.count > 0,
    )
    end = iterate(round_, start, lambda r: r.unfinished, _ROUNDS)[0]
    return end.z, end.is_hard | end.unfinished


def _on_all_columns(hessian: Hessian, model: QuadraticModel, last: Outcome, goal: Array) -> Outcome:
    """FISTA with restarts. The gradient is affine, so one product a step serves all its tests."""
    x, metric, eps = model.x, model.metric, tree.eps(goal)

    def step(carry: Any) -> Any:
        (point, grad_there, before, grad_before), lipschitz, _, t, beta = carry
        y, slope = point + beta * (point - before), grad_there + beta * (grad_there - grad_before)
        size = 1 / (lipschitz * metric)
        z = model.penalty.prox(y - size * slope, size)
        grad, move = model.grad + hessian.product(z - x), z - y
        pull, blur = metric * move, eps * (jnp.abs(z) + 2 * jnp.abs(z - x))
        secant, length, progress, rounding = reductions.sums(
            move * (grad - slope), pull * move, pull * (z - point), metric * blur * blur
        )
        is_stable = (secant <= lipschitz * length) | (length <= rounding)
        _, t, beta = momentum_step(t, None, None, progress < 0)
        error = jnp.where(length <= rounding, 0, lipschitz**2 * length)
        taken = jnp.stack([z, grad, point, grad_there]), 0.95 * lipschitz, error, t, beta
        return tree.where(is_stable, taken, (carry[0], 2 * lipschitz, *carry[2:]))

    one = jnp.ones_like(goal)
    start = jnp.stack([x, model.grad, x, model.grad]), 2 * one, jnp.inf * one, one, 0 * one
    (points, lipschitz, *_), count = iterate(step, start, lambda c: c[2] > goal, _MOST_PRODUCTS)
    return last._replace(
        x=points[0],
        image=hessian.A(points[0]),
        step_size=1 / (lipschitz * jnp.max(metric)),
        is_hard=count == _MOST_PRODUCTS,
    )


def _goal(subproblem: Subproblem, choice: columns.Choice, closely: Array) -> Array:
    return choice.error * jnp.where(closely, subproblem.accuracy, _LOOSE) ** 2


def _shortest_step(model: QuadraticModel, H: Restricted) -> Array:
    return 1 / jnp.maximum(*reductions.peaks(H.diagonal, model.metric))
