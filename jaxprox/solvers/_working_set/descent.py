"""Coordinate descent on a quadratic model: an entry at a time, or a group at a time."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprox._jax import control
from jaxprox.base import tree
from jaxprox.base.indexing import get, put
from jaxprox.solvers._working_set.blocks import EntryBlocks
from jaxprox.solvers._working_set.gram import Gram
from jaxprox.solvers._working_set.model import QuadraticModel, Restricted


class Sweep(NamedTuple):
    """Where the descent has got to. The sums are over the last sweep, in the metric."""

    z: Array
    targets: Array  # for a group, its gradient step
    image: Any  # of `z − x`
    error: Array  # the squared moves
    rounding: Array  # what rounding alone adds to them
    steps: Array


def sweeps(model: QuadraticModel, H: Restricted, z: Array, goal: Array, most: Any) -> Sweep:
    """A few from `z`, until the error of one is within `goal` or rounding."""
    block_step: Any = _entry_step if isinstance(model.penalty, EntryBlocks) else _group_step
    zero = jnp.zeros_like(goal)

    def sweep(last: Sweep) -> Sweep:
        start = np.int32(0), last._replace(error=zero, rounding=zero, steps=last.steps + 1)
        # XLA copies an array that a step both reads and writes, so the steps read `last.z`.
        step = lambda at: block_step(model, H, last.z, *at)
        return control.while_loop(lambda at: at[0] < H.count, step, start)[1]

    unfinished = lambda s: (s.error > jnp.maximum(goal, s.rounding)) & (s.steps < most)
    image = H.image(z - model.x)
    start = Sweep(
        z=z, targets=z, image=image, error=zero + jnp.inf, rounding=zero, steps=jnp.int32(0)
    )
    return control.while_loop(unfinished, sweep, start)._replace(image=None, targets=None)


def _entry_step(
    model: QuadraticModel, H: Restricted, z: Array, j: Array, at: Sweep
) -> tuple[Array, Sweep]:
    """`zⱼ ← prox(zⱼ − slopeⱼ/Hⱼⱼ)`, which minimises over that entry."""
    own = jax.tree.map(lambda v: get(v, j) if jnp.size(v) > 1 else v, model.penalty)
    new = own.prox(_gradient_step(model, H, z, j, at), 1 / get(model.metric, j)).reshape(())
    return j + 1, _moved(model, H, j, at, get(z, j), new)


def _group_step(model: Any, H: Gram, z: Array, first: Array, at: Sweep) -> tuple[Array, Sweep]:
    """A prox-gradient step on the group that begins at `first`, as in `shrink_groups`."""
    groups, zero = model.penalty, jnp.zeros_like(at.error)
    end, weight = get(groups.end, first), get(groups.weight, first)
    over_group = lambda body, start: control.fori_loop(first, end, body, start)
    shift = lambda j: weight * get(groups.stretch, j) ** 2 / get(model.metric, j)
    targets = over_group(lambda j, v: put(v, _gradient_step(model, H, z, j, at), j), at.targets)

    def newton(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        rho = carry[0]

        def add(j: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
            square = (get(groups.stretch, j) * get(targets, j) / (rho + shift(j))) ** 2
            return sums[0] + square, sums[1] + square / (rho + shift(j))

        squared, slope = over_group(add, (zero, zero))
        return jnp.fmax(rho + squared * (jnp.sqrt(squared) - 1) / slope, rho), rho

    rising = lambda carry: carry[0] > carry[1] * (1 + tree.eps(zero) ** 0.5)
    rho = control.while_loop(rising, newton, (zero, zero - 1))[0]

    def shrink(j: Array, at: Sweep) -> Sweep:
        new = get(targets, j) * jnp.where(weight > 0, rho / (rho + shift(j)), 1)
        return _moved(model, H, j, at, get(z, j), new)

    return end, over_group(shrink, at._replace(targets=targets))


def group_metric(model: Any, H: Gram) -> Array:
    """A diagonal that bounds each group's part of `H` from above, by Gershgorin's theorem."""
    groups, root = model.penalty, jnp.sqrt(model.metric)

    def bound(j: Array, metric: Array) -> Array:
        add = lambda k, total: total + jnp.abs(H.entry(j, k)) / get(root, k)
        total = control.fori_loop(get(groups.leader, j), get(groups.end, j), add, 0 * get(root, j))
        return put(metric, jnp.maximum(total, get(root, j)) * get(root, j), j)

    return H.each(bound, model.metric)


def _gradient_step(model: QuadraticModel, H: Restricted, z: Array, j: Array, at: Sweep) -> Array:
    return get(z, j) - (get(model.grad, j) + H.slope(at.image, j)) / get(model.metric, j)


def _moved(
    model: QuadraticModel, H: Restricted, j: Array, at: Sweep, old: Array, new: Array
) -> Sweep:
    change, metric = new - old, get(model.metric, j)
    blur = tree.eps(new) * (jnp.abs(new) + 2 * jnp.abs(new - get(model.x, j)))
    return at._replace(
        z=put(at.z, new, j),
        image=H.moved(at.image, j, change),
        error=at.error + metric * change * change,
        rounding=at.rounding + metric * blur * blur,
    )
