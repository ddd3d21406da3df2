"""The subproblem of Newton's method: `argmin_z ∇fᵀd + ½dᵀ(H + μD)d + g(z)`, with `d = z − x`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox.base import tree
from jaxprox.base.loop import iterate
from jaxprox.base.tree import Tree
from jaxprox.core import implicit
from jaxprox.core.expansion import by_entry, flat_prox
from jaxprox.core.momentum import momentum_step
from jaxprox.core.operator import is_whole
from jaxprox.core.problem import Problem
from jaxprox.core.tolerances import ROUNDING
from jaxprox.linalg import reductions
from jaxprox.linalg.hessian import Field
from jaxprox.linalg.krylov import cg
from jaxprox.linalg.power_iteration import power_iteration
from jaxprox.prox._tree import Blocks, flat_blocks
from jaxprox.solvers._faces import face_at, has_faces

_INNER_STEPS = 5000  # an inner solve that is cut short still gives a step downhill


class NewtonModel(NamedTuple):
    """`f` near `x`, on flat vectors."""

    x: Array
    value: Array
    grad: Array
    product: Field  # with H
    metric: Array  # D: positive, and about the diagonal of H
    dense: bool


class Proposal(NamedTuple):
    z: Array
    linear: Array  # ∇fᵀd + g(z) − g(x), or a bound on it from above
    curvature: Array  # dᵀHd
    lacking_damping: Array  # what the damped model lacks along some direction, to be convex
    step: Array  # a safe step for the prox


def propose(
    problem: Problem, like: Tree, model: NewtonModel, damping: Array, rtol: Array
) -> Proposal:
    """Minimise the damped model, to a relative residual of `rtol`."""
    # Each face takes a whole solve, which is only cheap with the Hessian at hand.
    exact = problem.prox._is_zero or (model.dense and has_faces(problem, like))
    solve = _by_faces if exact else _by_fista
    return solve(problem, like, model, damping, rtol)


def with_derivatives(
    problem: Problem, like: Tree, model: NewtonModel, damping: Array, z: Array
) -> Array:
    """The minimiser `z` as a function of the model."""
    shape, prox = _prox_metric(problem, like, model.metric)
    step = 1 / (shape * (1 + damping))
    # In these coordinates the step is 1 for every entry, and the Jacobian is symmetric.
    root = jnp.sqrt(step)

    def field(u: Array) -> Array:
        d = root * u - model.x
        return root * (model.grad + model.product(d) + damping * model.metric * d)

    u = implicit.fixed_point(z / root, field, lambda u: prox(root * u, step) / root)
    return z + root * (u - lax.stop_gradient(u))


def _prox_metric(
    problem: Problem, like: Tree, metric: Array
) -> tuple[Array, Callable[[Array, Array], Array]]:
    """The least metric above `metric` in which the prox can be taken, and that prox.

    Entries that `g` couples share one step. The parts of a `prox.tree` may differ in their units.
    """
    g = problem.prox
    if g._convex and by_entry(problem, like):
        return metric, flat_prox(problem, like)
    if not (g._convex and isinstance(g, Blocks) and is_whole(g, like)):
        return jnp.max(metric, initial=0), flat_prox(problem, like)

    blocks, cut = flat_blocks(g, like)
    own = [
        _prox_metric(problem._with(prox=h), block, part)
        for (h, block), part in zip(blocks, cut(metric), strict=True)
    ]

    def prox(v: Array, step: Array) -> Array:
        parts = zip(own, cut(v), cut(step), strict=True)
        return jnp.concatenate([fn(u, t if shape.ndim else t[0]) for (shape, fn), u, t in parts])

    pairs = zip(own, cut(metric), strict=True)
    return jnp.concatenate(
        [jnp.broadcast_to(shape, part.shape) for (shape, _), part in pairs]
    ), prox


def _newton_step(
    model: NewtonModel, damping: Array, rtol: Array, slope: Array, free: Any = True, extra: Any = 0
) -> tuple[Array, Array]:
    """`−(H + μD + extra)⁻¹slope` on the `free` entries, and the damping that convexity lacks."""
    shift = damping * model.metric + extra
    diagonal = jnp.where(free, model.metric + shift, jnp.inf)
    matvec, limit = lambda v: model.product(v) + shift * v, 10 + min(8 * len(slope), _INNER_STEPS)
    d, curvature = cg(matvec, -slope, rtol, limit, diagonal, indefinite=True)
    return d, jnp.maximum(-curvature, 0) * (1 + damping)


class _OnFace(NamedTuple):
    z: Array
    slope: Array  # of the damped model at `z`
    free: Array
    reached_edge: Array
    lacking_damping: Array


def _by_faces(
    problem: Problem, like: Tree, model: NewtonModel, damping: Array, rtol: Array
) -> Proposal:
    """An active-set method: head for the minimiser on the face, and hold what reaches its edge."""
    x, face = model.x, face_at(problem, like, model.x, model.grad)
    shift = face.curvature + damping * model.metric

    def advance(last: _OnFace) -> _OnFace:
        z, slope, free = last.z, last.slope, last.free
        d, lack = _newton_step(model, damping, rtol, slope, free, face.curvature)
        edge = jnp.where(d < 0, face.lower, face.upper)
        room = jnp.where(d != 0, (edge - z) / d, jnp.inf)
        # To the first edge the model surely falls. Clipping a longer step may hold many at once.
        lengths = jnp.stack([jnp.min(room, initial=1), jnp.ones_like(lack)])[:, None]
        trials = jnp.where(room[None] <= lengths, edge[None], z[None] + lengths * d[None])
        moves = trials - z[None]
        changes = jax.vmap(model.product)(moves) + shift[None] * moves
        values = jnp.sum(moves * (slope[None] + changes / 2), axis=1)
        pick = lambda pair: jnp.where(values[1] < values[0], pair[1], pair[0])
        held = room <= pick(lengths)
        return _OnFace(
            z=pick(trials),
            slope=slope + pick(changes),
            free=free & ~held,
            reached_edge=jnp.any(held),
            lacking_damping=jnp.maximum(last.lacking_damping, lack),
        )

    if problem.prox._is_zero:
        d, lacking = _newton_step(model, damping, rtol, face.slope)
        z = x + d
    else:
        start = _OnFace(
            z=x,
            slope=face.slope,
            free=face.free,
            reached_edge=jnp.array(True),
            lacking_damping=0 * damping,
        )
        end = iterate(advance, start, lambda last: last.reached_edge, len(x))[0]
        z, lacking = end.z, end.lacking_damping
    d = z - x
    linear, curvature = reductions.sums(
        d * (face.slope + face.curvature * d / 2), d * model.product(d)
    )
    step = 1 / jnp.max(model.metric * (1 + damping), initial=0)
    return Proposal(z=z, linear=linear, curvature=curvature, lacking_damping=lacking, step=step)


class _Accelerated(NamedTuple):
    z: Array
    subgradient: Array  # of g at `z`
    y: Array
    t: Array
    squared_move: Array  # of the last step
    first_squared_move: Array  # negative before it
    convex: Array  # along negative curvature the model has no minimum, so the loop ends


def _by_fista(
    problem: Problem, like: Tree, model: NewtonModel, damping: Array, rtol: Array
) -> Proposal:
    """FISTA in the metric, from `x`; or the plain Newton point, if `g` has no effect there."""
    x, grad, g, eps = model.x, model.grad, problem.prox, tree.eps(like)
    unravel, shift = tree.ravel_real(like)[1], damping * model.metric
    damped = lambda d: model.product(d) + shift * d
    shape, prox = _prox_metric(problem, like, model.metric)
    root = jnp.sqrt(shape)
    radius = power_iteration(lambda v: damped(v / root) / root, x, 20)
    step = 1 / (1.1 * shape * jnp.maximum(radius, eps * jnp.max(model.metric / shape)))

    def advance(last: _Accelerated) -> _Accelerated:
        y, product = last.y, damped(last.y - x)
        v = y - step * (grad + product)
        z = prox(v, step)
        moved, onward, curvature = reductions.sums(
            (z - y) ** 2 / step, (z - y) * (z - last.z) / step, (y - x) * product
        )
        next_y, t, _ = momentum_step(last.t, z, last.z, (onward < 0) | (not g._convex))
        return _Accelerated(
            z=z,
            subgradient=(v - z) / step,
            y=next_y,
            t=t,
            squared_move=moved,
            first_squared_move=jnp.where(
                last.first_squared_move < 0, moved, last.first_squared_move
            ),
            convex=curvature >= 0,
        )

    plain = x + _newton_step(model, damping, rtol, grad)[0]
    g_is_slack = jnp.all(prox(plain, step) == plain) & g._convex
    one, rounding = jnp.ones((), x.dtype), eps**2 * tree.vdot(x, x / step)
    first = jnp.where(g_is_slack, plain, x)
    start = _Accelerated(
        z=first,
        subgradient=jnp.zeros_like(x),
        y=first,
        t=one,
        squared_move=jnp.where(g_is_slack, 0, jnp.inf * one),
        first_squared_move=-one,
        convex=jnp.array(True),
    )
    unfinished = lambda s: (
        (s.squared_move > jnp.maximum(rtol**2 * s.first_squared_move, rounding)) & s.convex
    )
    end = iterate(advance, start, unfinished, _INNER_STEPS)[0]

    # Three bounds on `∇fᵀd + g(z) − g(x)`: the model has not risen, g is convex, and g's values.
    z, d = end.z, end.z - x
    curvature, length = tree.vdot(d, model.product(d)), tree.vdot(d, model.metric * d)
    linear = -(curvature + damping * length) / 2
    if g._convex:
        linear = jnp.minimum(linear, tree.vdot(grad + end.subgradient, d))
    if g._has_value:
        before, after = problem._g(unravel(x)), problem._g(unravel(z))
        rounding_of_g = ROUNDING * eps * (jnp.abs(before) + jnp.abs(after))
        linear = jnp.minimum(linear, tree.vdot(grad, d) + after - before + rounding_of_g)
    return Proposal(
        z=z,
        linear=linear,
        curvature=curvature,
        lacking_damping=jnp.maximum(-tree.ratio(curvature, length) - damping, 0),
        step=jnp.min(step, initial=jnp.inf),
    )
