"""`f` to second order at a point, on flat real vectors."""

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprox._jax import control
from jaxprox._jax.closure import lift
from jaxprox._jax.partials import without_differences
from jaxprox.base import tree
from jaxprox.base.tree import Tree
from jaxprox.core.loss import LinearLoss
from jaxprox.core.problem import Problem
from jaxprox.linalg.linear_maps import Matrix

_NOT_DIFFERENTIABLE = (TypeError, ValueError, NotImplementedError)


class Outer(NamedTuple):
    """Where `f(x) = ℓ(Ax)`: the matrix, the gradient of `ℓ`, and the product with its Hessian."""

    A: Matrix
    slope: Array
    product: Callable[[Array], Array]


class Expansion(NamedTuple):
    """`pull(c, v)` is `c·∇f + Hv`, where `c·∇f` is summed anew, and so has rounding of its own."""

    x: Array
    value: Array
    grad: Array
    pull: Callable[[Array, Array], Array]
    exact: bool  # `Hv` comes from autodiff, and not from a difference of gradients
    outer: Outer | None = None

    def product(self, v: Array) -> Array:
        """`Hv`"""
        return self.pull(jnp.zeros_like(self.value), v)


def value_and_grad(problem: Problem, like: Tree) -> Callable[[Array], tuple[Array, Array]]:
    """`f` and its gradient as functions of the flat vector of a point such as `like`."""
    unravel = tree.ravel_real(like)[1]

    def both(v: Array) -> tuple[Array, Array]:
        point = problem._evaluate(unravel(v))
        return point.value, tree.ravel_real(tree.cast(point.grad, like))[0]

    return both


def flat_prox(problem: Problem, like: Tree) -> Callable[[Array, Array], Array]:
    """The prox on flat vectors. Its step is a scalar, or if `by_entry` a vector."""
    unravel = tree.ravel_real(like)[1]

    def prox(v: Array, step: Array) -> Array:
        steps = unravel(step) if step.ndim else step
        return tree.ravel_real(problem._prox(unravel(v), steps))[0]

    return (lambda v, step: v) if problem.prox._is_zero else prox


def linearise_prox(
    prox: Callable[[Array], Array], v: Array, cheap: bool = True
) -> tuple[Array, Callable[[Array], Array]]:
    """`prox(v)` and its Jacobian, or if that is missing or not `cheap`, 1 where `v` stays put."""
    if cheap:
        with contextlib.suppress(*_NOT_DIFFERENTIABLE):
            return jax.linearize(prox, v)
    z = prox(v)
    return z, lambda u: jnp.where(z == v, u, 0)


def by_entry(problem: Problem, x: Tree) -> bool:
    """Whether the prox acts on each real entry alone, so that each may have its own step."""
    return problem.prox._is_zero or (problem.prox._separable and not tree.is_complex(x))


def expand(problem: Problem, point: Tree) -> Expansion:
    """By reverse mode twice, or if `f` has no second derivative, by differences."""
    loss = problem.fun
    if (
        isinstance(loss, LinearLoss)
        and isinstance(loss.A, Matrix)
        and not tree.is_complex((point, loss))
    ):
        return _through_matrix(loss, point)
    x, both = tree.ravel_real(point)[0], value_and_grad(problem, point)
    try:
        with without_differences():  # the check must know, and one-sided ones cost it less
            (value, grad), pullback = jax.vjp(both, x)
            pull, constants = lift(lambda c, v: pullback((c, v))[0], value, x)
    except _NOT_DIFFERENTIABLE:
        return _by_differences(both, x, tree.eps(point))
    return Expansion(x, value, grad, lambda c, v: pull(constants, c, v), True)


def has_second_derivative(problem: Problem, x: Tree) -> bool:
    found = []
    jax.eval_shape(lambda v: found.append(expand(problem, v).exact), x)
    return found[0]


def _through_matrix(loss: Any, point: Array) -> Expansion:
    """With the matrix's own products, as the transposes that autodiff makes can be far slower."""
    x, unravel = tree.ravel_real(point)
    image = loss.A(point)
    (value, slope), pullback = jax.vjp(jax.value_and_grad(loss._outer), image)
    back = lambda rows: tree.ravel_real(loss.A.adjoint(rows, point))[0]

    def pull(c: Array, v: Array) -> Array:
        weights = jnp.asarray(c, value.dtype), loss.A(unravel(v))
        return back(pullback(control.widened(weights, value))[0])

    outer = Outer(loss.A, slope, lambda u: jax.jvp(loss._slope, (image,), (u,))[1])
    return Expansion(x, value.astype(x.dtype), back(slope), pull, True, outer)


def _by_differences(both: Any, x: Array, eps: float) -> Expansion:
    value, grad = both(x)
    # An entry at 0 has no size of its own.
    size = jnp.abs(x) + eps**0.25 * jnp.where(jnp.any(x != 0), tree.max_abs(x), 1)

    def pull(c: Array, v: Array) -> Array:
        peak = tree.max_abs(v / size)
        h = np.sqrt(eps).astype(x.dtype) / jnp.where(peak > 0, peak, 1)
        return c * grad + (both(x + h * v)[1] - grad) / h

    return Expansion(x, value, grad, pull, False)
