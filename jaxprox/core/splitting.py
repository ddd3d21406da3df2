"""`g(x) = direct(x) + Σ gᵢ(Aᵢx + bᵢ)` in primal-dual form, and its prox by ascent on the dual."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox._jax.closure import detached
from jaxprox.base import tree
from jaxprox.base.loop import iterate
from jaxprox.base.struct import Struct
from jaxprox.base.tree import Tree
from jaxprox.core import implicit
from jaxprox.core.momentum import momentum_step
from jaxprox.core.operator import Operator, Term, rounding
from jaxprox.core.zero import Zero
from jaxprox.linalg.linear_maps import Identity

_MAX_STEPS = 100_000


class Splitting(Struct):
    """The terms of `g`, with maps `Bᵢ = cᵢAᵢ` scaled so that their stack `B` has norm about 1.

    For a step `t`, the dual variables `w` are `t` times the multipliers of `Bx`, which gives them
    the units of `x`. At a minimiser of `f + g`,

        x = direct(x − t∇f(x) − Bᵀw, t)    and    w = dual_prox(w + Bx, t).
    """

    direct: Operator
    terms: list[Term]
    scales: list[Array]

    def image(self, x: Tree) -> list[Tree]:
        """`Bx`"""
        return [tree.scale(c, term.A(x)) for term, c in zip(self.terms, self.scales, strict=True)]

    def adjoint(self, w: list[Tree], like: Tree) -> Tree:
        """`Bᵀw`"""
        total = tree.zeros_like(like)
        for term, c, part in zip(self.terms, self.scales, w, strict=True):
            total = tree.add_scaled(total, c, term.A.adjoint(part, like))
        return total

    def prox(self, v: list[Tree], step: Array) -> list[Tree]:
        """The prox of the terms as functions of `Bx`."""
        rows = zip(self.terms, self.scales, self._arguments(v, step), strict=True)
        back = [tree.scale(c, tree.sub(u, term.shift(tree.zeros_like(u)))) for term, c, u in rows]
        return tree.cast(back, v)

    def envelope(self, v: Tree, w: list[Tree], step: Array) -> Array:
        """The Moreau envelope of `direct` at `v`, plus that of the terms at `w`."""
        z = self.direct._prox(v, step)
        values = [t.g._value(u) for t, u in zip(self.terms, self._arguments(w, step), strict=True)]
        distance = tree.squared_norm([tree.sub(z, v), self.dual_prox(w, step)])
        return self.direct._value(z) + tree.total(values) + distance / (2 * step)

    def _arguments(self, v: list[Tree], step: Array) -> list[Tree]:
        rows = zip(self.terms, self.scales, v, strict=True)
        return [t.g._prox(t.shift(tree.scale(1 / c, u)), step / c**2) for t, c, u in rows]

    def dual_prox(self, v: list[Tree], step: Array) -> list[Tree]:
        return tree.sub(v, self.prox(v, step))

    def attach(
        self, x: Tree, w: list[Tree], step: Array, pull: Callable[[Tree], Tree], **options: Any
    ) -> tuple[Tree, list[Tree]]:
        """The solution `(x, w)` with its implicit derivatives; `pull` is `step·∇f`."""

        def field(point: Any) -> Any:
            x, w = point
            return tree.add(pull(x), self.adjoint(w, x)), tree.scale(-1, self.image(x))

        def resolvent(point: Any) -> Any:
            return self.direct._prox(point[0], step), self.dual_prox(point[1], step)

        return implicit.fixed_point((x, w), field, resolvent, saddle=bool(self.terms), **options)


def separate(terms: list[Term]) -> tuple[Operator, list[Term]]:
    """The term to apply to `x` itself, and the rest. A constraint is first choice."""
    plain = [i for i, t in enumerate(terms) if isinstance(t.A, Identity) and t.b is None]
    if not plain:
        return Zero(), terms
    chosen = max(plain, key=lambda i: terms[i].g._constrains)
    return terms[chosen].g, terms[:chosen] + terms[chosen + 1 :]


def split(g: Operator, x: Tree, scales: list[Array] | None = None) -> Splitting:
    """`g` in primal-dual form. Pass the `scales` of an earlier one to skip the norm estimates."""
    direct, terms = separate(g._terms(x))
    if scales is None:
        norms = detached(lambda: [term.A.norm(x) for term in terms])
        scales = [1 / (jnp.where(n == 0, 1, n) * math.sqrt(len(terms))) for n in norms]
    return Splitting(direct, terms, scales)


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
    z = tree.cast(parts.direct._prox(tree.sub(x, parts.adjoint(s.ahead, x)), step), x)
    image = parts.image(z)
    ascent = tree.sub(image, parts.prox(tree.add(s.ahead, image), step))
    w = tree.add(s.ahead, ascent)
    downhill = tree.vdot(ascent, tree.sub(w, s.w)) < 0
    ahead, momentum, _ = momentum_step(s.momentum, w, s.w, downhill)
    gap = tree.safe_sqrt(tree.squared_norm(ascent)).astype(s.gap.dtype)
    return DualState(z, w, ahead, momentum, gap)


def prox_by_splitting(g: Operator, x: Tree, step: Array) -> Tree:
    """The prox of a convex `g` from its `_terms`; NaN if the loop does not get there."""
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
    z, _ = parts.attach(z, w, step, lambda v: tree.sub(v, x), ok=ok)
    return jax.tree.map(lambda v: lax.select(ok, v, jnp.full_like(v, jnp.nan)), z)
