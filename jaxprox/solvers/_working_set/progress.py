"""What the working set keeps from step to step, and what it concludes: a residual and a status."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.base import scalars, tree
from jaxprox.core.result import Status
from jaxprox.core.solver import nears_overflow, status_if
from jaxprox.linalg import reductions
from jaxprox.solvers._tail import Tail, follow_tail, start_tail


class Record(NamedTuple):
    """Real scalars. A state holds them as one vector, since XLA makes a kernel for each leaf."""

    value: Array  # f + g
    penalty: Array  # g
    rounding: Array  # in `value`
    curvature: Array  # the mean of `|ℓ″|`
    steepest: Array  # the largest such mean so far
    sample_terms: Array  # the size of the samples' terms in the gradient along a unit column
    damping: Array
    hard: Array  # 1 once the problem has proved ill-conditioned
    best: Array  # the least residual so far
    tail: Tail | None  # a quadratic has no tail to walk down

    def pack(self) -> Array:
        leaves = jax.tree.leaves(self)
        return scalars.pack(leaves, (self.value.dtype,) * len(leaves))


def unpack(vector: Array) -> Record:
    entries, count = jnp.unstack(vector), len(Record._fields) - 1
    tail = Tail(*entries[count:]) if entries[count:] else None
    return Record._make([*entries[:count], tail])


def first_record(value: Array, penalty: Array, quadratic: bool) -> Record:
    zero, tail = jnp.zeros_like(value), None if quadratic else start_tail(value)
    blank = Record._make([*[zero] * (len(Record._fields) - 1), tail])
    return blank._replace(value=value, penalty=penalty, damping=zero + 1, best=zero + jnp.inf)


def assess(
    old: Record,
    new: Record,
    gain: Array,
    x: Array,
    move: Array,
    grad: Array,
    excess: Array,
    norms: Array,
) -> tuple[Record, Array, Array]:
    """The record, the residual and the status after a step.

    Args:
        old: the record before it.
        new: the same with what the step found.
        gain: the decrease that it promised.
        x: where it led.
        move: the step itself.
        grad: of `f` at `x`.
        excess: how far `−grad` is outside `∂g(x)`.
        norms: of the columns.
    """
    x, move, grad, excess = norms * x, norms * move, grad / norms, jnp.maximum(excess, 0) / norms
    outside, within, size, moved, onward = reductions.sums(
        excess**2, grad**2, x**2, move**2, move * x
    )
    terms = within + new.curvature**2 * size + len(x) * new.sample_terms**2
    backward = jnp.sqrt(tree.ratio(outside, terms))
    # Among dependent columns the penalty alone decides, however small it is beside the data.
    beside = jnp.where(new.penalty != 0, jnp.sqrt(outside) * jnp.sqrt(size) / new.penalty, 0)
    residual = jnp.maximum(backward, jnp.minimum(beside**2, 1))

    status = status_if(
        (~jnp.isfinite(new.value) | jnp.isnan(within), Status.NON_FINITE),
        (nears_overflow(size, new.value), Status.DIVERGED),
    )
    progress = (new.value < old.value - old.rounding) | (residual < 0.9 * old.best)
    hard = jnp.where(~progress, 1, new.hard)
    new = new._replace(hard=hard, best=jnp.minimum(old.best, residual))
    if old.tail is None:
        return new, residual, status

    tail, faded = follow_tail(
        old.tail,
        gain=gain,
        value=new.value,
        distance=onward / moved,
        share=jnp.ones_like(gain),
        squared_step=moved * new.steepest,
    )
    # A penalty that grows will end the walk, however small it is yet.
    endless = new.penalty - old.penalty <= tree.eps(x) ** 0.5 * jnp.abs(old.penalty)
    residual = jnp.maximum(residual, jnp.where(tail.fading > 1, 1 / (1 + tail.distance), 0))
    return (
        new._replace(tail=tail),
        residual,
        jnp.where(faded & endless, int(Status.DIVERGED), status),
    )
