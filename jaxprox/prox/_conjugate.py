"""The convex conjugate `g*(y) = sup ⟨y, z⟩ − g(z)`."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxprox._jax.closure import detached
from jaxprox.base import tree
from jaxprox.base.labels import paired
from jaxprox.base.loop import iterate
from jaxprox.base.tree import Tree
from jaxprox.core import implicit
from jaxprox.core.operator import (
    Elementwise,
    Operator,
    Set,
    Wrapper,
    as_operator,
    finite_part,
    keep_nan,
    rounding,
)
from jaxprox.projections._balls import l1_ball, l2_ball
from jaxprox.prox._group_lasso import L2, GroupNorms
from jaxprox.prox._l1 import L1, phase
from jaxprox.prox._slope import Linf, Slope
from jaxprox.prox._spectral import Nuclear
from jaxprox.prox._total_variation import TotalVariation


class Conjugate(Wrapper):
    g: Operator

    _separable = False
    _is_set = False
    _constrains = True
    _name = property(lambda self: f"conjugate({self.g._name})")

    def _check(self, x: Tree) -> None:
        self.g._check(x)

    def _prox(self, x: Tree, step: Tree) -> Tree:
        # Moreau's identity has only a limit at a step of 0.
        peak = lax.stop_gradient(tree.max_abs(x))
        least = jnp.finfo(step.dtype).tiny ** 0.25 * jnp.where(peak > 0, peak, 1)
        step = jnp.where(step == 0, least.astype(step.dtype), step)
        return tree.add_scaled(x, -step, self.g._prox(tree.scale(1 / step, x), 1 / step))

    def _maximise(self, y: Tree, tol: Any) -> tuple[Tree, Array, Array]:
        """`(z, step, found)`: a `z` with `y` in `∂g(z)`, by proximal steps of growing length.

        The steps sweep every scale, as nothing tells the units of `z`.
        """
        eps, size = tree.eps(y), tree.max_abs(y)
        first = max(float(jnp.finfo(size.dtype).tiny) ** 0.5, 1e-40)

        def advance(carry: Any) -> Any:
            z, step = carry[0], 8 * carry[1]
            new = tree.cast(self.g._prox(tree.add_scaled(z, step, y), step), y)
            moved, length = tree.max_abs(tree.sub(new, z)), tree.max_abs(new)
            # `moved / step` is how far `y` is from a subgradient, unless rounding hid the step.
            close = moved + eps * length <= jnp.maximum(tol, 8 * eps) * step * size
            settled = (size == 0) & (step * first > 1) & (moved <= tol * length)
            return new, step, close | settled

        start = (tree.zeros_like(y), jnp.asarray(first, size.dtype), jnp.array(False))
        unfinished = lambda carry: ~carry[2] & (carry[1] * first <= 1)
        return detached(lambda: iterate(advance, start, unfinished, 200)[0])

    def _inside(self, y: Tree) -> Tree:
        """`y`, moved into the domain as a constant would move it."""
        zero = jnp.zeros((), tree.real_dtype(y))
        return tree.add(y, detached(lambda: tree.sub(self._prox(y, zero), y)))

    def _maximiser(self, y: Tree) -> tuple[Tree, Array]:
        z, step, found = self._maximise(y, rounding(y))
        z, step = tree.where(found, z, tree.zeros_like(z)), jnp.where(found, step, 1)
        field, resolvent = lambda _: tree.scale(-step, y), lambda v: self.g._prox(v, step)
        return implicit.fixed_point(z, field, resolvent), step

    def _value(self, y: Tree) -> Array:
        y = self._inside(y)
        z, step = self._maximiser(y)

        # One more step lets `z` follow a boundary of the domain of `g` that moves.
        def gain(start: Tree) -> Array:
            z = self.g._prox(tree.add_scaled(start, step, y), step)
            return tree.vdot(y, z) - self.g._value(z)

        return implicit.optimal_value(gain(z), z, gain, True)

    def _contains(self, y: Tree, tol: Any) -> Array:
        return self._maximise(y, tol)[2]

    def _subgradient(self, y: Tree) -> Tree:
        return self._maximiser(self._inside(y))[0]


class DualBall(Set):
    """The conjugate of a norm."""

    g: Operator

    _takes_complex = property(lambda self: self.g._takes_complex)
    _name = Conjugate._name

    def _check(self, x: Tree) -> None:
        self.g._check(x)

    def _project(self, x: Tree) -> Tree:
        excess = lambda v: self.g._prox(v, jnp.ones((), tree.real_dtype(v)))
        z = tree.sub(x, excess(x))
        # Far from the ball that difference cancels, and may land outside.
        return tree.sub(z, detached(lambda: excess(z)))

    def _contains(self, x: Tree, tol: Any) -> Array:
        excess = self.g._prox(x, jnp.ones((), tree.real_dtype(x)))
        return tree.max_abs(excess) <= tol * tree.max_abs(x)


class Discs(Elementwise):
    """`|x| ≤ weight`, the conjugate of the L1 norm."""

    weight: Tree

    _is_set = True
    _takes_complex = True
    _name = property(lambda self: "conjugate(l1)")

    def _leaf_prox(self, x: Array, step: Array) -> Array:
        inside = (jnp.abs(x) <= self.weight) & (self.weight > 0)
        return keep_nan(jnp.where(inside, x, finite_part(self.weight) * phase(x)), x)

    def _leaf_value(self, x: Array) -> Array:
        return jnp.zeros_like(x.real)

    def _leaf_contains(self, x: Array, tol: Any) -> Array:
        return jnp.abs(x) <= self.weight + tol * tree.max_abs(x)

    def _leaf_subdifferential(self, x: Array) -> tuple[Array, Array]:
        return jnp.where(x <= -self.weight, -jnp.inf, 0), jnp.where(x >= self.weight, jnp.inf, 0)


@paired(x="g")
def conjugate(g: Operator) -> Operator:
    """`g*(y) = sup ⟨y, z⟩ − g(z)`, whose prox is `y − step·g(y/step, 1/step)` (Moreau).

    The conjugate of a norm is a set, the ball of the dual norm. Any other finds its value by an
    inner loop of at most 90 calls of `g`. Moreau's identity is a subtraction, so its rounding error
    is relative to `y`, not to the answer.

    Args:
        g: a convex operator.

    Examples:
        >>> print(prox.conjugate(prox.l1(1.0))([3.0, -0.5]))
        [ 1.  -0.5]
    """
    if not as_operator(g, "g")._convex:
        raise ValueError(f"`g` must be convex for Moreau's identity to hold, got {g._name}.")
    if isinstance(g, Conjugate | DualBall):
        return g.g
    if isinstance(g, Discs):
        return L1(g.weight)
    if isinstance(g, L1):
        return Discs(g.weight)
    if isinstance(g, L2 | Linf):
        return (l2_ball if isinstance(g, L2) else l1_ball)(g.weight)
    is_norm = isinstance(g, GroupNorms | Slope | TotalVariation | Nuclear)
    return DualBall(g) if is_norm else Conjugate(g)
