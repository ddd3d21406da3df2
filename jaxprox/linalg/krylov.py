"""Matrix-free solves of symmetric linear systems, on real vectors."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox.base import tree
from jaxprox.base.loop import iterate


def cg(
    matvec: Callable[[Array], Array], b: Array, rtol: Any, max_steps: Any, diagonal: Any = 1.0
) -> Array:
    """Minimise `½xᵀ·matvec(x) − bᵀx` by conjugate gradients, preconditioned by `diagonal`.

    It stops before a direction of negative curvature, so the answer is always a descent direction
    (`b / diagonal`, if that was the first).
    """

    def step(carry: Any) -> Any:
        x, r, p, rho, _ = carry
        product = matvec(p)
        curvature = tree.vdot(p, product)
        convex = curvature > 0
        alpha = jnp.where(convex, rho / curvature, 0)
        r = r - alpha * product
        following = tree.vdot(r, r / diagonal)
        return x + alpha * p, r, r / diagonal + following / rho * p, following, convex

    norm = tree.norm(b)
    r = tree.ratio(b, norm)
    rho = tree.vdot(r, r / diagonal)
    start = (jnp.zeros_like(b), r, r / diagonal, rho, jnp.array(True))
    end, count = iterate(step, start, lambda c: (c[3] > rtol**2 * rho) & c[4], max_steps)
    return jnp.where(end[4] | (count > 1), end[0] * norm, b / diagonal)


class _Minres(NamedTuple):
    x: Array
    basis: tuple[Array, Array]  # the last two Lanczos vectors
    directions: tuple[Array, Array]
    coupling: Array  # the off-diagonal entry between the Lanczos vectors
    rotations: tuple[Array, Array, Array, Array]  # cosine and sine of the last two
    residual: Array  # signed
    size: Array  # a lower bound on the norm of the matrix
    singular: Array


def minres(
    matvec: Callable[[Array], Array], b: Array, atol: Any, max_steps: Any
) -> tuple[Array, Array]:
    """Solve `matvec(x) = b` to `‖residual‖ ≤ atol`; also returns the number of products.

    The matrix may be indefinite, or singular if the system is consistent. The residual is that of
    a recurrence, so a caller that needs certainty checks the answer (Paige and Saunders, 1975).
    """
    eps = jnp.finfo(b.dtype).eps

    def step(s: _Minres) -> _Minres:
        (older, v), (d_older, d), (c_older, s_older, cos, sin) = s.basis, s.directions, s.rotations
        w = matvec(v) - s.coupling * older
        diagonal = tree.vdot(v, w)
        w = w - diagonal * v
        coupling = jnp.sqrt(tree.squared_norm(w))
        # Rotate the new column of the tridiagonal matrix into a triangular one.
        far, near = s_older * s.coupling, c_older * s.coupling
        near, pivot = cos * near + sin * diagonal, cos * diagonal - sin * near
        length = jnp.hypot(pivot, coupling)
        size = jnp.maximum(s.size, length)
        singular = ~(length > eps * size)
        inverse = jnp.where(singular, 0, 1 / length)
        direction = (v - near * d - far * d_older) * inverse
        return _Minres(
            s.x + pivot * inverse * s.residual * direction,
            (v, w / jnp.where(coupling > 0, coupling, 1)),
            (d, direction),
            coupling,
            (cos, sin, pivot * inverse, coupling * inverse),
            -coupling * inverse * s.residual,
            size,
            singular,
        )

    norm = jnp.sqrt(tree.squared_norm(b))
    null, zero, one = jnp.zeros_like(b), jnp.zeros_like(norm), jnp.ones_like(norm)
    basis = (null, tree.ratio(b, norm))
    start = _Minres(null, basis, (null, null), zero, (one, zero, one, zero), norm, zero, norm < 0)
    end, count = iterate(step, start, lambda s: (abs(s.residual) > atol) & ~s.singular, max_steps)
    return end.x, count
