"""Functions of a length: of `‖x‖`, and of the distance to a set."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox._jax import control
from jaxprox.base import inputs, tree
from jaxprox.base.labels import paired
from jaxprox.base.struct import static
from jaxprox.base.tree import Tree
from jaxprox.core.operator import Operator, Wrapper, as_operator, rounding


class OfNorm(Wrapper):
    g: Operator
    convex: bool = static()

    _separable = False
    _takes_complex = True
    _convex = property(lambda self: self.convex)
    _name = property(lambda self: f"of_norm({self.g._name})")

    def _check(self, x: Tree) -> None:
        self.g._check(jnp.zeros((), tree.real_dtype(x)))

    def _prox(self, x: Tree, step: Tree) -> Tree:
        v, unravel = tree.ravel(x)
        norm = tree.norm(v)
        length, rate = jax.jvp(
            lambda r: prox_sizes(self.g, r, step), (norm,), (jnp.ones_like(norm),)
        )
        # At 0 every direction is as good as another; the second term gives the Jacobian there.
        centre = length * (jnp.arange(v.size) == 0) + rate * v
        return unravel(jnp.where(norm == 0, centre, length * (v / jnp.where(norm == 0, 1, norm))))

    def _value(self, x: Tree) -> Array:
        return self.g._value(tree.norm(x))

    def _contains(self, x: Tree, tol: Any) -> Array:
        return self.g._contains(tree.norm(x), tol)

    def _subgradient(self, x: Tree) -> Tree:
        norm = tree.norm(x)
        return tree.scale(self.g._subgradient(norm) / jnp.where(norm == 0, jnp.inf, norm), x)


class Distance(Wrapper):
    C: Operator

    _separable = False
    _is_set = False
    _constrains = False
    _name = property(lambda self: f"distance({self.C._name})")

    def _check(self, x: Tree) -> None:
        self.C._check(x)

    def _nearest(self, x: Tree) -> Tree:
        return self.C._prox(x, jnp.ones((), tree.real_dtype(x))) if tree.size(x) else x

    def _prox(self, x: Tree, step: Tree) -> Tree:
        nearest = self._nearest(x)
        way = tree.sub(nearest, x)
        length = tree.norm(way)
        arrives = (length <= step) & (step > 0)
        fraction = step / jnp.where(arrives | (length == 0), 1, length)
        return tree.where(arrives, nearest, tree.add_scaled(x, fraction, way))

    def _value(self, x: Tree) -> Array:
        return tree.norm(tree.sub(x, self._nearest(x)))

    def _subgradient(self, x: Tree) -> Tree:
        away = tree.sub(x, self._nearest(x))
        length = tree.norm(away)
        inside = length <= rounding(x) * tree.norm(x)  # where `away` is only noise
        return tree.scale(jnp.where(inside, 0, 1 / jnp.where(inside, 1, length)), away)


def prox_sizes(g: Operator, sizes: Array, step: Array) -> Array:
    """The prox of `g` among non-negative numbers, or NaN where clipping would not give it."""
    z = g._prox(sizes, step)
    clips = g._convex and (g._separable or sizes.size == 1)
    z = jnp.where(z < 0, 0 if clips else jnp.nan, z)
    return jnp.where(g._contains(z, rounding(z)), z, jnp.nan) if g._constrains else z


def is_rising(g: Operator) -> bool:
    """Whether `g` is convex and least at 0 among non-negative numbers; assumed if it is traced."""
    if not g._convex or inputs.is_traced(g):
        return g._convex
    with control.eagerly(g):
        try:
            at_zero = g(0.0)
        except ValueError:  # it has a parameter for each entry
            return not g._separable
        return inputs.is_traced(at_zero) or bool(at_zero <= 0)


def of_norm(g: Operator) -> Operator:
    """`g(‖x‖₂)`, whose prox gives `x` the length `g(‖x‖₂, step)`.

    Args:
        g: an operator on one number. The result is convex if `g` is convex and does not fall
            between 0 and `inf`.

    Examples:
        >>> print(prox.of_norm(prox.huber(1.0, 2.5))([3.0, 4.0]))
        [1.5 2. ]
    """
    g = as_operator(g, "g")
    return OfNorm(g, is_rising(g))


@paired(x="C")
def distance(C: Operator) -> Operator:
    """`g(x) = min ‖x − z‖₂` over `z` in `C`, whose prox moves up to `step` towards `C`.

    Args:
        C: a set, from `projections`.

    Examples:
        >>> print(prox.distance(projections.l2_ball(1.0))([0.0, 3.0]))
        [0. 2.]
    """
    if not as_operator(C, "C")._is_set:
        raise TypeError(f"`C` must be a set from `projections`, got the penalty {C._name}.")
    return Distance(C)
