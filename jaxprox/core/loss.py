"""Losses that show their structure to the solvers."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox._jax.modes import plain_modes
from jaxprox.base import inputs, tree
from jaxprox.base.struct import Struct
from jaxprox.base.tree import Tree
from jaxprox.core.operator import Operator
from jaxprox.linalg.linear_maps import LinearMap


class Point(NamedTuple):
    """What one pass over the data tells about `f` at `x`."""

    x: Tree
    value: Array
    grad: Tree
    image: Array | None = None  # `Ax`, for a `LinearLoss`


def evaluate(f: Callable[[Tree], Array], x: Tree) -> Point:
    """`f` at `x` by autodiff. JAX's gradient in a complex `x` is the conjugate of the ascent."""
    value, grad = jax.value_and_grad(f)(x)
    return Point(x, value, jax.tree.map(jnp.conj, grad))


class Loss(Struct):
    """A function `loss(x)` whose data are its pytree leaves."""

    _smooth: ClassVar[Any] = True
    _quadratic: ClassVar[Any] = False  # its Hessian is constant

    @plain_modes
    def __call__(self, x: Tree) -> Array:
        x = inputs.as_tree(x, "x")
        self._check(x)
        return self._value(x)

    def _check(self, x: Tree) -> None:
        """Raise if the shapes of `x` do not suit the data."""

    def _value(self, x: Tree) -> Array:
        raise NotImplementedError

    def _evaluate(self, x: Tree) -> Point:
        return evaluate(self._value, x)

    def _as_operator(self) -> Operator:
        """A loss that is not smooth, as an operator for the splitting methods."""
        raise NotImplementedError


class LinearLoss(Loss):
    """`Σᵢ weightsᵢ · ℓ((Ax)ᵢ, targetᵢ)` with a convex `ℓ`."""

    A: LinearMap
    target: Array
    weights: Array | None

    _target_name = "b"

    def _pointwise(self, z: Array) -> Array:
        """`ℓ(z, target)`, with the samples along the first axis."""
        raise NotImplementedError

    def _weighted(self, values: Array) -> Array:
        if self.weights is None:
            return values
        return (values.T * tree.cast_leaf(self.weights, values).T).T

    def _outer(self, z: Array) -> Array:
        """The loss as a function of `z = Ax`."""
        return jnp.sum(self._weighted(self._pointwise(z)))

    def _slope(self, z: Array) -> Array:
        """The gradient of `_outer`."""
        return evaluate(self._outer, z).grad

    def _value(self, x: Tree) -> Array:
        return self._outer(self.A(x))

    def _evaluate(self, x: Tree) -> Point:
        outer = evaluate(self._outer, self.A(x))
        return Point(x, outer.value, self.A.adjoint(outer.grad, x), outer.x)

    def _check(self, x: Tree) -> None:
        self.A.check(x, "A")
        shape = getattr(jax.eval_shape(lambda v: self.A(v), x), "shape", None)
        if shape != self.target.shape:
            raise ValueError(
                f"`{self._target_name}` has shape {self.target.shape}, but A @ x has shape {shape}."
            )
