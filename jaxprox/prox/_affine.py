"""An operator with its argument stretched and shifted."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox._jax import control
from jaxprox.base import inputs, tree
from jaxprox.base.labels import paired
from jaxprox.base.tree import Tree
from jaxprox.core.algebra import Scaled
from jaxprox.core.operator import Operator, Term, Wrapper, as_operator, is_whole
from jaxprox.linalg.linear_maps import Identity, LinearMap


class Stretch(LinearMap):
    scale: Tree

    def __call__(self, x: Tree) -> Tree:
        return jax.tree.map(jnp.multiply, inputs.broadcast(self.scale, x, "scale"), x)


class Affine(Wrapper):
    g: Operator
    scale: Tree
    shift: Tree

    _name = property(lambda self: f"affine({self.g._name})")

    def _fitted(self, x: Tree) -> tuple[Tree, Tree]:
        return inputs.broadcast(self.scale, x, "scale"), inputs.broadcast(self.shift, x, "shift")

    def _argument(self, x: Tree) -> Tree:
        def one(scale: Array, shift: Array, leaf: Array) -> Array:
            # A point that the prox put on a kink at 0 must still be there after rounding.
            v = scale * leaf + shift
            noise = jnp.abs(v) <= 2 * tree.eps(leaf) * jnp.abs(shift)
            return v - lax.stop_gradient(jnp.where(noise, v, 0))

        return jax.tree.map(one, *self._fitted(x), x)

    def _check(self, x: Tree) -> None:
        self._fitted(x)
        self.g._check(x)

    def _prox(self, x: Tree, step: Tree) -> Tree:
        if inputs.is_scalar(self.scale) and inputs.is_scalar(step):
            longer = (step * self.scale * self.scale).astype(step.dtype)
        else:
            stretch = Stretch(self.scale)
            longer = stretch(stretch(tree.fill(inputs.broadcast(step, x, "step"), x)))
        z = self.g._prox(self._argument(x), longer)
        return jax.tree.map(lambda scale, shift, v: (v - shift) / scale, *self._fitted(x), z)

    def _value(self, x: Tree) -> Array:
        return self.g._value(self._argument(x))

    def _contains(self, x: Tree, tol: Any) -> Array:
        # The argument may be mostly cancellation, so measure against the size of its terms.
        v = self._argument(x)
        size = tree.max_abs(v)
        growth = 1 + tree.max_abs(self._fitted(x)[1]) / jnp.where(size == 0, jnp.inf, size)
        return self.g._contains(v, jnp.maximum(tol, 4 * tree.eps(x)) * growth)

    def _subdifferential(self, x: Tree) -> tuple[Tree, Tree]:
        # Rounding blurs the argument, so a kink within the blur counts.
        v = self._argument(x)
        blur = jax.tree.map(lambda u, b: 2 * tree.eps(u) * (abs(u) + abs(b)), v, self._fitted(x)[1])
        lower, upper = self.g._subdifferential(v)
        lower = jax.tree.map(jnp.minimum, lower, self.g._subdifferential(tree.sub(v, blur))[0])
        upper = jax.tree.map(jnp.maximum, upper, self.g._subdifferential(tree.add(v, blur))[1])
        ends = [Stretch(self.scale)(end) for end in (lower, upper)]
        return jax.tree.map(jnp.minimum, *ends), jax.tree.map(jnp.maximum, *ends)

    def _subgradient(self, x: Tree) -> Tree:
        return Stretch(self.scale)(self.g._subgradient(self._argument(x)))

    def _terms(self, x: Tree) -> list[Term]:
        if is_whole(self.g, x):
            return [Term(self)]
        shift = Term(self.g, b=self.shift).shift(tree.zeros_like(x))
        return [
            Term(self.replace(g=term.g))
            if isinstance(term.A, Identity) and term.b is None
            else term.after(Stretch(self.scale), shift)
            for term in self.g._terms(x)
        ]


@paired(x="g scale shift")
def affine(g: Operator, scale: Any = 1.0, shift: Any = 0.0) -> Operator:
    """`g(scale·x + shift)`, whose prox is `(g(scale·x + shift, scale²·step) − shift)/scale`.

    Args:
        g: an operator.
        scale: real and not 0: a scalar, or for a separable `g` an array or a matching pytree.
        shift: a scalar, an array that broadcasts against each leaf, or a matching pytree.

    Examples:
        >>> print(prox.affine(prox.l1(1.0), shift=-5.0)([5.5, 8.0]))
        [5. 7.]
    """
    g = as_operator(g, "g")
    scale = inputs.finite(inputs.as_parameter(scale, "scale"), "scale")
    scale = inputs.require(scale, "scale", "non-zero", lambda v: v != 0)
    if not inputs.is_scalar(scale) and not g._separable:
        raise ValueError(
            f"`scale` must be a scalar, as {g._name} is not separable; got "
            f"{inputs.describe(scale)}. Use prox.compose for a scale on each entry."
        )
    return Affine(g, scale, inputs.finite(inputs.as_tree(shift, "shift"), "shift"))


@paired(x="g")
def perspective(g: Operator, t: Any) -> Operator:
    """`t·g(x/t)`, whose prox is `t·g(x/t, step/t)`.

    Args:
        g: an operator.
        t: a positive scalar.

    Examples:
        >>> print(prox.perspective(prox.squared_l2(1.0), 3.0)([4.0]))
        [3.]
    """
    t = inputs.positive(t, "t", scalar=True)
    with control.eagerly(g, t):
        return Scaled(t, affine(g, 1 / t))
