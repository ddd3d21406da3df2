"""The projection on `Ax ≤ b` by the dual active-set method of Goldfarb and Idnani (1983).

The point is always the projection on the planes of the active rows, with non-negative multipliers.
Each step brings in the most violated row, and lets go of those whose multiplier falls to 0 on the
way. The distance from `x` only grows, so the method ends: with the answer, or with a row that no
move can meet, which proves the set empty.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox.base import tree
from jaxprox.base.loop import iterate
from jaxprox.core.operator import rounding
from jaxprox.linalg.linear_maps import dot
from jaxprox.projections._accuracy import dot_noise
from jaxprox.projections._basis import Basis, empty_basis


class _State(NamedTuple):
    z: Array
    basis: Basis
    multipliers: Array  # by slot
    b: Array  # relaxed where a row that depends on the active ones is off by rounding alone
    violation: Array  # beyond rounding; `-inf` for an active row
    empty: Array


class _Move(NamedTuple):
    """A row on its way in."""

    z: Array
    basis: Basis
    multipliers: Array
    multiplier: Array  # its own
    weights: Array
    rest: Array
    length: Array  # of the step that meets it; `inf` if it depends on the active rows
    limits: Array  # the step at which each multiplier reaches 0


def project_on_rows(A: Array, b: Array, x: Array) -> tuple[Array, Array]:
    """The projection, or NaN, and a mask of the active rows. Rows have length about 1, or 0."""
    (m, n), eps = A.shape, tree.eps(x)
    noise = dot_noise(x)
    floor = eps**0.5 * tree.norm(x)  # where the answer is 0, its size is no measure of its error
    size = lambda z: jnp.maximum(tree.norm(z), floor)

    def excused(z: Array, bound: Array) -> Array:
        """The most that a row may be off in a set that is not empty."""
        given = jnp.minimum(size(z), tree.norm(x) + abs(bound))
        return 4 * noise * size(z) + rounding(x) / 4 * given

    def violation(z: Array, basis: Basis, b: Array) -> Array:
        return jnp.where(basis.members(m), -jnp.inf, dot(A, z) - b - noise * size(z))

    def step(s: _State) -> _State:
        row = jnp.argmax(s.violation).astype(jnp.int32)
        a, bound = A[row], s.b[row]

        def plan(z: Array, basis: Basis, multipliers: Array, multiplier: Array) -> _Move:
            weights, rest = basis.split(a)
            blur = noise * (1 + jnp.sum(abs(weights)))
            excess, room = dot(a, z) - bound, dot(rest, rest)
            free = room > blur**2
            length = jnp.where(free, jnp.maximum(excess, 0) / room, jnp.inf)
            # A row gives way only if that frees a direction, and the violation is real.
            real = free | (excess > jnp.minimum(blur * size(z), excused(z, bound) / 16))
            gives = real & (weights > noise * jnp.linalg.norm(basis.T, axis=0))
            limits = jnp.where(gives, jnp.maximum(multipliers, 0) / weights, jnp.inf)
            return _Move(z, basis, multipliers, multiplier, weights, rest, length, limits)

        def advance(move: _Move, t: Array) -> tuple[Array, Array, Array]:
            z = move.z - jnp.where(move.length < jnp.inf, t, 0) * move.rest
            return z, move.multipliers - t * move.weights, move.multiplier + t

        def release(move: _Move) -> _Move:
            slot = jnp.argmin(move.limits)
            z, multipliers, multiplier = advance(move, move.limits[slot])
            return plan(z, move.basis.remove(slot), multipliers.at[slot].set(0), multiplier)

        move = plan(s.z, s.basis, s.multipliers, jnp.zeros((), x.dtype))
        move, _ = iterate(release, move, lambda v: jnp.min(v.limits) < v.length, min(m, n))

        meets = move.length < jnp.inf
        z, multipliers, multiplier = advance(move, jnp.where(meets, move.length, 0))
        slot = move.basis.free_slot(meets)
        basis = move.basis.add(a, row, move.weights, move.rest, slot)
        multipliers = multipliers.at[slot].set(multiplier, mode="drop")
        z -= basis.solve(jnp.where(basis.used, dot(basis.N, z) - s.b[basis.labels], 0))
        reached = dot(a, z)
        empty = ~meets & (reached - b[row] > excused(z, bound))
        relaxed = s.b.at[row].max(jnp.where(meets, bound, reached + noise * size(z)))
        return _State(z, basis, multipliers, relaxed, violation(z, basis, relaxed), empty)

    basis = empty_basis(min(m, n), n, x.dtype)
    multipliers = jnp.zeros(min(m, n), x.dtype)
    start = _State(x, basis, multipliers, b, violation(x, basis, b), jnp.array(False))
    end, _ = iterate(
        step, start, lambda s: (jnp.max(s.violation) > 0) & ~s.empty, 10 * (m + n) + 100
    )

    # Trust no update: check the optimality conditions on the rows themselves.
    multipliers = jnp.maximum(end.basis.split(x - end.z)[0], 0)
    miss = lambda weights: tree.norm(x - end.z - dot(weights, end.basis.N))
    error = jnp.minimum(miss(multipliers), miss(jnp.maximum(end.multipliers, 0)))
    optimal = error <= rounding(x) * tree.norm((x, end.z)) + 16 * noise * jnp.sum(multipliers)
    ok = optimal & (jnp.max(end.violation) <= 0) & ~end.empty
    at_origin = (tree.norm(end.z) <= noise * floor) & jnp.all(b >= 0)
    return jnp.where(ok, jnp.where(at_origin, 0, end.z), jnp.nan), end.basis.members(m)
