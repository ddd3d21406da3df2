"""Which columns make the working set."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprox.base import tree
from jaxprox.base.loop import iterate
from jaxprox.linalg import reductions
from jaxprox.linalg.linear_maps import Matrix
from jaxprox.solvers._working_set.blocks import pick, spread
from jaxprox.solvers._working_set.model import QuadraticModel

BLOCK = 64  # columns that are gathered and multiplied at once
_MOST = 2048  # columns of a Gram matrix
_SMALL = 2**22  # so many numbers may be held however small the data is


class Members(NamedTuple):
    indices: Array  # the first `used` are columns, and the rest are past the last column
    used: Array


class Choice(NamedTuple):
    members: Members
    unchanged: Array  # so many of the first are those of the set before
    support: Array
    waiting: Array  # the columns outside that set and the support that violate optimality
    error: Array  # the squared distance of `−grad` from `∂g(x)`, in the metric
    is_complete: Array  # the set has every column that violates optimality
    fits: Array  # it has the support, and room to grow


def room(A: Matrix) -> int:
    """The most columns of a Gram matrix. With them and its factor, it is about as large as `A`."""
    n, p = A.shape
    # `m` columns need three m × m matrices and `nm` entries, so solve `3m² + nm = 1.25·stored`.
    fitting = (math.sqrt(n * n + 15 * max(A.stored, _SMALL)) - n) / 6
    # A lasso needs at most `n`, and room to exchange them. Any other penalty may need more.
    most, width = min(p, fitting, max(1.3 * n, 384), _MOST), BLOCK if p > BLOCK else 16
    return width * math.ceil(most / width)


def least(A: Matrix) -> int:
    """Up to so many columns, their Gram matrix costs less than a pass over the data."""
    return int(max(BLOCK, math.sqrt(2 * A.stored / A.shape[0])))


def choose(model: QuadraticModel, step_size: Array, old: Members, fewest: int) -> Choice:
    """The `old` set and the support, and the columns that most violate optimality."""
    x, penalty, p, size = model.x, model.penalty, len(model.x), len(old.indices)
    held, places = penalty.pool(jnp.abs(x)) > 0, np.arange(size, dtype=np.int32)
    (support,) = reductions.sums(held.astype(jnp.int32))
    margin = jnp.maximum(support >> 4, penalty.widest)
    # Start afresh if the set is full, or if most of it has left the support.
    has_room = (old.used + margin + BLOCK // 2 <= size) | (size >= p)
    unchanged = jnp.where(has_room & (old.used <= 2 * support + 2 * fewest), old.used, 0)
    is_member = spread(places < unchanged, old.indices, p)

    excess, stays = penalty.excess(x, model.grad, step_size), held | is_member
    score = jnp.maximum(excess, 0) * lax.rsqrt(model.metric)
    staying, waiting, error = reductions.sums(
        stays.astype(jnp.int32),
        (~stays & (score > 0)).astype(jnp.int32),
        score**2 / penalty.pool(jnp.ones_like(x)),
    )
    need = staying + jnp.minimum(waiting, margin)
    # Columns that violate optimality are often nearly equal, so add only an eighth of them, but
    # at least a quarter as many as the support has, and at most as many.
    more = jnp.minimum(waiting, jnp.clip(waiting >> 3, support >> 2, support))
    wanted = jnp.maximum(jnp.maximum(need, staying + more), fewest)
    wanted = jnp.minimum((wanted + BLOCK - 1) & -BLOCK, min(size, p))
    wanted = jnp.where(need > unchanged, wanted, unchanged)
    priority = _priorities(model, excess, stays, jnp.sqrt(error / (waiting + 1)))
    new = largest(priority, need, wanted) & ~is_member
    added = positions(new, size)
    later = pick(penalty.arranged(added.indices), jnp.maximum(places - unchanged, 0), p)
    return Choice(
        members=Members(jnp.where(places < unchanged, old.indices, later), unchanged + added.used),
        unchanged=unchanged,
        support=support,
        waiting=waiting,
        error=error,
        is_complete=staying + waiting <= wanted,
        fits=need <= size,
    )


def _priorities(model: QuadraticModel, excess: Array, stays: Array, typical: Array) -> Array:
    """Above 3 for columns that stay, above 1 for violators, and below by nearness to violating."""
    penalty, score = model.penalty, excess / jnp.sqrt(model.metric)
    near = excess / (jnp.sqrt(penalty.pool(model.grad**2)) - excess)
    priority = jnp.where(score > 0, 1.25 + score / (score + typical), 1 + near)
    priority = jnp.where(stays, 3.5, jnp.where(priority > 0, priority, 0))
    # Equal columns must not tie, and a block must.
    return (priority + penalty.pool(tree.scatter_like(score)) % 1 / 1024).astype(jnp.float32)


def largest(priority: Array, need: Array, size: Array) -> Array:
    """Marks from `need` to `size` of the top priorities.

    Bisection for the threshold is ten times as fast as `top_k` on CPU, and never splits a tie.
    """
    enough = jnp.maximum(need, size - (size >> 5))

    def halve(carry: Any) -> Any:
        low, high, _ = carry
        middle = (low + high) / 2
        (count,) = reductions.sums((priority > middle).astype(jnp.int32))
        return tree.where(count > size, (middle, high, carry[2]), (low, middle, count))

    start = jnp.float32(0), jnp.float32(4), jnp.int32(0)
    (_, threshold, _), _ = iterate(halve, start, lambda carry: carry[2] < enough, 23)
    return (priority > threshold) | (size == len(priority))


def positions(chosen: Array, size: int) -> Members:
    """What is `chosen`, in ascending order."""
    p, counts = len(chosen), jnp.cumsum(chosen, dtype=jnp.int32)
    slots, indices = jnp.where(chosen, counts - 1, size), jnp.full(size, p, jnp.int32)
    return Members(indices.at[slots].set(jnp.arange(p, dtype=jnp.int32), mode="drop"), counts[-1])
