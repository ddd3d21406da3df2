"""Norm balls, and the sphere."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.base import inputs, tree
from jaxprox.base.labels import paired
from jaxprox.base.tree import Tree
from jaxprox.core.operator import Operator, Set
from jaxprox.projections._accuracy import within
from jaxprox.projections._box import Intervals
from jaxprox.projections._threshold import project_l1


class Centered(Set):
    radius: Array
    center: Tree  # or None

    _takes_complex = True

    def _check(self, x: Tree) -> None:
        self._offset(x)

    def _offset(self, x: Tree) -> Tree:
        if self.center is None:
            return x
        return tree.sub(x, inputs.broadcast(self.center, x, "center"))

    def _from_center(self, offset: Tree) -> Tree:
        if self.center is None:
            return offset
        return tree.add(offset, inputs.broadcast(self.center, offset, "center"))

    def _norm(self, x: Tree) -> Array:
        return tree.quick_norm(x)

    def _excess(self, distance: Array) -> Array:
        return distance - self.radius

    def _contains(self, x: Tree, tol: Any) -> Array:
        distance = self._norm(self._offset(x))
        return within(self._excess(distance), tol * jnp.maximum(distance, self._norm(x)))


class L1Ball(Centered):
    def _norm(self, x: Tree) -> Array:
        return tree.total(jax.tree.map(jnp.abs, x))

    def _project(self, x: Tree) -> Tree:
        offset, unravel = tree.ravel(self._offset(x))
        z, threshold = project_l1(offset, self.radius)
        if self.center is None:
            return unravel(z)
        inside = (threshold == 0) & (self.radius > 0)
        return tree.where(inside, x, self._from_center(unravel(z)))


class L2Ball(Centered):
    def _project(self, x: Tree) -> Tree:
        offset = self._offset(x)
        distance = self._norm(offset)
        inside = (distance <= self.radius) & (self.radius > 0)
        factor = tree.ratio(jnp.where(inside, 1, self.radius), jnp.where(inside, 1, distance))
        z = self._from_center(tree.scale(factor, offset))
        return z if self.center is None else tree.where(inside, x, z)


class L2Sphere(Centered):
    _convex = False

    def _excess(self, distance: Array) -> Array:
        return abs(distance - self.radius)

    def _project(self, x: Tree) -> Tree:
        offset = self._offset(x)
        distance = self._norm(offset)
        central = distance == 0
        factor = self.radius / jnp.where(central, tree.size(x) ** 0.5, distance)
        direction = jax.tree.map(lambda v: v + central, offset)
        return self._from_center(tree.scale(factor, direction))


class LinfBall(Intervals):
    radius: Array
    center: Tree  # or None

    _takes_complex = True

    @property
    def _bounds(self) -> tuple[Tree, Tree]:
        if self.center is None:
            return -self.radius, self.radius
        shifted = lambda by: jax.tree.map(lambda c: c + by, self.center)
        return shifted(-self.radius), shifted(self.radius)

    def _leaf_prox(self, x: Array, step: Array) -> Array:
        if not jnp.iscomplexobj(x):
            return super()._leaf_prox(x, step)
        center = jnp.broadcast_to(0 if self.center is None else self.center, x.shape)
        onto_disc = lambda entry, c: L2Ball(self.radius, c)._project(entry)
        return jnp.vectorize(onto_disc)(x, center.astype(x.dtype))

    def _leaf_contains(self, x: Array, tol: Any) -> Array:
        distance = abs(x if self.center is None else x - self.center)
        return within(distance - self.radius, tol * tree.max_abs((x, distance)))


def _parameters(radius: Any, center: Any) -> tuple[Array, Tree]:
    if center is not None:
        center = inputs.finite(inputs.as_tree(center, "center"), "center")
    return inputs.non_negative(radius, "radius", scalar=True), center


@paired(x="center")
def l1_ball(radius: Any = 1.0, center: Any = None) -> Operator:
    """The set `‖x − center‖₁ ≤ radius`, for real or complex `x`.

    The projection is a soft threshold, with exact zeros. It takes a few `O(n)` passes and no sort.

    Args:
        radius: a scalar in `[0, inf]`.
        center: a scalar, an array or a matching pytree; 0 by default.

    Examples:
        >>> print(projections.l1_ball(2.0)([3.0, -2.0, 0.5]))
        [ 1.5 -0.5  0. ]
    """
    return L1Ball(*_parameters(radius, center))


@paired(x="center")
def l2_ball(radius: Any = 1.0, center: Any = None) -> Operator:
    """The set `‖x − center‖₂ ≤ radius`, for real or complex `x`.

    The projection is `c + r(x − c)/max(‖x − c‖, r)`, in `O(n)`.

    Args:
        radius: a scalar in `[0, inf]`.
        center: a scalar, an array or a matching pytree; 0 by default.

    Examples:
        >>> print(projections.l2_ball(1.0)([3.0, 4.0]))
        [0.6 0.8]
    """
    return L2Ball(*_parameters(radius, center))


@paired(x="radius center")
def linf_ball(radius: Any = 1.0, center: Any = None) -> Operator:
    """The set `‖x − center‖∞ ≤ radius`: a box, or for complex `x` a disc for each entry. `O(n)`.

    Args:
        radius: a scalar in `[0, inf]`.
        center: a scalar, an array or a matching pytree; 0 by default.

    Examples:
        >>> print(projections.linf_ball(1.0)([3.0, -0.5]))
        [ 1.  -0.5]
    """
    return LinfBall(*_parameters(radius, center))


@paired(x="center")
def l2_sphere(radius: Any = 1.0, center: Any = None) -> Operator:
    """The set `‖x − center‖₂ = radius`, for real or complex `x`. Not convex; `O(n)`.

    Every point is equally near the center itself, which goes along `(1, …, 1)`.

    Args:
        radius: a finite scalar, at least 0.
        center: a scalar, an array or a matching pytree; 0 by default.

    Examples:
        >>> print(projections.l2_sphere(10.0)([3.0, 4.0]))
        [6. 8.]
    """
    radius, center = _parameters(radius, center)
    return L2Sphere(inputs.finite(radius, "radius"), center)
