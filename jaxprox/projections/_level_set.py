"""The level set of a smooth convex function.

The projection is the minimiser of `μf(z) + ½‖z − x‖²`, for the `μ` that puts it on the boundary.
Newton's method finds both: one search for `μ`, and within it one for `z`.
"""

from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprox._jax import control
from jaxprox._jax.closure import detached
from jaxprox.base import inputs, tree
from jaxprox.base.function import as_function
from jaxprox.base.loop import iterate
from jaxprox.base.tree import Tree
from jaxprox.core import implicit
from jaxprox.core.operator import Operator, Set, rounding
from jaxprox.linalg.krylov import minres
from jaxprox.projections._accuracy import nan_unless, settle, unit_of, within
from jaxprox.projections._roots import Sample, decreasing_root

Smooth: TypeAlias = Callable[[Array], Array]

_NEWTON_STEPS = 200
_HALVINGS = 60


class LevelSet(Set):
    fun: Callable[[Tree], Array]
    level: Array

    _takes_complex = True

    def _check(self, x: Tree) -> None:
        value = jax.eval_shape(lambda v: self.fun(v), x)
        if not inputs.is_scalar(value) or not jnp.issubdtype(value.dtype, jnp.floating):
            raise ValueError(f"`fun` must return a real scalar, got {value}.")

    def _flat(self, x: Tree) -> tuple[Array, Callable[[Array], Tree], Smooth, Array]:
        vector, unravel = tree.ravel_real(x)
        f = lambda v: jnp.asarray(self.fun(unravel(v)), vector.dtype)
        return vector, unravel, f, self.level.astype(vector.dtype)

    def _project(self, x: Tree) -> Tree:
        vector, unravel, f, level = self._flat(x)
        inside = detached(lambda: f(vector) <= level)
        return unravel(
            control.cond(inside, lambda v: v, lambda v: _to_boundary(f, level, v), vector)
        )

    def _contains(self, x: Tree, tol: Any) -> Array:
        vector, _, f, level = self._flat(x)
        return _is_below(f, level, vector, tol)


def _is_below(f: Smooth, level: Array, z: Array, tol: Any) -> Array:
    value, gradient = jax.value_and_grad(f)(z)
    slack = tol * tree.norm(gradient) * tree.norm(z) + 8 * tree.eps(z) * abs(level)
    return within(value - level, slack)


def _to_boundary(f: Smooth, level: Array, x: Array) -> Array:
    def solve() -> tuple[Array, ...]:
        # Dividing by the first slope keeps squares of gradients in range.
        unit = unit_of(tree.norm(jax.grad(f)(x)))
        z, mu, ok = _search(lambda v: f(v) / unit, level / unit, x)
        mu = mu / unit
        gradient, curve = jax.linearize(jax.grad(f), z)
        probe = control.widened(tree.scatter_like(z) - 0.4, z)
        stiffness = 1 + mu * tree.norm(curve(probe)) / tree.norm(probe)
        return z, mu, ok, tree.norm(gradient), stiffness

    z, mu, ok, steepness, stiffness = detached(solve)

    # The optimality conditions, scaled so that their Jacobian is symmetric and of size 1.
    def conditions(point: tuple[Array, Array]) -> tuple[Array, Array]:
        v, nu = point
        value, gradient = jax.value_and_grad(f)(v)
        return (v - x) / stiffness + nu * (gradient / steepness), (value - level) / steepness

    def descend(v: Array) -> Array:
        value, gradient = jax.value_and_grad(f)(v)
        length = tree.norm(gradient)
        return v - jnp.maximum(value - level, 0) / length * (gradient / length)

    z, _ = implicit.fixed_point((z, mu * steepness / stiffness), conditions, ok=ok)
    return settle(nan_unless(ok, z), descend, lambda v, tol: _is_below(f, level, v, tol))


def _search(f: Smooth, level: Array, x: Array) -> tuple[Array, Array, Array]:
    """The projection, its multiplier, and whether they meet the optimality conditions."""
    eps = tree.eps(x)

    def sample(mu: Array, start: Array) -> Sample:
        z = _minimise(f, mu, x, start)
        value, gradient = jax.value_and_grad(f)(z)
        slope = tree.vdot(gradient, _solve_hessian(f, mu, z, gradient, 1e-4))
        noise = 2 * eps * (abs(level) + tree.vdot(abs(gradient), abs(z)))
        return Sample(value - level, slope, noise, jnp.where(jnp.isfinite(slope), z, start))

    mu, exists, z = decreasing_root(sample, x.dtype, x)
    value, gradient = jax.value_and_grad(f)(z)
    slack = eps**0.4 * tree.norm((x, z))
    stationary = tree.norm(z - x + mu * gradient) <= slack
    on_boundary = abs(value - level) <= slack * tree.norm(gradient) + 8 * eps * abs(level)
    return z, mu, exists & stationary & on_boundary


def _minimise(f: Smooth, mu: Array, x: Array, start: Array) -> Array:
    """The minimiser of `μf(z) + ½‖z − x‖²`, by Newton's method with a line search."""
    objective = jax.value_and_grad(lambda z: mu * f(z) + tree.squared_norm(z - x) / 2)

    def step(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        z = carry[0]
        value, residual = objective(z)
        direction = -_solve_hessian(f, mu, z, residual, 1e-6)
        descent = -tree.vdot(residual, direction)

        # Slopes still tell a good step from a bad one where values are lost in rounding.
        def too_long(t: Array) -> Array:
            new, gradient = objective(z + t * direction)
            slope = tree.vdot(gradient, direction)
            no_worse = new <= value + 8 * tree.eps(z) * abs(value)
            return ~((slope <= 0) | ((slope <= descent / 2) & no_worse))

        error = jnp.minimum(
            tree.ratio(tree.norm(direction), tree.norm(z)),
            tree.ratio(tree.norm(residual), tree.norm(x)),
        )
        far = error > rounding(z)
        length, count = iterate(
            lambda t: t / 2, jnp.ones_like(mu), lambda t: far & too_long(t), _HALVINGS
        )
        return z + length * direction, far & (count < _HALVINGS)

    return iterate(step, (start, jnp.array(True)), lambda carry: carry[1], _NEWTON_STEPS)[0][0]


def _solve_hessian(f: Smooth, mu: Array, z: Array, r: Array, tol: float) -> Array:
    """`(I + μ∇²f(z))⁻¹r`"""
    _, curve = jax.linearize(jax.grad(f), z)
    length = tree.norm(r)
    unit = tree.ratio(r, length)
    return length * minres(lambda v: v + mu * curve(v), unit, tol, min(4 * z.size + 20, 2000))[0]


def level_set(fun: Callable[[Tree], Any], level: Any) -> Operator:
    """The set `fun(x) ≤ level`, for a convex `fun` with two derivatives.

    An inner loop solves the optimality conditions by Newton's method, with Hessian products and no
    matrix. It gives NaN if the set is empty or the loop fails. Derivatives are implicit, in `x`,
    `level` and whatever `fun` closes over.

    Args:
        fun: maps a real or complex pytree to a real scalar. It must be finite at the point that is
            projected, and below `level` somewhere.
        level: a scalar; `inf` is no constraint.

    Examples:
        >>> print(projections.level_set(lambda x: jnp.sum(x**4), 2.0)([3.0, 3.0]).round(9))
        [1. 1.]
    """
    level = inputs.as_parameter(level, "level", scalar=True)
    level = inputs.require(level, "level", "above -inf", lambda v: v > -np.inf)
    return LevelSet(as_function(fun, "fun"), level)
