"""A step for the splitting methods that tunes itself."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox._jax import control
from jaxprox._jax.closure import detached
from jaxprox.base import tree
from jaxprox.base.tree import Tree
from jaxprox.core.expansion import expand
from jaxprox.core.loss import Point
from jaxprox.core.problem import Problem
from jaxprox.core.splitting import Units
from jaxprox.core.tolerances import default_tol
from jaxprox.core.unrolling import piecewise_constant
from jaxprox.steps._initial import first_step

_SHORTEST_EPOCH = 10  # steps; fewer show the spiral of the iterates, and not their drift


def natural_step(problem: Problem, point: Point) -> Array:
    """`1 / curvature` along the gradient. A finite difference from 0 would need a unit."""
    guess = first_step(problem, point)
    if problem.fun is None:
        return guess
    f = expand(problem, point.x)
    step = 1 / tree.norm(f.product(tree.normalised(f.grad)))
    return jnp.where((step > 0) & (step < jnp.inf), step, guess).astype(guess.dtype)


def conversion(old: Units, new: Units) -> Units:
    """The factors that take a point and its image from `old` units to `new` ones."""
    rows = [jax.tree.map(jnp.divide, b, a) for a, b in zip(old.rows, new.rows, strict=True)]
    return Units(jax.tree.map(jnp.divide, old.columns, new.columns), rows)


class Balance(NamedTuple):
    """A step `τ` at which the primal variables and `τ` times the dual ones travel equally far.

    It is set again at the end of each epoch. Epochs lengthen, so the method settles.
    """

    step: Array
    first: Array
    force: Array  # the step times the forces on x, beside ‖x‖
    num_steps: Array
    due: Array
    primal: Tree  # at the start of the epoch
    dual: Tree


def start_balance(step: Array, primal: Tree, dual: Tree) -> Balance:
    return Balance(
        step=step,
        first=step,
        force=jnp.ones_like(step),
        num_steps=jnp.int32(0),
        due=jnp.int32(_SHORTEST_EPOCH),
        primal=primal,
        dual=dual,
    )


def rebalance(
    problem: Problem,
    b: Balance,
    primal: Tree,
    dual: Tree,
    force: Callable[[Array], Array],
    most: Array,
) -> Balance:
    """Count a step. `most` caps the factor by which the step grows."""
    step, count = b.step, b.num_steps + 1
    eps = tree.eps(primal)

    def adapt(b: Balance) -> Balance:
        felt = force(b.step)
        ahead = tree.norm(tree.sub(primal, b.primal))
        behind = b.step * tree.norm(tree.sub(dual, b.dual))
        # A shorter step would lose the gradient to the rounding of x before `tol` is reached.
        least = jnp.fmax(2 * eps / default_tol(primal) / felt, 0.1)
        factor = jnp.maximum(jnp.sqrt(ahead / behind), jnp.minimum(least, 1))
        moving = ahead + behind > 100 * eps * tree.norm(b.primal)
        factor = jnp.fmin(jnp.where(moving, factor, jnp.maximum(least, 1)), jnp.fmin(most, 10))
        factor = piecewise_constant(problem, factor)
        size = jnp.clip(factor * b.step, eps**1.5 * b.first, b.first / eps**1.5)
        due = count + jnp.maximum(_SHORTEST_EPOCH, count // 8)
        size, felt = (v.astype(step.dtype) for v in (size, jnp.fmax(felt * size / b.step, 1e-3)))
        return b._replace(
            step=size, force=jnp.minimum(felt, 1e3), due=due, primal=primal, dual=dual
        )

    # Unlike `cond`, a loop that does not run copies nothing, and `vmap` skips it too. XLA
    # would hoist any work out of it that did not depend on `b`.
    tuned = detached(lambda: control.while_loop(lambda b: count >= b.due, adapt, b))
    return tuned._replace(step=step * (tuned.step / lax.stop_gradient(step)), num_steps=count)
