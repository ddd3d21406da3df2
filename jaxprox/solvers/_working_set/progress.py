"""What the working set keeps from step to step, and what it concludes: a residual and a status."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.base import scalars, tree
from jaxprox.core.result import Status
from jaxprox.core.solver import runs_away, status_if
from jaxprox.linalg import reductions
from jaxprox.solvers._pace import Pace, keep_pace, start_pace

_PATIENCE = 4  # steps without progress that count as a stall
_RESOLUTION = float(jnp.finfo(jnp.float32).eps) ** 0.5  # of FISTA on a Gram matrix in float32


class Record(NamedTuple):
    """Real scalars. A state holds them as one vector, since XLA makes a kernel for each leaf."""

    value: Array  # f + g
    penalty: Array  # g
    rounding: Array  # in `value`
    curvature: Array  # the mean of `|ℓ″|`
    steepest: Array  # the largest such mean so far
    sample_terms: Array  # the size of the samples' terms in the gradient along a unit column
    lipschitz: Array
    damping: Array
    hard: Array  # 1 once the problem needs Newton steps
    best: Array  # the least residual so far
    idle: Array  # steps since the value or that residual fell
    pace: Pace | None  # a quadratic has no tail to walk down

    def pack(self) -> Array:
        leaves = jax.tree.leaves(self)
        return scalars.pack(leaves, (self.value.dtype,) * len(leaves))


def unpack(vector: Array) -> Record:
    entries, count = jnp.unstack(vector), len(Record._fields) - 1
    pace = Pace(*entries[count:]) if entries[count:] else None
    return Record._make([*entries[:count], pace])


def first_record(value: Array, penalty: Array, quadratic: bool) -> Record:
    zero, pace = jnp.zeros_like(value), None if quadratic else start_pace(value)
    blank = Record._make([*[zero] * (len(Record._fields) - 1), pace])
    return blank._replace(
        value=value, penalty=penalty, lipschitz=zero + 2, damping=zero + 1, best=zero + jnp.inf
    )


def judge(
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
    undecided = jnp.minimum(beside**2, 1)
    residual = jnp.maximum(backward, undecided)

    lower = new.value < old.value - old.rounding
    # After a stall that the test did not confirm, the count starts again.
    idle = jnp.where(
        lower | (residual < 0.9 * old.best), 0, jnp.where(old.idle < _PATIENCE, old.idle + 1, 1)
    )
    status = status_if(
        (~jnp.isfinite(new.value) | jnp.isnan(within), Status.NON_FINITE),
        (runs_away(size, new.value), Status.DIVERGED),
        (idle >= _PATIENCE, Status.STALLED),
    )
    hard = jnp.where((old.idle > 0) | (backward < _RESOLUTION * undecided), 1, new.hard)
    new = new._replace(hard=hard, best=jnp.minimum(old.best, residual), idle=idle)
    if old.pace is None:
        return new, residual, status

    # Down a tail the gradient fades with no minimum near.
    pace, ending = keep_pace(
        old.pace,
        gain=gain,
        confirmed=lower,
        value=new.value,
        distance=onward / moved,
        squared_step=moved * new.steepest,
        squared_norm=jnp.zeros_like(moved),
        patience=_PATIENCE,
    )
    # A penalty that grows will end the walk, however small it is yet.
    endless = new.penalty - old.penalty <= tree.eps(x) ** 0.5 * jnp.abs(old.penalty)
    residual = jnp.maximum(residual, jnp.where(pace.fading > 1, 1 / (1 + pace.distance), 0))
    status = jnp.where(endless & (ending == int(Status.DIVERGED)), ending, status)
    return new._replace(pace=pace), residual, status
