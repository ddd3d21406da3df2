"""A Newton step on the support, which finishes what coordinate descent would take long over."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from jaxprox._jax import control
from jaxprox._jax.batching import across_batch
from jaxprox._jax.one_kernel import in_one_kernel
from jaxprox.base import tree
from jaxprox.base.indexing import get
from jaxprox.base.loop import iterate
from jaxprox.linalg import reductions
from jaxprox.solvers._working_set.blocks import BlockFace
from jaxprox.solvers._working_set.gram import Gram
from jaxprox.solvers._working_set.model import QuadraticModel, Restricted

# The lengths to try are `factor · first**power`, where the step meets its first kink at `first`.
# The last two stop short of it, for a penalty that is not quadratic on its face.
_POWERS = 0, 0.25, 0.5, 0.75, 1, 1, 1
_FACTORS = 1, 1, 1, 1, 1, 0.5, 0.1
# A Cholesky factor of size m takes as long as `m/_LAPACK_SPEED + _FACTOR_OVERHEAD` products.
_LAPACK_SPEED, _FACTOR_OVERHEAD = 12, 32


class NewtonStep(NamedTuple):
    z: Array
    products: Array
    blocked: Array  # a kink or a bound was in its way
    cut_short: Array  # and it has stopped at one


def step(model: QuadraticModel, H: Restricted, z: Array, goal: Array, budget: Array) -> NewtonStep:
    """Towards the minimiser on the face of the penalty that `z` is on."""
    penalty, metric, eps = model.penalty, model.metric, tree.eps(z)
    face = penalty.face(z)
    # With dependent columns the ridge makes a long move that keeps `Az`, until an entry is 0.
    ridge = (8 + H.count.astype(z.dtype) / 2) * eps * metric
    free = face.free & (np.arange(len(z), dtype=np.int32) < H.count)
    face = face._replace(free=free, curvature=face.curvature + ridge)
    product = lambda d: H.product(d, free)
    grad = model.grad + product(z - model.x)
    rhs = jnp.where(free, -grad - face.slope, 0)
    iterative = lambda: in_one_kernel(
        lambda: _conjugate_gradients(model, H, face, rhs, goal, budget)
    )
    if isinstance(H, Gram):
        # The factor is of all the room, so it pays only once the Krylov solves have grown long.
        factor_cost = len(z) ** 2 * (len(z) / _LAPACK_SPEED + _FACTOR_OVERHEAD)
        is_cheaper = budget * H.count.astype(z.dtype) ** 2 > factor_cost
        direct = lambda: (_cholesky(model, H, face, rhs), budget)
        move, products = control.cond(across_batch(jnp.any, is_cheaper), direct, iterative)
    else:
        move, products = iterative()

    def stop_at_kinks(y: Array) -> Array:
        crossed = penalty.kinked(z) & (penalty.pool(y * metric * z) < 0)
        return jnp.where(free, penalty.into_domain(jnp.where(crossed, 0, y)), z)

    end = stop_at_kinks(z + move)
    fractions = penalty.pool((end - z) * metric * move) / penalty.pool(move * metric * move)
    first = jnp.min(jnp.where((end != z + move) & (fractions > 0), fractions, 1))
    past_kink = first * (1 + 16 * eps)
    lengths = np.array(_FACTORS, z.dtype) * past_kink ** np.array(_POWERS, z.dtype)

    def attempt(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        y = stop_at_kinks(z + get(lengths, carry[1]) * move)
        (change,), before = reductions.sums((y - z) * (grad + product(y - z) / 2)), penalty.value(z)
        # A gain may be below the rounding of the penalty, so the step wins a tie.
        gains = change + (penalty.value(y) - before) <= 8 * eps * jnp.abs(before)
        return jnp.where(gains, y, z), carry[1] + 1, ~gains

    start = z, jnp.int32(0), products > 0
    (y, tried, failed), _ = iterate(attempt, start, lambda carry: carry[2], len(_POWERS))
    cut_short = (first < 1) & ~failed & (tried > 1) & (tried <= _FACTORS.count(1))
    return NewtonStep(z=y, products=products + tried + 1, blocked=first < 1, cut_short=cut_short)


def _cholesky(model: QuadraticModel, H: Gram, face: BlockFace, rhs: Array) -> Array:
    """The move; NaN if the face is not convex."""
    size = len(rhs)
    matrix = H.tiles.swapaxes(0, 1).reshape(size, size) - model.penalty.coupling(face)
    matrix = jnp.where(face.free[:, None] & face.free[None], matrix, 0)
    diagonal = jnp.where(face.free, face.curvature, model.metric)
    matrix += jnp.where(jnp.eye(size, dtype=bool), diagonal[None], 0)
    return cho_solve((lax.linalg.cholesky(matrix.T, symmetrize_input=False), True), rhs)


class _Iterate(NamedTuple):
    move: Array
    residual: Array
    direction: Array
    squared: Array  # the residual's norm in the metric
    steps: Array


def _conjugate_gradients(
    model: QuadraticModel, H: Restricted, face: BlockFace, rhs: Array, goal: Array, budget: Array
) -> tuple[Array, Array]:
    """The move and its products. Unlike `krylov.cg` it has no reduction, so it fits one kernel."""
    inverse, zero = 1 / (model.metric + jnp.maximum(face.curvature, 0)), jnp.zeros_like(goal)
    dot = lambda a, b: H.each(lambda j, total: total + get(a, j) * get(b, j), zero)

    def advance(old: _Iterate) -> _Iterate:
        p = old.direction
        product = H.product_by_loops(p, face.free) + model.penalty.hessian_product(face, p, H.count)
        curvature = dot(p, product)
        alpha = jnp.where(curvature > 0, old.squared / curvature, 0)
        residual = old.residual - alpha * product
        squared = dot(residual, inverse * residual)
        return _Iterate(
            move=old.move + alpha * p,
            residual=residual,
            direction=inverse * residual + squared / old.squared * p,
            squared=jnp.where(curvature > 0, squared, 0),
            steps=old.steps + 1,
        )

    first = dot(rhs, inverse * rhs)
    start = _Iterate(
        move=0 * rhs, residual=rhs, direction=inverse * rhs, squared=first, steps=jnp.int32(0)
    )
    least = jnp.maximum(goal, tree.eps(goal) * first)
    end = control.while_loop(lambda s: (s.squared > least) & (s.steps < budget), advance, start)
    return end.move, end.steps
