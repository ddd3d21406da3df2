"""The projection on a box cut by a plane: `clip(x − τa)`, for the `τ` that meets the plane.

The excess `aᵀclip(x − τa) − b` is piecewise linear, so secant and Newton steps end on its root.
Secant steps read the data once each and nearly always get there. If they do not, a slower search
with a guarantee takes over.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox.base import tree
from jaxprox.base.loop import iterate
from jaxprox.core.operator import rounding
from jaxprox.linalg.linear_maps import dot
from jaxprox.projections._accuracy import ROUNDS, nan_unless, or_else, within
from jaxprox.projections._box import clip
from jaxprox.projections._roots import Sample, decreasing_root

_SECANT_STEPS = 30
_LONG = 2**15  # from this size on, a sample of the entries gives the first guess
_STRIDE = 61  # a prime, to miss patterns in the data


class Knapsack(NamedTuple):
    """`x` is a vector, and the rest are scalars or vectors of its size."""

    x: Array
    lower: Array
    upper: Array
    a: Array

    def point(self, t: Array) -> Array:
        return jnp.minimum(jnp.maximum(self.x - t * self.a, self.lower), self.upper)


def solve_knapsack(p: Knapsack, b: Array, one_sided: bool) -> tuple[Array, Array]:
    """The projection and `τ`, both NaN if the set is empty. With `one_sided`, `τ ≥ 0`."""
    t = jnp.zeros_like(b)
    full = Knapsack(*jnp.broadcast_arrays(*p))
    if p.x.size < _LONG:
        t, _ = _secant(p, b, one_sided, t, dot(full.a, full.a))
        z = clip(p.x - t * p.a, p.lower, p.upper)
        excess, size = _excess(p.a, z, b, t, one_sided), jnp.sum(abs(p.a * z))
        slope = dot(full.a * ((p.lower < z) & (z < p.upper)), full.a)
        quick = lambda: (z, t)
    else:
        few = lax.optimization_barrier(jax.tree.map(lambda v: v[::_STRIDE], full))
        t, _ = _secant(few, b / _STRIDE, one_sided, t, dot(few.a, few.a))
        guess = few.point(t)
        free = (few.lower < guess) & (guess < few.upper)
        slope = _STRIDE * jnp.maximum(dot(few.a * free, few.a), jnp.mean(few.a**2))
        t, excess = _secant(p, b, one_sided, t, slope, _STRIDE * dot(abs(few.a), abs(guess)))
        size = jnp.maximum(abs(b), _STRIDE / 2 * dot(abs(few.a), abs(few.point(t))))
        quick = lambda: (clip(p.x - t * p.a, p.lower, p.upper), t)
    # XLA may round `x − τa` one way here and another in the answer, which cancellation exposes.
    met = within(abs(excess), 16 * tree.eps(b) * size) & (abs(t) * slope <= 1e3 * size)
    return or_else(met, quick, lambda: _bracketed(p, b, one_sided))


def _excess(a: Array, z: Array, b: Array, t: Array, one_sided: bool) -> Array:
    excess = jnp.sum(a * z) - b
    return jnp.where((t == 0) & (excess < 0), 0, excess) if one_sided else excess


def _secant(
    p: Knapsack, b: Array, one_sided: bool, t: Array, slope: Array, size: Array | None = None
) -> tuple[Array, Array]:
    """`τ` after secant steps from `t`, and its excess. `size` is an estimate of `Σ|aᵢzᵢ|`."""

    # The scalars share one array, so that updating them is one operation on a CPU.
    def step(state: Array) -> Array:
        t, last_t, last_excess, low, high, _ = state
        z = p.point(t)
        excess = _excess(p.a, z, b, t, one_sided)
        low, high = jnp.where(excess > 0, t, low), jnp.where(excess > 0, high, t)
        first = jnp.isnan(last_t)
        secant = t + excess / jnp.where(first, slope, (last_excess - excess) / (t - last_t))
        other = jnp.where(high - low < jnp.inf, (low + high) / 2, t + 4 * (t - last_t))
        new = jnp.where((low < secant) & (secant < high), secant, other)
        new = jnp.maximum(new, 0) if one_sided else new
        terms = jnp.sum(abs(p.a * z)) if size is None else jnp.maximum(size, abs(b))
        going = (abs(excess) > 4 * tree.eps(b) * terms) & (low < new) & (new < high)
        return jnp.stack([new, t, excess, low, high, going.astype(t.dtype)])

    start = jnp.array([0, jnp.nan, 0, -jnp.inf, jnp.inf, 1], t.dtype).at[0].set(t)
    end, _ = iterate(step, start, lambda state: state[-1] > 0, _SECANT_STEPS)
    return end[1], end[2]


def _bracketed(p: Knapsack, b: Array, one_sided: bool) -> tuple[Array, Array]:
    x, lower, upper, a = p
    eps = tree.eps(x)

    def sample(y: Array) -> Sample:
        z = clip(y, lower, upper)
        slope = jnp.sum(jnp.where(z == y, a * a, 0))
        return Sample(jnp.sum(a * z) - b, slope, 2 * eps * jnp.sum(abs(a * z)))

    # Where `x` dwarfs the answer, `τ` has too few digits, and the search goes on from `x − τa`.
    def search(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        y, multiplier, _ = carry
        distance = lambda bound: jnp.where((a != 0) & (abs(bound - y) < jnp.inf), abs(bound - y), 0)
        last_kink = jnp.max(tree.ratio(jnp.maximum(distance(lower), distance(upper)), abs(a)))
        last_kink = jnp.minimum(last_kink, jnp.finfo(x.dtype).max / 8)
        root = decreasing_root(lambda t, _: sample(y - t * a), x.dtype, last_kink=last_kink)
        y = y - root.t * a
        excess, _, noise, _ = sample(y)
        met = abs(excess) <= noise * jnp.where(root.exists, eps**-0.2, rounding(x) / eps / 4)
        failed = ~(met | root.exists) | ~jnp.isfinite(excess)
        return y, jnp.where(failed, jnp.nan, multiplier + root.t), ~met & ~failed

    binds = ~(jnp.sum(a * clip(x, lower, upper)) <= b) if one_sided else jnp.array(True)
    start = (x, jnp.zeros_like(b), binds)
    (y, multiplier, unfinished), _ = iterate(search, start, lambda carry: carry[2], ROUNDS)
    return nan_unless(~unfinished & ~jnp.isnan(multiplier), (clip(y, lower, upper), multiplier))
