"""Ellipsoids, paraboloids and their cylinders."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox._jax.closure import detached
from jaxprox.base import inputs, tree
from jaxprox.base.labels import paired
from jaxprox.core import implicit
from jaxprox.core.operator import Operator, rounding
from jaxprox.linalg.linear_maps import Matrix, dot
from jaxprox.linalg.spectral import hermitian_part
from jaxprox.projections._accuracy import (
    nan_unless,
    set_up,
    settle,
    unit_of,
    widen,
    with_derivatives,
    within,
)
from jaxprox.projections._roots import Sample, decreasing_root
from jaxprox.projections._vector_set import VectorSet, as_entries, as_matrix, rank_cutoff, to_array


class _Axes(NamedTuple):
    """The constraint as `Σ ½λw² + βw ≤ c` in `w = xV`, without derivatives."""

    V: Array
    curvatures: Array  # λ
    slopes: Array  # β
    thin: Array  # `c` is the least value, so the set is a point or affine, and has no multiplier


class QuadraticSet(VectorSet):
    """The projection is `(I + μQ)⁻¹(x − μb)`, for the `μ` that puts it on the boundary."""

    Q: Array
    b: Array
    c: Array
    axes: _Axes

    _dimension = property(lambda self: self.b.size)

    def _excess(self, w: Array) -> tuple[Array, Array, Array]:
        """The constraint's excess, its gradient, and the rounding error of the excess."""
        square, linear = self.axes.curvatures * w * w / 2, self.axes.slopes * w
        noise = tree.eps(w) * (jnp.sum(square + abs(linear)) + abs(self.c))
        gradient = self.axes.curvatures * w + self.axes.slopes
        return jnp.sum(square + linear) - self.c, gradient, noise

    def _solve(self, x: Array) -> tuple[Array, Array, Array]:
        """The projection, `μ`, and minus the derivative of the excess in `μ`."""
        V, curvatures, slopes, thin = self.axes
        start = dot(x, V)
        point = lambda mu: (start - mu * slopes) / (1 + mu * curvatures)

        def sample(mu: Array, _: Array) -> Sample:
            excess, gradient, noise = self._excess(point(mu))
            slope = jnp.sum(gradient**2 / (1 + mu * curvatures))
            idle = thin | ((mu == 0) & (excess <= 0))
            return Sample(jnp.where(idle, 0, excess), slope, noise, slope)

        mu, exists, slope = decreasing_root(sample, x.dtype, jnp.zeros_like(self.c))
        w = jnp.where(thin & (curvatures > 0), -slopes / curvatures, point(mu))
        z = jnp.where((mu == 0) & ~thin, x, dot(V, w))
        return nan_unless(exists & jnp.isfinite(jnp.sum(start) + self.c), (z, mu, slope))

    def _project_vector(self, x: Array) -> Array:
        z, mu, slope = detached(lambda: self._solve(x))
        V, curvatures, _, thin = self.axes
        binds = mu != 0

        def point(mu: Array) -> Array:
            solve = lambda _, r: dot(V, dot(r, V) / (1 + mu * curvatures))
            matvec = lambda v: v + mu * dot(self.Q, v)
            return lax.custom_linear_solve(matvec, x - mu * self.b, solve, symmetric=True)

        # In units of the multiplier found, so that its size does not matter.
        def condition(factor: Array) -> Array:
            v = point(factor * mu)
            excess = dot(v, dot(self.Q, v) / 2 + self.b) - self.c
            return jnp.where(binds, -excess / jnp.where(binds, slope * mu, 1), factor - 1)

        formula = point(mu * implicit.fixed_point(jnp.ones_like(mu), condition))
        # A thin set grows like the root of `c`, so it has no derivative in its parameters.
        undefined = jnp.where(thin, jnp.nan, 0).astype(x.dtype) * tree.total(
            (self.Q, self.b, self.c)
        )
        formula = jnp.where(thin, dot(V, dot(x, V) * (curvatures == 0)), formula) + undefined
        again = lambda v: self._solve(v)[0]
        return settle(with_derivatives(z, formula), again, self._contains_vector)

    def _contains_vector(self, x: Array, tol: Any) -> Array:
        excess, gradient, noise = self._excess(dot(x, self.axes.V))
        radius = tol * tree.norm(x)
        growth = radius * (tree.norm(gradient) + radius * tree.max_abs(self.axes.curvatures))
        return within(excess, growth + 32 * noise)


