"""Bounds on a smooth function of `x`."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprox._jax.one_way import output_shapes
from jaxprox.base import tree
from jaxprox.base.function import as_function, require_arguments
from jaxprox.base.tree import Tree
from jaxprox.core.operator import Operator, Set, Term
from jaxprox.core.splitting import NO_PROJECTION
from jaxprox.linalg.linear_maps import Curve
from jaxprox.linalg.row_norms import row_norms
from jaxprox.projections._accuracy import within
from jaxprox.projections._box import Box, as_bounds


class Constraint(Set):
    fun: Callable[[Tree], Tree]
    bounds: Box

    _convex = False
    _curved = True

    def _check(self, x: Tree) -> None:
        image = output_shapes(self.fun, x)
        leaves = jax.tree.leaves(image)
        if not leaves or not all(jnp.issubdtype(v.dtype, jnp.floating) for v in leaves):
            raise TypeError(
                "`fun` of a constraint must return real floating-point numbers, got "
                f"{[str(v.dtype) for v in leaves]}: return the quantity to bound, not a comparison."
            )
        try:
            self.bounds._check(tree.zeros_like(image))
        except ValueError as error:
            raise ValueError(
                "`lower` and `upper` must broadcast against `fun(x)`, which has shape "
                f"{jax.tree.map(jnp.shape, image)}."
            ) from error

    def _project(self, x: Tree) -> Tree:
        raise TypeError(NO_PROJECTION)

    def _contains(self, x: Tree, tol: Any) -> Array:
        flat, unravel = tree.ravel(x)
        image, slope = jax.linearize(lambda v: Curve(self.fun)(unravel(v)), flat)
        value, nearest = (
            tree.ravel(v)[0] for v in (image, self.bounds._prox(image, jnp.zeros(())))
        )
        terms = row_norms(lambda v: tree.ravel(slope(v))[0], flat) + jnp.abs(nearest)
        return within(jnp.abs(value - nearest), tol * terms)

    def _terms(self, x: Tree) -> list[Term]:
        return [Term(self.bounds, Curve(self.fun))]


def constraint(fun: Callable[[Tree], Tree], lower: Any = -np.inf, upper: Any = np.inf) -> Operator:
    """The set `lower ≤ fun(x) ≤ upper`, for a smooth `fun`, convex or not.

    It has no projection to call. `minimize` takes it, alone or added to other operators, by
    `solvers.augmented_lagrangian`.

    Args:
        fun: `fun(x)`, a real scalar, array or pytree, that is twice differentiable. JAX need only
            differentiate it once, in either mode.
        lower: a scalar, or an array or pytree that matches `fun(x)`; `-inf` or `None` is no bound.
        upper: likewise. Where it equals `lower`, that is an equation.

    Examples:
        >>> circle = projections.constraint(lambda x: x @ x, 2.0, 2.0)
        >>> result = minimize(jnp.sum, [1.0, 0.0], prox=circle)
        >>> print(result.x.round(6), result.multipliers[0].round(6))
        [-1. -1.] 0.5
    """
    function = as_function(fun, "fun")
    require_arguments(fun, "fun", "x")
    return Constraint(function, Box(*as_bounds(lower, upper)))
