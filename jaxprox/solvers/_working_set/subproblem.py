"""Minimise a quadratic model plus the penalty: FISTA finds the support, and Newton finishes."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from jaxprox.base import tree
from jaxprox.base.loop import iterate
from jaxprox.core.momentum import momentum_step
from jaxprox.linalg import reductions
from jaxprox.linalg.linear_maps import dot
from jaxprox.solvers._working_set.blocks import BlockPenalty

_BURST = 40  # FISTA steps between two Newton steps
_ROUNDS = 100


class QuadraticModel(NamedTuple):
    """`⟨grad, z − x⟩ + ½⟨z − x, H(z − x)⟩ + penalty(z)`, all but for `H`."""

    x: Array
    grad: Array
    penalty: BlockPenalty
    movable: Array  # false for a filler
    metric: Array  # about the diagonal of `H`: positive, and the same throughout a block

    def take(self, indices: Array) -> "QuadraticModel":
        """On whole blocks. An index past the end is a filler."""
        rows = jnp.stack([self.x, self.grad, self.metric])
        x, grad, metric = rows.at[:, indices].get(mode="clip", wrap_negative_indices=False)
        return QuadraticModel(x, grad, self.penalty.take(indices), indices < len(self.x), metric)

    def first(self, size: int) -> "QuadraticModel":
        cut = lambda v: lax.slice(v, [0], [size]) if v.ndim and len(v) > size else v
        return jax.tree.map(cut, self)

    def rescaled(self, diagonal: Array) -> "QuadraticModel":
        """With the true diagonal of `H` on the first entries, as a multiple of the metric."""
        pool, diagonal = (
            self.first(len(diagonal)).penalty.pool,
            jnp.abs(diagonal).astype(self.x.dtype),
        )
        mean = pool(diagonal) / pool(jnp.ones_like(diagonal))
        return self._replace(
            metric=self.metric[: len(mean)] * jnp.maximum(mean, tree.eps(mean) ** 0.5)
        )


def start(lipschitz: Array, goal: Array) -> Array:
    """The metrics of a solve, as one array, since XLA makes a kernel for each scalar in a loop.

    They are the Lipschitz constant and the squared gradient mapping (the error), both in the
    metric; Nesterov's `t`; the steps taken; and the error at which to stop.
    """
    zero = jnp.zeros_like(goal)
    return jnp.stack([lipschitz, zero + jnp.inf, zero + 1, zero, goal])


def accelerate(
    model: QuadraticModel,
    product: Callable[[Array], Array],
    precision: float,
    point: Array,
    metrics: Array,
    least: int,
    most: Any,
) -> tuple[Array, Array]:
    """FISTA with restarts. The gradient is affine, so one product a step serves all its tests.

    Args:
        model: what to minimise, on as many of its first entries as `point` has.
        product: multiplies by `H`.
        precision: the relative error of that product.
        point: two rows: `z`, and the gradient of the quadratic there.
        metrics: from `start`.
        least: for so many steps, which cost little, it aims well past the goal.
        most: the limit on steps.
    """
    eps = tree.eps(point)

    def step(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        (point, (y, slope)), (lipschitz, _, t, count, goal) = carry
        x, grad, penalty, movable, metric = model.first(len(y))  # outside, each would be a kernel
        size = 1 / (lipschitz * metric)
        z = jnp.where(movable, penalty.prox(y - size * slope, size), x)
        grad, move = grad + product(z - x), z - y
        pull, blur = metric * move, eps * jnp.abs(z) + 2 * precision * jnp.abs(z - x)
        secant, length, progress, rounding = reductions.sums(
            move * (grad - slope), pull * move, pull * (z - point[0]), metric * blur * blur
        )
        # A model that curves downward, by more than rounding, holds only near `x`.
        lost = (length <= rounding) | (secant < -len(z) * jnp.sqrt(length) * jnp.sqrt(rounding))
        # The trace of `H` bounds its largest eigenvalue.
        fits = (secant <= lipschitz * length) | lost | (lipschitz >= len(z))
        new = jnp.stack([z, grad])
        ahead, t, _ = momentum_step(t, new, point, progress < 0)
        points = jnp.stack([new, ahead])
        error = jnp.where(lost, 0, lipschitz**2 * length)
        taken = jnp.stack([jnp.maximum(0.95 * lipschitz, 0.5), error, t, count + 1, goal])
        refused = carry[1] * np.array([2, 1, 1, 1, 1], z.dtype)
        return jnp.where(fits, points, carry[0]), jnp.where(fits, taken, refused)

    def unfinished(carry: tuple[Array, Array]) -> Array:
        _, error, _, count, goal = carry[1]
        return (error > jnp.where(count < least, 1e-4 * goal, goal)) & (count < most)

    points, metrics = lax.while_loop(unfinished, step, (jnp.stack([point, point]), metrics))
    return points[0], metrics


def solve_by_newton(
    model: QuadraticModel, gram: Array, point: Array, metrics: Array
) -> tuple[Array, Array]:
    """Like `accelerate`, in turns with Newton steps, which no conditioning slows."""
    goal = 1e-4 * metrics[-1]  # once the support is right, accuracy is free

    def round_(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        # FISTA would bring back the entries that were dropped, so first reach the end of a face.
        point, blocked = _newton(model, gram, carry[0])
        metrics, burst = start(carry[1][0], goal), jnp.where(blocked, 0, _BURST)
        return accelerate(model, lambda v: dot(gram, v), tree.eps(gram), point, metrics, 0, burst)

    return iterate(round_, (point, metrics), lambda carry: carry[1][1] > goal, _ROUNDS)[0]


def _newton(model: QuadraticModel, gram: Array, point: Array) -> tuple[Array, Array]:
    """The best of a few points on the way to the minimiser on the present face of the penalty.

    Also returns whether that point is on a smaller face.
    """
    (z, grad), penalty, metric, eps = point, model.penalty, model.metric, tree.eps(point)
    free, slope, curvature = penalty.face(z)
    free &= model.movable
    # With dependent columns the ridge makes a long move that keeps `Az`, until an entry is 0.
    ridge = jnp.diag(jnp.where(free, (8 + len(z) / 2) * eps, 1) * metric)
    hessian = jnp.where(free[:, None] & free[None], gram + curvature, 0) + ridge
    factor = lax.linalg.cholesky(hessian.T, symmetrize_input=False)
    move = cho_solve((factor, True), jnp.where(free, -grad - slope, 0))

    def stop_at_kinks(y: Array) -> Array:
        crossed = penalty.kinked(z) & (penalty.pool(y * metric * z) < 0)
        return penalty.into_domain(jnp.where(crossed, 0, y))

    end = stop_at_kinks(z + move)
    fractions = penalty.pool((end - z) * metric * move) / penalty.pool(move * metric * move)
    first = jnp.min(jnp.where((end != z + move) & (fractions > 0), fractions, 1))
    powers, factors = np.array(
        [[0, 0, 0, 0, 0.25, 0.5, 0.75, 1], [1, 0, 0.5, 0.2, 1, 1, 1, 1 + 16 * eps]], z.dtype
    )
    trials = jax.vmap(lambda fraction: stop_at_kinks(z + fraction * move))(factors * first**powers)
    moves = trials - z[None]
    changes = dot(moves, gram)
    penalties = jax.vmap(penalty.value)(trials)
    values = jnp.sum(moves * (grad[None] + changes / 2), axis=1) + (penalties - penalties[1])
    # A gain may be below the rounding of the penalty: the whole step and the first kink win a tie.
    values = values - np.array([8, 0, 0, 0, 0, 0, 0, 4], z.dtype) * eps * jnp.abs(penalties[1])
    best = jnp.argmin(jnp.where(jnp.isnan(values), jnp.inf, values))
    point = jnp.where(values[best] <= 0, jnp.stack([trials[best], grad + changes[best]]), point)
    return point, jnp.any(free & ~penalty.face(point[0]).free)