@jax.jit
def _quadratic_set(matrix: Matrix, b: Array, c: Array) -> tuple[QuadraticSet, Array, Array]:
    """The set, whether `Q` is semidefinite, and whether any point is in it."""
    Q = to_array(matrix)
    cutoff, tol = rank_cutoff(Q), rounding(Q)
    Q, b, c = widen((hermitian_part(Q), b, c))
    Q, b, c = tree.scale(1 / unit_of(tree.max_abs((Q, b))), (Q, b, c))

    def analyse() -> tuple[_Axes, Array, Array]:
        V = jnp.linalg.eigh(jnp.nan_to_num(Q))[1]
        # Rayleigh quotients keep a small eigenvalue apart from 0 where the entries of `Q` do.
        values = jnp.sum(V * dot(Q, V), axis=0)
        largest = tree.max_abs(values)
        curved = values > cutoff * (
            jnp.sum(abs(V) * dot(abs(Q), abs(V)), axis=0) + cutoff * largest
        )
        slopes = dot(b, V)
        slopes = jnp.where(curved | (abs(slopes) > 16 * cutoff * tree.norm(b)), slopes, 0)
        depth = jnp.sum(jnp.where(curved, slopes * (slopes / values) / 2, 0))
        depth = jnp.where(jnp.any(~curved & (slopes != 0)), jnp.inf, depth)
        thin = (abs(c + depth) <= cutoff * abs(c)) & (depth < jnp.inf) & (c < jnp.inf)
        axes = _Axes(V, jnp.where(curved, values, 0), slopes, thin)
        return axes, jnp.all(values >= -tol * largest), thin | (c + depth >= 0)

    axes, convex, occupied = detached(analyse)
    return QuadraticSet(Q, b, nan_unless(convex & occupied, c), axes), convex, occupied


@paired(x="Q.columns Q b")
def quadratic_set(Q: Any, b: Any, c: Any) -> Operator:
    """The set `½xᵀQx + bᵀx ≤ c`, for real `x`: an ellipsoid, a paraboloid, or a cylinder on one.

    One eigendecomposition is taken here, and then a projection costs `O(n²)` and is exact to
    rounding. An empty set raises an error, or gives NaN if traced. Where `c` is the least value of
    the quadratic, derivatives in the parameters do not exist and are NaN.

    Args:
        Q: a positive semidefinite `n × n` matrix; only its symmetric part counts.
        b: `n` numbers, or one for all; `None` is 0.
        c: a finite scalar.

    Examples:
        >>> print(projections.quadratic_set(jnp.eye(2), 0.0, 0.5)([3.0, 4.0]))
        [0.6 0.8]
    """
    matrix = as_matrix(Q, "Q", real=True)
    if matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"`Q` must be square, got shape {matrix.shape}.")
    b = inputs.finite(inputs.as_parameter(0.0 if b is None else b, "b"), "b")
    c = inputs.finite(inputs.as_parameter(c, "c", scalar=True), "c")
    C, convex, occupied = set_up(_quadratic_set, matrix, as_entries(b, matrix.shape[0], "b"), c)
    if not inputs.is_traced(convex) and not convex:
        raise ValueError("`Q` must be positive semidefinite, but has a negative eigenvalue.")
    if not inputs.is_traced(occupied) and not occupied:
        raise ValueError(f"The set is empty: `c` is {c}, below the least value of ½xᵀQx + bᵀx.")
    return C
