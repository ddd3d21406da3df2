"""A short cut to the projection on `Ax ≤ b`: guess all the active rows at once, then check.

It takes a few Cholesky factorisations where the active-set method takes a step for each row. It
has no guarantee, so it is used only if its answer meets the optimality conditions to rounding.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from jaxprox._jax import control
from jaxprox.base.loop import iterate
from jaxprox.linalg.linear_maps import dot
from jaxprox.projections._accuracy import dot_noise

_GUESSES = 8
_MOST_ASCENTS = 100


class Guess(NamedTuple):
    z: Array
    multipliers: Array
    violation: Array
    optimal: Array


def is_promising(m: int, n: int) -> bool:
    """With many more rows than that the answer tends to be a vertex, where guesses fail."""
    return m <= 3 * n


def guess_projection(A: Array, b: Array, norm: Array, x: Array) -> Guess:
    """Rows have length 1 or 0, and `norm` is about `‖A‖₂`."""
    m, n = A.shape
    slots, noise = min(m, n), dot_noise(x)
    length = lambda v: jnp.sqrt(dot(v, v))

    def improve(s: Guess) -> Guess:
        kept = s.multipliers > 0
        wanted = kept | (s.violation > 0)
        if m > n:
            # Filling every slot at once would make the rows nearly dependent.
            score = jnp.where(kept, length(x - s.z) + s.multipliers, s.violation) / length(x - s.z)
            rows = lax.top_k(score.astype(jnp.float32), slots)[1]
            used = wanted[rows] & (2 * jnp.arange(slots) < slots + jnp.sum(kept))
        else:
            rows, used = jnp.arange(m), wanted
        N, bounds = jnp.where(used[:, None], A[rows], 0), jnp.where(used, b[rows], 0)
        gram = dot(N, N.T) + jnp.diag(jnp.where(used, noise, 1).astype(x.dtype))
        factor = (lax.linalg.cholesky(gram, symmetrize_input=False), True)
        weights = cho_solve(factor, dot(N, x) - bounds)
        z = x - dot(weights, N)
        correction = cho_solve(factor, dot(N, z) - bounds)
        z, weights = z - dot(correction, N), weights + correction

        multipliers = jnp.zeros(m, x.dtype).at[rows].set(weights)
        excess, slack = dot(A, z) - b, noise * length(z)
        met = (multipliers >= 0) & (jnp.where(multipliers > 0, abs(excess), excess) <= slack)
        # Large multipliers that cancel would hide an error along the face.
        accurate = (length(weights) <= 100 * length(x - z)) & (slack < jnp.inf)
        return Guess(z, multipliers, excess - slack, jnp.all(met) & accurate)

    multipliers = _ascend(A, dot(A, x) - b, norm) if m > n else jnp.zeros(m, x.dtype)
    z = x - dot(multipliers, A)
    violation = dot(A, z) - b
    start = Guess(z, multipliers, violation, jnp.all((violation <= 0) & (multipliers == 0)))
    return iterate(improve, start, lambda s: ~s.optimal, _GUESSES)[0]


def _ascend(A: Array, excess: Array, norm: Array) -> Array:
    """Rough multipliers, by accelerated projected ascent on the dual."""
    rate = 0.9 / norm**2

    def step(k: Array, pair: Array) -> Array:
        last, ahead = pair
        new = jnp.maximum(ahead + rate * (excess - dot(A, dot(ahead, A))), 0)
        return jnp.stack([new, new + (k / (k + 3)).astype(new.dtype) * (new - last)])

    steps = jnp.where(jnp.any(excess > 0), min(len(A), _MOST_ASCENTS), 0)
    return control.fori_loop(0, steps, step, jnp.zeros((2, len(A)), excess.dtype))[0]
