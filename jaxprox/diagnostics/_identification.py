"""Tell the directions in which a loss curves upward from those in which it is flat.

Each entry is first scaled by its own curvature, so that no answer depends on its unit.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.base import tree
from jaxprox.core.tolerances import ROUNDING
from jaxprox.linalg.hessian import Field, as_matrix


class Directions(NamedTuple):
    """`basis @ basis.T` is a generalised inverse of the curvature, up to rounding."""

    basis: Array  # each column has a curvature of 1, or is 0 if `flat`
    flat: Array  # for each column
    unidentified: Array  # for each entry: a flat direction moves it
    finite: Array  # if not, the rest means nothing


def of_jacobian(jacobian: Array, eps: float) -> Directions:
    """For the curvature `JᵀJ`, from the singular values of `J`."""
    finite, (rows, size) = tree.all_finite(jacobian), jacobian.shape
    jacobian = jnp.pad(jnp.where(finite, jacobian, 0), ((0, max(size - rows, 0)), (0, 0)))
    units = tree.or_one(jax.vmap(tree.norm, 1)(jacobian))
    scaled, vectors = jacobian / units[None], jnp.eye(size, dtype=jacobian.dtype)
    # The rounding of one factorisation grows with the number of rows. In the second, a flat
    # direction is a tiny column of its own, whose rounding is as tiny.
    for _ in range(2):
        _, values, rotation = jnp.linalg.svd(jnp.linalg.qr(scaled @ vectors, mode="r"))
        vectors = vectors @ rotation.T
    noise = ROUNDING * eps * values[0]
    flat = values <= noise
    return Directions(
        basis=vectors * _reciprocal(values, flat)[None] / units[:, None],
        flat=flat,
        unidentified=_moved(vectors, values, flat, noise, eps),
        finite=finite,
    )


def of_hessian(grad: Field, x: Array, eps: float, accuracy: float) -> Directions:
    """For the Jacobian of `grad` at `x`, whose products have that relative `accuracy`."""
    slope, product = jax.linearize(grad, x)
    matrix = as_matrix(product, x)
    finite = tree.all_finite((slope, matrix))
    matrix = jnp.where(finite, matrix, 0)
    units = tree.or_one(jnp.sqrt(jnp.abs(jnp.diagonal(matrix))))
    values, vectors = jnp.linalg.eigh(matrix / units[:, None] / units[None])
    largest, directions = tree.max_abs(values), vectors / units[:, None]

    # Beside a curve of minima, the curvature along it is as large as the gradient. So a small
    # eigenvalue counts only if it is much the same after a Newton step in the other directions.
    small = values <= ROUNDING * eps**0.5 * largest
    nearer = x - directions @ (_reciprocal(values, small) * (slope @ directions))
    products = jax.vmap(jax.linearize(grad, nearer)[1])(directions.T) / units[None]
    change = products.T - vectors * values[None]
    change = jnp.where(small[None] & jnp.isfinite(change), change, 0)
    rounding = ROUNDING * accuracy * largest
    flat = values <= rounding + 2 * jnp.abs(jnp.sum(vectors * change, axis=0))
    noise = rounding + 2 * tree.norm(jnp.where(flat[None], change, 0))
    return Directions(
        basis=directions * jnp.sqrt(_reciprocal(values, flat))[None],
        flat=flat,
        unidentified=_moved(vectors, values, flat, noise, eps),
        finite=finite,
    )


def _reciprocal(values: Array, flat: Array) -> Array:
    return jnp.where(flat, 0, 1 / jnp.where(flat, 1, values))


def _moved(vectors: Array, values: Array, flat: Array, noise: Array, eps: float) -> Array:
    """The entries whose share of the flat directions is more than `noise` in the matrix explains.

    To first order, noise turns a flat direction towards each other one by `noise / value`. That
    fails for a value near the noise, so the allowance has a limit.
    """
    share = jnp.linalg.norm(jnp.where(flat[None], vectors, 0), axis=1)
    explained = noise * jnp.linalg.norm(vectors * _reciprocal(values, flat)[None], axis=1)
    return share > jnp.minimum(explained, eps**0.25)
