"""Newton's equation for a solution of `f + g`, where `g` is taken whole.

A solution is a fixed point of `x = prox(x − γ∇f(x), γ)`. With `P` the Jacobian of the prox, one
Newton step on that equation solves a symmetric system on the entries that the prox leaves free.
For `g = 0` it is `Hd = −∇f`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox.base import tree
from jaxprox.base.tree import Tree
from jaxprox.core.expansion import Expansion, by_entry, flat_prox, linearise_prox
from jaxprox.core.operator import is_whole
from jaxprox.core.problem import Problem
from jaxprox.core.scales import Scales
from jaxprox.core.tolerances import NEGLIGIBLE
from jaxprox.linalg import reductions
from jaxprox.linalg.hessian import Field
from jaxprox.prox._tree import Blocks, flat_blocks
from jaxprox.steps._initial import step_of_g


class NewtonSystem(NamedTuple):
    """`matvec(H, u) = rhs` on the `free` entries, whose solution gives the step `to_step(u)`."""

    rhs: Array  # minus the gradient of f + g
    free: Array  # 0 for an entry that a separable `g` holds at a bound or a kink, else 1
    curvature: Array  # of f + g along each entry; positive
    noise: Array  # the rounding of `rhs`
    magnitude: Array  # of each entry: its own, or that of all those that the prox moves together
    prox_step: Array
    project: Field  # on the directions that the prox leaves free
    slope_change: Callable[[Array, Array], Array]  # that of `g`, from `u` and its projection
    to_step: Field

    def matvec(self, hessian_of_f: Field, u: Array) -> Array:
        along = self.project(u)
        return self.project(hessian_of_f(along) + self.slope_change(u, along))

    def hessian_of_g(self, u: Array) -> Array:
        return self.project(self.slope_change(u, self.project(u)))


def newton_system(
    problem: Problem, like: Tree, f: Expansion, scales: Scales, step: Array
) -> NewtonSystem:
    """At `f.x`, a point such as `like`. The solver's `step` serves where `f` has no curvature."""
    g = problem.prox
    if by_entry(problem, like):
        return _separable(problem, like, f, scales, step)
    if not isinstance(g, Blocks) or not is_whole(g, like):
        return _coupled(problem, like, f, scales, step)

    # Each part of a `prox.tree` has its own units, and so its own prox step.
    blocks, cut = flat_blocks(g, like)
    systems = [
        newton_system(problem._with(prox=h), block, f._replace(x=x, grad=grad), Scales(*own), step)
        for (h, block), x, grad, *own in zip(blocks, *map(cut, (f.x, f.grad, *scales)), strict=True)
    ]

    def joined(*fields: Any) -> Any:
        if not callable(fields[0]):
            return jnp.concatenate(fields)
        return lambda *us: jnp.concatenate(
            [fn(*v) for fn, *v in zip(fields, *map(cut, us), strict=True)]
        )

    return NewtonSystem(*map(joined, *systems))


