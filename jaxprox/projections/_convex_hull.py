"""The convex hull of some points, by Wolfe's nearest-point method (1976).

The point is always a convex combination of a few independent points, and the nearest to `x` in
their affine hull. Each step brings in the point that lies furthest towards `x`, and lets go of
those whose weight falls to 0 on the way to the new nearest point.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox._jax import control
from jaxprox._jax.closure import detached
from jaxprox.base import tree
from jaxprox.base.labels import paired
from jaxprox.base.loop import iterate
from jaxprox.core.operator import Operator, rounding
from jaxprox.linalg.linear_maps import dot
from jaxprox.projections._accuracy import dot_noise, nan_unless, unit_of, with_derivatives, within
from jaxprox.projections._basis import Basis, empty_basis
from jaxprox.projections._vector_set import (
    VectorSet,
    as_matrix,
    orthonormalise,
    rank_cutoff,
    to_array,
)


class ConvexHull(VectorSet):
    points: Array

    _dimension = property(lambda self: self.points.shape[1])

    def _project_vector(self, x: Array) -> Array:
        weights, face = detached(lambda: _nearest(self.points, x))
        # The whole face counts: the answer may lie between just two of its many corners.
        corner = self.points[jnp.argmax(weights)]
        edges = (self.points - corner) * face[:, None]
        cutoff = rank_cutoff(edges)
        Q, _ = orthonormalise(edges, weights, cutoff, cutoff * tree.max_abs(self.points))
        formula = nan_unless(tree.all_finite(weights), corner + dot(dot(Q, x - corner), Q))
        return with_derivatives(corner + dot(weights, self.points - corner), formula)

    def _contains_vector(self, x: Array, tol: Any) -> Array:
        return within(abs(self._project_vector(x) - x), tol * tree.max_abs(self.points))


class _State(NamedTuple):
    basis: Basis
    weights: Array  # by slot
    scores: Array  # how far each point lies beyond the current one, towards `x`
    distance: Array


def _nearest(points: Array, x: Array) -> tuple[Array, Array]:
    """The weights of the projection, or NaN, and a mask of the face that `x` looks on."""
    (m, n), eps = points.shape, tree.eps(x)
    noise = dot_noise(x)
    center = jnp.mean(points, axis=0)
    unit = 2 * unit_of(tree.max_abs(points - center))
    unit *= unit_of(jnp.max(jnp.linalg.norm((points - center) / unit, axis=1)))
    # With a last entry of 1, affine combinations are the linear ones that keep that entry.
    lifted = jnp.pad((points - center) / unit, ((0, 0), (0, 1)), constant_values=1)
    target = jnp.append((x - center) / unit, 1)
    size = 1 + tree.norm(target)

    def along(basis: Basis, v: Array) -> Array:
        """The part of `v` that is parallel to the affine hull."""
        inner, last = dot(basis.Q, v), basis.Q[:, -1]
        return dot(inner - last * (dot(last, inner) / dot(last, last)), basis.Q)

    def aim(basis: Basis, weights: Array) -> tuple[Basis, Array, Array]:
        """Also the change of weights that leads to the nearest point of the affine hull."""
        move = along(basis, (target - dot(weights, basis.N)).at[-1].set(0))
        return basis, weights, basis.split(move)[0] * (jnp.sum(basis.used) > 1)

    def release(carry: tuple[Basis, Array, Array]) -> tuple[Basis, Array, Array]:
        basis, weights, change = carry
        limits = jnp.where(change < 0, weights / -change, jnp.inf)
        slot = jnp.argmin(limits)
        weights = jnp.maximum(weights + limits[slot] * change, 0).at[slot].set(0)
        return aim(basis.remove(slot), weights / jnp.sum(weights))

    def survey(basis: Basis, weights: Array) -> _State:
        z = dot(weights, basis.N)
        normal = (target - z).at[-1].set(0)
        normal -= along(basis, normal)
        normal -= along(basis, normal)  # twice is enough for orthogonality
        distance = tree.norm(normal)
        direction = tree.ratio(normal, distance)
        return _State(basis, weights, dot(lifted, direction) - dot(z, direction), distance)

    def enter(basis: Basis, label: Array) -> Basis:
        weights, rest = basis.split(lifted[label])
        slot = basis.free_slot(jnp.linalg.norm(rest) > eps)
        return basis.add(lifted[label], label.astype(jnp.int32), weights, rest, slot)

    def step(carry: tuple[_State, Array]) -> tuple[_State, Array]:
        s, count = carry
        basis = control.cond(count % slots == 0, Basis.rebuilt, lambda same: same, s.basis)
        move = aim(enter(basis, jnp.argmax(s.scores)), s.weights)
        blocked = lambda move: jnp.any(move[1] + move[2] < 0)
        (basis, weights, change), _ = iterate(release, move, blocked, slots)
        return survey(basis, (weights + change) / jnp.sum(weights + change)), count + 1

    def unfinished(s: _State, tol: float = 4 * noise) -> Array:
        return (jnp.max(s.scores) > tol) & (s.distance > tol)

    slots = min(m, n + 1)
    first = jnp.argmax(dot(lifted, target) - jnp.sum(lifted**2, axis=1) / 2)
    basis = enter(empty_basis(slots, n + 1, x.dtype), first)
    start = (survey(basis, basis.used.astype(x.dtype)), jnp.int32(1))
    (end, _), _ = iterate(step, start, lambda carry: unfinished(carry[0]), 50 * slots + 100)

    drift = along(end.basis, (target - dot(end.weights, end.basis.N)).at[-1].set(0))
    ok = ~unfinished(end, rounding(x) / 4) & (tree.norm(drift) <= rounding(x) * size)
    weights = jnp.zeros(m, x.dtype).at[end.basis.labels].add(end.weights)
    blur = eps**0.8 * (1 + tree.max_abs(points) / unit)
    face = (weights > 0) | (end.scores * end.distance >= -blur * (1 + end.distance))
    return nan_unless(ok, weights), face


@paired(x="points.columns")
def convex_hull(points: Any) -> Operator:
    """The convex combinations of the rows of `points`, for real `x`.

    The projection is exact: an active-set method takes about one `O(mn)` step for each point that
    it uses. Points may repeat or be dependent; where those of the nearest face are, derivatives in
    `points` hold along changes that keep it flat. `contains` costs a projection.

    Args:
        points: an `m × n` matrix with `m ≥ 1`, where `x` has `n` entries.

    Examples:
        >>> print(projections.convex_hull([[0, 0], [2, 0], [0, 2]])([2.0, 1.0]))
        [1.5 0.5]
    """
    matrix = as_matrix(points, "points", real=True)
    if matrix.shape[0] == 0:
        raise ValueError("The set is empty: `points` must have at least one row.")
    return ConvexHull(to_array(matrix))
