"""Solve Newton's equation, scaled to a unit diagonal, where it may be singular and is noisy."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxprox._jax.batching import sequential_map
from jaxprox.base import tree
from jaxprox.base.loop import iterate
from jaxprox.core.tolerances import NEGLIGIBLE
from jaxprox.linalg import reductions
from jaxprox.linalg.hessian import Field
from jaxprox.linalg.linear_maps import dot

_NOISE_MARGIN = 4  # the measured rounding is one sample, so a slope may be this much larger
# Flat directions are a null space only if the others curve by eps to this power: clearly more than
# `√eps`, up to which a curvature may count as flat.
_GAP = 0.4


class Equation(NamedTuple):
    """All but the matrix."""

    rhs: Array
    peak: Array  # its largest entry, in size
    noise: Array  # its rounding
    least_curvature: Array  # less counts as 0
    eps: float  # of `x`


class Solved(NamedTuple):
    """A solution, in the directions that have curvature."""

    u: Array
    singular: Array  # a direction is level: it has neither curvature nor slope
    no_minimum: Array  # a direction curves downward, or is too flat to locate its minimum


def eigenvectors(matrix: Array) -> Array:
    """As rows. Two batched LAPACK calls at once can deadlock on a CPU, so a batch goes in turns."""
    return sequential_map(lambda m: lax.linalg.eigh(m, symmetrize_input=False)[0].T)(matrix)


def by_eigenvectors(equation: Equation, directions: Array, products: Array) -> Solved:
    """For few unknowns. Each slope is raised by its rounding, as one may round to 0 by luck.

    `products` are those of the Hessian with the `directions`, by autodiff. For a sum of squares the
    curvature that they give is accurate far below `eps`, where an eigenvalue is not.
    """
    rhs, peak, noise, least_curvature, eps = equation
    curvatures, slopes, variances = reductions.sums(
        (directions * products).T, (directions * rhs[None]).T, (directions * noise[None]).T ** 2
    )
    rounding = jnp.sqrt(variances)
    # A direction is itself off by eps over the gap, and so picks up that much of other slopes.
    leak = eps ** (1 - _GAP) * peak
    level = jnp.abs(curvatures) <= least_curvature
    level &= jnp.abs(slopes) <= _NOISE_MARGIN * rounding + leak
    inverse = jnp.where(level, 0, 1 / jnp.maximum(jnp.abs(curvatures), eps**2))
    lengths = inverse * (slopes + jnp.copysign(rounding / 2, slopes))
    total_length, num_level, num_concave, num_nearly_flat = reductions.sums(
        jnp.abs(lengths),
        level.astype(rhs.dtype),
        (~level & (curvatures <= eps**2)).astype(rhs.dtype),
        (~level & (curvatures < eps**_GAP)).astype(rhs.dtype),
    )
    u = dot(lengths, directions)
    return Solved(
        # The rounding of the directions reaches entries that are coupled to no others.
        u=jnp.where(jnp.abs(u) <= eps**NEGLIGIBLE * total_length, 0, u),
        singular=num_level > 0,
        # With no gap, what looks level is the floor of a valley that rounding hides.
        no_minimum=(num_concave > 0) | ((num_level > 0) & (num_nearly_flat > 0)),
    )


class _Iterate(NamedTuple):
    vectors: Any  # CG's iterate, the smoothed one, the residual and the direction
    squared_residual: Array
    least_residual: Array  # squared, of the smoothed iterate
    singular: Array
    no_minimum: Array
    too_long: Array


def by_conjugate_gradients(
    equation: Equation, matvec: Field, *, rtol: Any, limit: Array, budget: Any
) -> Solved:
    """For many unknowns. A solve that `budget` cuts short can miss the flattest directions.

    The answer is the mean of the iterates that has the least residual (Weiss, 1990). Unlike the
    last of them, it stays bounded while a part of `rhs` lies in the null space.

    Args:
        equation: what to solve.
        matvec: its symmetric matrix.
        rtol: stop at this relative residual.
        limit: stop once an entry of the answer exceeds its entry of this.
        budget: the limit on products.
    """
    rhs, peak, noise, least_curvature, eps = equation
    b = tree.ratio(rhs, peak)  # so that no square overflows
    first, noise_floor = reductions.sums(
        b**2, (_NOISE_MARGIN * (tree.ratio(noise, peak) + eps * jnp.abs(b))) ** 2
    )

    # A stack is updated by one kernel, but not in place.
    together: Any = jnp.stack if len(b) < reductions.LONG else tuple

    def step(old: _Iterate) -> _Iterate:
        u, smoothed, r, p = old.vectors
        product, beyond_limit = matvec(p), (jnp.abs(smoothed) * peak > limit).astype(p.dtype)
        curvature, length, num_beyond = reductions.sums(p * product, p * p, beyond_limit)
        convex, concave = curvature > eps**2 * length, curvature < -(eps**0.5) * length
        level = (curvature <= least_curvature * length) & ~concave
        level &= old.least_residual <= noise_floor
        alpha = old.squared_residual / jnp.maximum(jnp.abs(curvature), eps**2 * length)
        alpha = jnp.where(level, 0, alpha)
        u, r = u + alpha * p, r - alpha * product
        (squared,) = reductions.sums(r * r)
        weight = jnp.where(convex, old.least_residual / (old.least_residual + squared), 1)
        weight = jnp.where(level, 0, weight)
        smoothed, p = smoothed + weight * (u - smoothed), r + squared / old.squared_residual * p
        return _Iterate(
            vectors=together([u, smoothed, r, p]),
            squared_residual=squared,
            least_residual=weight * squared,
            singular=level,
            no_minimum=~convex & ~level,
            too_long=num_beyond > 0,
        )

    def unfinished(s: _Iterate) -> Array:
        return (s.least_residual > rtol**2 * first) & ~(s.singular | s.no_minimum | s.too_long)

    no = jnp.array(False)
    start = _Iterate(
        vectors=together([0 * b, 0 * b, b, b]),
        squared_residual=first,
        least_residual=first,
        singular=no,
        no_minimum=no,
        too_long=no,
    )
    end = iterate(step, start, unfinished, budget)[0]
    return Solved(u=end.vectors[1] * peak, singular=end.singular, no_minimum=end.no_minimum)