def _separable(
    problem: Problem, like: Tree, f: Expansion, scales: Scales, step: Array
) -> NewtonSystem:
    """Each entry has its own prox step `γ`, and `P` is diagonal."""
    x, eps, g = f.x, tree.eps(like), problem.prox
    # Along an entry with no curvature the step is long relative to x, so that any slope shows.
    metric = jnp.maximum(scales.curvature, eps**0.5 * jnp.where(x != 0, jnp.abs(f.grad / x), 0))
    metric = jnp.where(metric > 0, metric, 1 / _long_step(problem, like, step))
    gamma = jnp.minimum(1 / metric, jnp.finfo(x.dtype).max if g._convex else step)

    v = x - gamma * f.grad
    z, jacobian = _linearised_prox(problem, like, v, gamma)
    p = jacobian(jnp.ones_like(x))
    if g._piecewise:  # the exact subgradient, where `(v − z)/γ` has the rounding of x
        ends = g._subdifferential(tree.ravel_real(like)[1](z))
        lower, upper = (tree.ravel_real(tree.cast(end, like))[0] for end in ends)
        slope_of_g, terms_of_g = jnp.clip((v - z) / gamma, lower, upper), jnp.zeros_like(x)
        # An entry on a bound with no slope can move only one way, so it is no sign of a saddle.
        p = jnp.where((lower < upper) & (f.grad + slope_of_g == 0), 0, p)
    else:
        slope_of_g, terms_of_g = (v - z) / gamma, jnp.where(v == z, 0, jnp.abs(v)) / gamma
    free = p > 0
    curvature_of_g = jnp.where(free, (1 - p) / (p * gamma), 0)
    return NewtonSystem(
        slope_change=lambda u, _: curvature_of_g * u,
        rhs=jnp.where(free, -(f.grad + slope_of_g) / p, 0),
        to_step=lambda u: jnp.where(free, u, z - x),
        project=lambda u: jnp.where(free, u, 0),
        free=free.astype(x.dtype),
        curvature=metric + jnp.abs(curvature_of_g),
        noise=jnp.where(free, scales.noise + eps * (jnp.abs(f.grad) + terms_of_g), 0),
        magnitude=jnp.abs(x),
        prox_step=gamma,
    )


def _coupled(
    problem: Problem, like: Tree, f: Expansion, scales: Scales, step: Array
) -> NewtonSystem:
    """One prox step serves all entries: that at which the terms of `γ∇f` are as long as `x`."""
    x, eps = f.x, tree.eps(like)
    length, terms = reductions.norms(x, scales.coupling + jnp.abs(f.grad) + scales.noise / eps)
    steepest = tree.max_abs(scales.curvature)
    has_inner_loop = not is_whole(problem.prox, like)
    at_zero = length <= jnp.where(
        steepest > 0, has_inner_loop * eps**NEGLIGIBLE * terms / steepest, 0
    )
    gamma = jnp.where(at_zero, 1 / steepest, length / terms)
    gamma = jnp.where(gamma < jnp.inf, gamma, _long_step(problem, like, step)).astype(x.dtype)
    gamma = gamma if problem.prox._convex else jnp.minimum(gamma, step)

    v = x - gamma * f.grad
    z, P = _linearised_prox(problem, like, v, gamma)
    change = -(gamma * f.grad + (v - z))  # `z − x`, but not lost in the rounding of x
    moved = v != z
    largest_moved = tree.max_abs(jnp.where(moved, jnp.maximum(jnp.abs(v), jnp.abs(x)), 0))
    # About the diagonal of `I − P`: the share of `v` that the prox takes off, here or on average.
    taken, kept = reductions.norms(v - z, moved * z)
    share = jnp.maximum(
        tree.ratio(jnp.abs(v - z), jnp.abs(v - z) + jnp.abs(z)),
        moved * tree.ratio(taken, taken + kept),
    )
    curvature = scales.curvature + share / gamma
    return NewtonSystem(
        slope_change=lambda u, along: (u - along) / gamma,
        rhs=P(change) / gamma,
        to_step=lambda u: change + P(u - change),
        project=P,
        free=jnp.ones_like(x),
        curvature=jnp.where(curvature > 0, curvature, 1 / gamma),
        noise=scales.noise + eps * (jnp.abs(f.grad) + moved * largest_moved / gamma),
        magnitude=jnp.where(moved, largest_moved, jnp.abs(x)),
        prox_step=jnp.full_like(x, gamma),
    )


def _long_step(problem: Problem, x: Tree, step: Array) -> Array:
    longest = step / tree.eps(x) ** 0.5
    return longest if problem.fun is not None else jnp.fmax(longest, step_of_g(problem, x))


def _linearised_prox(problem: Problem, like: Tree, v: Array, gamma: Array) -> tuple[Array, Field]:
    prox = flat_prox(problem, like)
    return linearise_prox(lambda u: prox(u, gamma), v, cheap=is_whole(problem.prox, like))
