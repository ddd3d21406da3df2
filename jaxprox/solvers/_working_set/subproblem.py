"""Minimise a quadratic model plus the penalty: FISTA finds the support, and Newton finishes."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from jaxprox._jax import control
from jaxprox.base import tree
from jaxprox.base.indexing import get
from jaxprox.base.loop import iterate
from jaxprox.base.struct import Struct, static
from jaxprox.core.momentum import momentum_step
from jaxprox.linalg import reductions
from jaxprox.linalg.linear_maps import dot
from jaxprox.solvers._working_set.blocks import BlockPenalty

_BURST = 40  # FISTA steps between two Newton steps
_ROUNDS = 100


class QuadraticModel(Struct):
    """`⟨grad, z − x⟩ + ½⟨z − x, H(z − x)⟩ + penalty(z)`, all but for `H`."""

    x: Array
    grad: Array
    penalty: BlockPenalty
    movable: Any  # false for a filler
    metric: Array  # about the diagonal of `H`: positive, and the same throughout a block
    convex: bool = static()  # `H` is sure to be positive semidefinite

    def take(self, indices: Array) -> "QuadraticModel":
        """On whole blocks. An index past the end is a filler."""
        pick = lambda v: v.at[indices].get(mode="clip", wrap_negative_indices=False)
        penalty, movable = self.penalty.take(indices), indices < len(self.x)
        return QuadraticModel(
            pick(self.x), pick(self.grad), penalty, movable, pick(self.metric), self.convex
        )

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
        return self.replace(
            metric=self.metric[: len(mean)] * jnp.maximum(mean, tree.eps(mean) ** 0.5)
        )


def start(lipschitz: Array, goal: Array) -> Array:
    """The metrics of a solve, as one array, since XLA makes a kernel for each scalar in a loop.

    They are the Lipschitz constant and the squared gradient mapping (the error), both in the
    metric; Nesterov's `t` and `β`; the steps taken; and the error at which to stop.
    """
    zero = jnp.zeros_like(goal)
    return jnp.stack([lipschitz, zero + jnp.inf, zero + 1, zero, zero, goal])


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
        carry, whole = _in_loop(carry, model)
        (last, last_grad, before, before_grad), (lipschitz, _, t, beta, count, goal) = carry
        part = whole.first(len(last))
        x, metric = part.x, part.metric
        y, slope = last + beta * (last - before), last_grad + beta * (last_grad - before_grad)
        size = 1 / (lipschitz * metric)
        z = jnp.where(part.movable, part.penalty.prox(y - size * slope, size), x)
        grad, move = part.grad + product(z - x), z - y
        pull, blur = metric * move, eps * jnp.abs(z) + 2 * precision * jnp.abs(z - x)
        secant, length, progress, rounding = reductions.sums(
            move * (grad - slope), pull * move, pull * (z - last), metric * blur * blur
        )
        lost = length <= rounding
        if not model.convex:
            # Downward curvature leads off a saddle, but the model holds for only part of that way.
            downward = secant < -len(z) * jnp.sqrt(length) * jnp.sqrt(rounding)
            lost |= downward & (count + 1 >= _BURST)
        # The trace of `H` bounds its largest eigenvalue.
        fits = (secant <= lipschitz * length) | lost | (lipschitz >= len(z))
        _, t, beta = momentum_step(t, None, None, progress < 0)
        error = jnp.where(lost, 0, lipschitz**2 * length)
        taken = jnp.stack([jnp.maximum(0.95 * lipschitz, 0.5), error, t, beta, count + 1, goal])
        refused = carry[1] * np.array([2, 1, 1, 1, 1, 1], z.dtype)
        points = jnp.stack([z, grad, last, last_grad])
        return jnp.where(fits, points, carry[0]), jnp.where(fits, taken, refused)

    def unfinished(carry: tuple[Array, Array]) -> Array:
        _, error, _, _, count, goal = carry[1]
        return (error > jnp.where(count < least, 1e-4 * goal, goal)) & (count < most)

    points, metrics = control.while_loop(
        unfinished, step, (jnp.concatenate([point, point]), metrics)
    )
    return points[:2], metrics


def solve_by_newton(
    model: QuadraticModel, gram: Array, point: Array, metrics: Array
) -> tuple[Array, Array]:
    """Like `accelerate`, in turns with Newton steps, which no conditioning slows."""
    goal = 1e-4 * metrics[-1]  # once the support is right, accuracy is free

    def round_(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        carry, (here, index) = _in_loop(carry, (model, jnp.arange(len(gram), dtype=jnp.int32)))
        # FISTA would bring back the entries that were dropped, so first reach the end of a face.
        point, blocked = _newton(here, gram, carry[0], index)
        metrics, burst = start(carry[1][0], goal), jnp.where(blocked, 0, _BURST)
        return accelerate(model, lambda v: dot(gram, v), tree.eps(gram), point, metrics, 0, burst)

    return iterate(round_, (point, metrics), lambda carry: carry[1][1] > goal, _ROUNDS)[0]


def _newton(model: QuadraticModel, gram: Array, point: Array, index: Array) -> tuple[Array, Array]:
    """The best of a few points on the way to the minimiser on the present face of the penalty.

    Also returns whether that point is on a smaller face.
    """
    (z, grad), penalty, metric, eps = point, model.penalty, model.metric, tree.eps(point)
    free, slope, curvature, coupling = penalty.face(z)
    free &= model.movable
    # With dependent columns the ridge makes a long move that keeps `Az`, until an entry is 0.
    diagonal = jnp.where(free, curvature + (8 + len(z) / 2) * eps * metric, metric)
    hessian = jnp.where(free[:, None] & free[None], gram - coupling, 0)
    hessian += jnp.where(index[:, None] == index[None], diagonal[None], 0)
    factor = lax.linalg.cholesky(hessian.T, symmetrize_input=False)
    move = cho_solve((factor, True), jnp.where(free, -grad - slope, 0))
    kinked = penalty.kinked(z)

    def stop_at_kinks(y: Array) -> Array:
        return penalty.into_domain(jnp.where(kinked & (penalty.pool(y * metric * z) < 0), 0, y))

    end = stop_at_kinks(z + move)
    fractions = penalty.pool((end - z) * metric * move) / penalty.pool(move * metric * move)
    first = jnp.min(jnp.where((end != z + move) & (fractions > 0), fractions, 1))
    powers, factors = np.array(
        [[0, 0, 0, 0, 0.25, 0.5, 0.75, 1], [1, 0, 0.5, 0.2, 1, 1, 1, 1 + 16 * eps]], z.dtype
    )

    def attempt(fraction: Array) -> tuple[Array, ...]:
        y = stop_at_kinks(z + fraction * move)
        change, left = dot(y - z, gram), free & ~penalty.face(y).free
        sums = reductions.sums((y - z) * (grad + change / 2), left.astype(z.dtype))
        return y, change, penalty.value(y), *sums

    trials, changes, penalties, values, left = jax.vmap(attempt)(factors * first**powers)
    # A gain may be below the rounding of the penalty: the whole step and the first kink win a tie.
    favour = np.array([8, 0, 0, 0, 0, 0, 0, 4], z.dtype) * eps * jnp.abs(penalties[1])
    values += penalties - penalties[1] - favour
    best = jnp.argmin(jnp.where(jnp.isnan(values), jnp.inf, values))
    pick = lambda v: get(v, best)
    gains = pick(values) <= 0
    point = jnp.where(gains, jnp.stack([pick(trials), grad + pick(changes)]), point)
    return point, gains & (pick(left) > 0)


def _in_loop(carry: Any, constants: Any) -> tuple[Any, Any]:
    """Keep XLA from hoisting cheap work on `constants` out of a loop, a kernel at a time."""
    return lax.optimization_barrier((carry, constants))
