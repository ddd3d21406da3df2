"""The faces of a piecewise quadratic `g`: bounds, L1 and squared L2, on flat vectors."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.base import tree
from jaxprox.base.tree import Tree
from jaxprox.core.expansion import flat_prox
from jaxprox.core.problem import Problem


class Face(NamedTuple):
    """The box around `x` in which `g` is quadratic, on the side towards which `f + g` falls."""

    slope: Array  # the shortest element of ∇f + ∂g
    free: Array  # the entries that are not held at a kink or a bound
    curvature: Array  # of g
    lower: Array
    upper: Array


def has_faces(problem: Problem, x: Tree) -> bool:
    return problem.prox._is_zero or (problem.prox._piecewise and not tree.is_complex(x))


def face_at(problem: Problem, like: Tree, x: Array, grad: Array) -> Face:
    """The face at `x`, where `f` has the gradient `grad`."""
    zero, far = jnp.zeros_like(x), jnp.full_like(x, jnp.finfo(x.dtype).max)
    if problem.prox._is_zero:
        return Face(grad, zero == 0, zero, -far, far)
    unravel, prox = tree.ravel_real(like)[1], flat_prox(problem, like)

    def interval(v: Array) -> list[Array]:
        ends = problem.prox._subdifferential(unravel(v))
        return [tree.ravel_real(tree.cast(end, like))[0] for end in ends]

    (low, high), (below, above) = jax.jvp(interval, (x,), (jnp.ones_like(x),))
    slope = jnp.clip(0, grad + low, grad + high)
    free = (low == high) | (slope != 0)
    curvature = jnp.where(free, jnp.where(slope > 0, below, above), 0)
    lower, upper = -far, far
    if problem.prox._constrains:
        lower, upper = (prox(v, jnp.zeros((), x.dtype)) for v in (lower, upper))
    side = jnp.where(jnp.less(*interval(zero)), jnp.where(x == 0, -slope, x), 0)
    lower = jnp.where(side > 0, jnp.maximum(lower, 0), lower)
    return Face(slope, free, curvature, lower, jnp.where(side < 0, jnp.minimum(upper, 0), upper))


def into_domain(problem: Problem, x: Tree) -> Tree:
    """The shortest prox step meets every constraint, infinite weights too, and does no more."""
    if not problem.prox._piecewise:
        return problem._into_domain(x)
    dtype = tree.real_dtype(x)
    return problem._prox(x, jnp.full((), jnp.finfo(dtype).tiny, dtype))
