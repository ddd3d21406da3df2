"""Matrix-free solves of linear systems, on real vectors."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprox._jax import control
from jaxprox._jax.batching import across_batch
from jaxprox.base import tree
from jaxprox.base.indexing import get, put
from jaxprox.base.loop import iterate
from jaxprox.base.tree import Tree
from jaxprox.linalg import reductions
from jaxprox.linalg.linear_maps import dot

_BASIS = 16  # vectors of GMRES. Each of its steps passes over all of them twice
_GAIN = 0.9  # a cycle that leaves more than this of the residual has stagnated


def cg(
    matvec: Callable[[Array], Array],
    b: Array,
    rtol: Any,
    max_steps: Any,
    diagonal: Any = 1.0,
    *,
    indefinite: bool = False,
) -> tuple[Array, Array]:
    """Minimise `½xᵀ·matvec(x) − bᵀx` by conjugate gradients, preconditioned by `diagonal`.

    It stops at a direction with no positive curvature. That is taken for rounding and left out,
    unless the map may be `indefinite`: then it is followed downhill, by the absolute curvature.
    An entry whose `diagonal` is infinite stays 0.

    Returns:
        `x`, and the curvature along the last direction, over that of `diagonal`.
    """
    root, eps = jnp.asarray(diagonal, b.dtype) ** -0.5, tree.eps(b)
    peak = tree.max_abs(root * b)
    r = tree.ratio(root * b, peak)

    def step(carry: Any) -> Any:
        (u, r, p), rho, _ = carry
        product = root * matvec(root * p)
        curvature, length = reductions.sums(p * product, p * p)
        alpha = rho / jnp.maximum(jnp.abs(curvature), eps**2 * length)
        alpha = alpha if indefinite else jnp.where(curvature > 0, alpha, 0)
        r = r - alpha * product
        following = tree.vdot(r, r)
        vectors = jnp.stack([u + alpha * p, r, r + following / rho * p])
        return vectors, following, curvature / length

    first = tree.vdot(r, r)
    start = jnp.stack([0 * r, r, r]), first, jnp.ones_like(first)
    unfinished = lambda carry: (carry[1] > rtol**2 * first) & (carry[2] > 0)
    (vectors, _, curvature), _ = iterate(step, start, unfinished, max_steps)
    return root * vectors[0] * peak, curvature


class _Minres(NamedTuple):
    x: Tree
    basis: tuple[Tree, Tree]  # the last two Lanczos vectors
    directions: tuple[Tree, Tree]
    coupling: Array  # the off-diagonal entry between the Lanczos vectors
    rotations: tuple[Array, Array, Array, Array]  # cosine and sine of the last two
    residual: Array  # signed
    size: Array  # a lower bound on the norm of the matrix
    singular: Array


def minres(
    matvec: Callable[[Tree], Tree], b: Tree, atol: Any, max_steps: Any
) -> tuple[Tree, Array]:
    """Solve `matvec(x) = b` to `‖residual‖ ≤ atol`; also returns the number of products.

    The matrix may be indefinite, or singular if the system is consistent. The residual is that of
    a recurrence, so a caller that needs certainty checks the answer (Paige and Saunders, 1975).
    `b` may be a pytree.
    """
    eps = tree.eps(b)

    def step(s: _Minres) -> _Minres:
        (older, v), (d_older, d), (c_older, s_older, cos, sin) = s.basis, s.directions, s.rotations
        w = tree.add_scaled(matvec(v), -s.coupling, older)
        diagonal = tree.vdot(v, w)
        w = tree.add_scaled(w, -diagonal, v)
        coupling = jnp.sqrt(tree.squared_norm(w))
        # Rotate the new column of the tridiagonal matrix into a triangular one.
        far, near = s_older * s.coupling, c_older * s.coupling
        near, pivot = cos * near + sin * diagonal, cos * diagonal - sin * near
        length = jnp.hypot(pivot, coupling)
        size = jnp.maximum(s.size, length)
        singular = ~(length > eps * size)
        inverse = jnp.where(singular, 0, 1 / length)
        direction = tree.add_scaled(tree.add_scaled(v, -near, d), -far, d_older)
        direction = tree.scale(inverse, direction)
        return _Minres(
            tree.add_scaled(s.x, pivot * inverse * s.residual, direction),
            (v, tree.divide(w, jnp.where(coupling > 0, coupling, 1))),
            (d, direction),
            coupling,
            (cos, sin, pivot * inverse, coupling * inverse),
            -coupling * inverse * s.residual,
            size,
            singular,
        )

    norm = jnp.sqrt(tree.squared_norm(b))
    null, zero, one = tree.zeros_like(b), jnp.zeros_like(norm), jnp.ones_like(norm)
    basis = (null, tree.divide(b, tree.or_one(norm)))
    start = _Minres(null, basis, (null, null), zero, (one, zero, one, zero), norm, zero, norm < 0)
    end, count = iterate(step, start, lambda s: (abs(s.residual) > atol) & ~s.singular, max_steps)
    return end.x, count


class _Arnoldi(NamedTuple):
    basis: Array  # orthonormal rows
    triangle: Array  # the Hessenberg matrix after the rotations, with a row for each column
    rotation: Array  # their product
    steps: Array
    ended: Array
    goal: Array  # the share of the residual that may remain
    most: Array  # steps


def gmres(
    matvec: Callable[[Array], Array], b: Array, *, rtol: Any, max_steps: Any
) -> tuple[Array, Array]:
    """Solve `matvec(x) = b` for any matrix; also returns the relative residual.

    It restarts after `_BASIS` products, and ends if such a cycle has gained little (Saad and
    Schultz, 1986).
    """
    size, eps, norm = min(len(b), _BASIS), tree.eps(b), tree.norm(b)
    places, eye = np.arange(size + 1, dtype=np.int32), np.eye(size + 1, dtype=b.dtype)

    def extend(carry: tuple[_Arnoldi, Array]) -> tuple[_Arnoldi, Array]:
        s, k = carry
        product = matvec(get(s.basis, k))
        column = dot(s.basis, product)
        w = product - dot(column, s.basis)
        length = jnp.sqrt(tree.squared_norm(w))
        column = dot(s.rotation, column)
        pivot = jnp.hypot(get(column, k), length)
        cos, sin = get(column, k) / pivot, length / pivot
        own, following = get(s.rotation, k), get(eye, k + 1)
        rotation = put(s.rotation, cos * own + sin * following, k)
        rotation = put(rotation, cos * following - sin * own, k + 1)
        ended = s.ended | ~(pivot > 8 * eps * jnp.maximum(tree.max_abs(column), 1))
        return _Arnoldi(
            basis=put(s.basis, jnp.where(ended, 0, tree.ratio(w, length)), k + 1),
            triangle=put(s.triangle, jnp.where(places == k, pivot, column), k),
            rotation=jnp.where(ended, s.rotation, rotation),
            steps=s.steps + ~ended,
            ended=ended | (abs(sin * own[0]) <= s.goal) | (k + 1 >= s.most),
            goal=s.goal,
            most=s.most,
        ), k + 1

    def cycle(carry: Any) -> Any:
        x, r, error, _, used = carry
        start = _Arnoldi(
            basis=put(jnp.zeros((size + 1, len(b)), b.dtype), tree.ratio(r, error), 0),
            triangle=jnp.asarray(eye),
            rotation=jnp.asarray(eye),
            steps=jnp.int32(0),
            ended=~unfinished(carry),
            goal=rtol / error,
            most=jnp.minimum(size, max_steps - used),
        )
        # With one test for a whole batch, no step has to copy the basis of those that have ended.
        going = lambda c: across_batch(jnp.any, ~c[0].ended)
        end = control.while_loop(going, extend, (start, jnp.int32(0)))[0]

        def substitute(i: Array, y: Array) -> Array:
            k = end.steps - 1 - i
            column = get(end.triangle, k)
            own = get(y, k) / get(column, k)
            return jnp.where(places == k, own, jnp.where(places < k, y - own * column, y))

        target = jnp.where(places < end.steps, error * end.rotation[:, 0], 0)
        x += dot(control.fori_loop(np.int32(0), end.steps, substitute, target), end.basis)
        r = unit - matvec(x)
        following = jnp.sqrt(tree.squared_norm(r))
        return x, r, following, following < _GAIN * error, used + end.steps + 1

    unit = tree.ratio(b, norm)
    start = 0 * b, unit, (norm != 0).astype(b.dtype), jnp.array(True), jnp.int32(0)
    unfinished = lambda c: (c[2] > rtol) & c[3] & (c[4] < max_steps)
    x, _, error, *_ = control.while_loop(unfinished, cycle, start)
    return x * norm, error


def solve_unsymmetric(
    matvec: Callable[[Array], Array], b: Array, *, rtol: Any, max_steps: Any
) -> tuple[Array, Array]:
    """Like `gmres`. Where that stagnates, the normal equations follow, which are slow but sure."""
    x, error = gmres(matvec, b, rtol=rtol, max_steps=max_steps)
    is_stuck = error > jnp.maximum(rtol, tree.eps(b) ** 0.5)

    def by_normal_equations() -> tuple[Array, Array]:
        transposed = lambda v: jax.vjp(matvec, b)[1](v)[0]
        rhs = tree.ratio(transposed(b), tree.norm(b))
        budget = jnp.where(is_stuck, max_steps, 0)
        u = minres(
            lambda v: transposed(matvec(v)),
            rhs,
            jnp.maximum(rtol**2, tree.eps(b)) * tree.norm(rhs),
            budget,
        )[0]
        left = tree.norm(tree.ratio(b, tree.norm(b)) - matvec(u))
        return tree.where(is_stuck & (left < error), (u * tree.norm(b), left), (x, error))

    return control.cond(across_batch(jnp.any, is_stuck), by_normal_equations, lambda: (x, error))
