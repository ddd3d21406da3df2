"""The prox of a sum of terms, by accelerated ascent on its dual."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox._jax.closure import detached
from jaxprox.base import tree
from jaxprox.base.loop import iterate
from jaxprox.base.tree import Tree
from jaxprox.core.momentum import momentum_step
from jaxprox.core.operator import Operator, rounding
from jaxprox.core.splitting import Splitting, split

_MAX_STEPS = 100_000


class DualState(NamedTuple):
    """Accelerated ascent on the dual of `min_z t·g(z) + ½‖z − x‖²`."""

    z: Tree
    w: list[Tree]
    ahead: list[Tree]  # the extrapolated `w`
    momentum: Array
    gap: Array  # how far `Bz` is from a point at which `w` is a subgradient


def dual_start(x: Tree, w: list[Tree]) -> DualState:
    one = jnp.ones((), tree.real_dtype(x))
    return DualState(x, w, w, one, jnp.inf * one)


def dual_step(parts: Splitting, x: Tree, step: Array, s: DualState) -> DualState:
    z = parts.direct_prox(tree.sub(x, parts.adjoint(s.ahead, x)), step)
    image = parts.image(z)
    ascent = tree.sub(image, parts.prox(tree.add(s.ahead, image), step))
    w = tree.add(s.ahead, ascent)
    downhill = tree.vdot(ascent, tree.sub(w, s.w)) < 0
    ahead, momentum, _ = momentum_step(s.momentum, w, s.w, downhill)
    gap = tree.safe_sqrt(tree.squared_norm(ascent)).astype(s.gap.dtype)
    return DualState(z, w, ahead, momentum, gap)


def prox_by_splitting(g: Operator, x: Tree, step: Array) -> Tree:
    """The prox of a convex `g` from its `_terms`; NaN if the loop does not get there."""
    return prox_and_dual(g, x, step)[0]


def prox_and_dual(g: Operator, x: Tree, step: Array) -> tuple[Tree, Splitting, list[Tree]]:
    """That prox, the terms, and their dual variables."""
    parts = split(g, x)

    def solve() -> tuple[Tree, list[Tree], Array]:
        size = tree.norm(x)
        error = lambda s: tree.ratio(
            s.gap, jnp.maximum(size, tree.safe_sqrt(tree.squared_norm(s.z)))
        )
        advance = lambda s: dual_step(parts, x, step, s)
        good, best = rounding(x) / 4, max(tree.eps(x) ** 0.85, 2 * tree.eps(x)) / 4

        # Reach `good`, then spend at most as long again on the last digits.
        def on(carry: Any) -> Any:
            s, k, limit = advance(carry[0]), carry[1] + 1, carry[2]
            return s, k, jnp.where(error(s) <= good, jnp.minimum(limit, 2 * k + 30), limit)

        def unfinished(carry: Any) -> Array:
            s, k, limit = carry
            return (error(s) > best) & ((k < limit) | (error(s) > good))

        start = dual_start(x, tree.zeros_like(parts.image(x)))
        carry = (start, jnp.int32(0), jnp.int32(_MAX_STEPS))
        s = iterate(on, carry, unfinished, _MAX_STEPS)[0][0]
        return s.z, s.w, error(s) <= good

    z, w, ok = detached(solve)
    z, w = parts.attach(z, w, step, lambda v: tree.sub(v, x), ok=ok)
    z, w = jax.tree.map(lambda v: lax.select(ok, v, jnp.full_like(v, jnp.nan)), (z, w))
    return z, parts, w
