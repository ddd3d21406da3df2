"""The group penalty on entries that each have a scale of their own, as standardised columns do."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox._jax.closure import detached
from jaxprox.base import tree
from jaxprox.base.loop import iterate
from jaxprox.core.operator import Operator
from jaxprox.prox._group_lasso import GroupLasso

_NEWTON_STEPS = 100

ByGroup = Callable[[Array], Array]  # gives each entry a figure of its group


class StretchedGroups(Operator):
    """`Σ weight_G·‖(d·x)_G‖₂` for a positive `d`."""

    groups: GroupLasso
    d: Array

    def _value(self, x: Array) -> Array:
        return self.groups._value(self.d * x)

    def _prox(self, x: Array, step: Array) -> Array:
        labels, count = self.groups.labels, self.groups.count
        pool = lambda terms: jax.ops.segment_sum(terms, labels, count)[labels]
        norms = lambda v: self.groups._norms(v)[labels]
        t = (step * self.groups.weight)[labels]
        # Two steps from the root carry its derivatives up to the third.
        return shrink_groups(x, self.d, t, pool, norms, further=2)


def shrink_groups(
    x: Array, d: Array, t: Array, pool: ByGroup, norms: ByGroup, further: int = 0
) -> Array:
    """The prox of `Σ t_G·‖(d·x)_G‖₂`, which is `xⱼ·ρ / (ρ + t·dⱼ²)` where a group survives.

    The norm `ρ` is the root of `‖d·x / (ρ + t·d²)‖ = 1`. It has no derivative, but for that of any
    `further` Newton steps.
    """
    dead = (norms(x / d) <= t) & (t > 0)
    size = lax.stop_gradient(norms(d * x))
    solved = dead | (size == 0)
    # In units of `size`, with harmless numbers in the groups that need no root.
    size = jnp.where(solved, 1, size)
    pull, shift = jnp.where(solved, 1, d * x / size), jnp.where(dead, 1, t / size * d**2)

    def newton(rho: Array) -> Array:
        # The reciprocal of that norm is concave in ρ, so steps from below never overshoot.
        squares = (pull / (rho + shift)) ** 2
        slope, squared = (jnp.where(solved, 1, pool(v)) for v in (squares / (rho + shift), squares))
        return rho + squared * (jnp.sqrt(squared) - 1) / slope

    def root() -> Array:
        below = jnp.sqrt(pool(jnp.maximum(jnp.abs(pull) - shift, 0) ** 2))
        start = jnp.where(solved, 1, below), jnp.full_like(below, -jnp.inf)
        moving = lambda c: jnp.any(c[0] - c[1] > tree.eps(x) ** 0.5 * (c[0] + shift))
        return iterate(lambda c: (newton(c[0]), c[0]), start, moving, _NEWTON_STEPS)[0][0]

    rho = detached(root)
    for _ in range(further):
        rho = newton(rho)
    rho = jnp.maximum(rho, 0)
    return jnp.where(dead, 0, x * rho / (rho + shift))
