"""Working sets with static shapes: a few sizes are compiled, and each step runs one of them."""

import functools
import math
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprox._jax import control
from jaxprox._jax.batching import across_batch, sequential_map
from jaxprox.base import tree
from jaxprox.linalg.linear_maps import Dense, Matrix, dot
from jaxprox.solvers._working_set.blocks import EntryBlocks
from jaxprox.solvers._working_set.classes import ByClass
from jaxprox.solvers._working_set.columns import largest, priorities
from jaxprox.solvers._working_set.hessian import Hessian
from jaxprox.solvers._working_set.subproblem import (
    QuadraticModel,
    accelerate,
    solve_by_newton,
    start,
)

_GRAM_BUCKETS = 4  # each adds to the time of compiling
_LARGEST_GRAM = 2048
_MOST_STEPS = 2000  # on a Gram matrix, after which Newton steps take over
_MOST_PRODUCTS = 200  # without one, before the model and the columns are renewed
_SMALL = 2**22  # so many numbers may be held however small the data is
_TINY = 2**14


class Bucket(NamedTuple):
    """A size of working set, and how to solve on it."""

    size: int
    method: Literal["gram", "newton", "products"]


class Subproblem(NamedTuple):
    """The model of one step, on all columns."""

    hessian: Hessian
    model: QuadraticModel
    lipschitz: Array
    step_size: Array
    accuracy: Array  # the fraction of the error that may remain, if no column is missing
    hard: Array  # FISTA alone has been too slow


class Outcome(NamedTuple):
    x: Array
    image: Array
    lipschitz: Array
    step_size: Array  # the shortest that any entry took
    solved: Array


class _Choice(NamedTuple):
    bucket: Array  # its number
    need: Array  # the columns that must be in it
    size: Array  # and that it holds
    priority: Array  # of each column
    goal: Array  # the error to reach
    peak: Array  # of the metric


class _Columns(NamedTuple):
    hessian: Hessian
    indices: Any
    root: Array  # of the size of its curvature
    units: Any  # for each index: the factors of a column, of a move, and of their product


def bucket_sizes(A: Matrix, lasso: bool = False) -> list[Bucket]:
    """The working sets for `A`, ascending to all its columns.

    A `lasso` needs at most `n` of them, and any other penalty may need more.
    """
    n, p = A.shape
    # The columns and three square matrices must fit beside the data.
    fitting = (math.sqrt(n * n + 15 * max(A.stored, _SMALL)) - n) / 6
    useful = max(1.4 * n, 128 if lasso and A.is_small and p > 384 else 384)
    most = int(min(p, useful, _LARGEST_GRAM, max(fitting, 16)))
    if n * p > max(2 * A.stored + n, _TINY):  # sparse data is never dense as a whole
        most = min(most, max(p // 2, 1))
    # Above `top` a dozen sparse products cost less, and below `bottom` a pass costs more.
    top = int(min(most, math.sqrt(4e3 * A.stored / n)))
    bottom = max(64, math.sqrt(2 * A.stored / n))
    ratio = 2.5 if A.is_small else 2  # of one size to the last
    count = min(_GRAM_BUCKETS, 1 + round(math.log(max(top / bottom, 1), ratio))) if top > 32 else 0
    sizes = [top, *(16 * round(s / 16) for s in np.geomspace(top or 1, bottom, count)[1:])][:count]
    buckets = [*(Bucket(size, "gram") for size in sizes[::-1]), Bucket(most, "newton")]
    if _SMALL < n * p <= A.stored + n and p // 6 >= 2 * most and not isinstance(A, ByClass):
        buckets.append(Bucket(p // 6, "products"))
    return buckets if (top if count else most) == p else [*buckets, Bucket(p, "products")]


def solve(subproblem: Subproblem, *, exact: bool) -> Outcome:
    """Choose columns and solve the model on them. `exact` says that its metric is `diag(H)`."""
    return sequential_map(functools.partial(_solve, exact=exact))(subproblem)


def _solve(subproblem: Subproblem, exact: bool) -> Outcome:
    hessian, A, model = subproblem.hessian, subproblem.hessian.A, subproblem.model
    buckets = bucket_sizes(A, model.penalty.is_l1)
    choice, p = _choose(buckets, subproblem), len(model.x)
    metrics, root = start(subproblem.lipschitz, choice.goal), jnp.sqrt(jnp.abs(hessian.curvature))
    parts = [bucket for bucket in buckets if bucket != (p, "products")]

    def on_part() -> tuple[Any, ...]:
        # What the buckets have in common stays outside them, where it is compiled once.
        # `top_k` compiles nothing. It is slow on many columns, and gathers a sharded batch.
        if A.is_small and isinstance(model.penalty, EntryBlocks) and jax.device_count() == 1:
            indices = lax.top_k(choice.priority, parts[-1].size)[1]
            chosen = model.take(indices).replace(movable=np.True_)
        else:
            indices = largest(choice.priority, choice.need, choice.size, parts[-1].size)
            chosen = model.take(indices)
        # The goal gives a unit that keeps a move in the range of float32.
        unit, move = jnp.sqrt(chosen.metric), jnp.sqrt(jnp.where(choice.goal > 0, choice.goal, 1))
        columns = _Columns(hessian, indices, root, jnp.stack([1 / unit, unit / move, unit * move]))
        branches = [functools.partial(_solve_on, bucket, exact) for bucket in parts]
        z, *rest = control.switch(choice.bucket, branches, columns, chosen, metrics)
        return _spread(z, indices, p), *rest

    def on_all() -> tuple[Any, ...]:
        columns = _Columns(hessian, None, root, None)
        return _solve_on(buckets[-1], exact, columns, model, metrics)

    found = (
        on_part() if parts == buckets else control.cond(choice.bucket < len(parts), on_part, on_all)
    )
    z, image, metrics, peak = found
    step_size = 1 / (metrics[0] * (choice.peak if peak is None else peak))
    return Outcome(
        z, A(z) if image is None else image, metrics[0], step_size, metrics[1] <= metrics[-1]
    )


def _choose(buckets: list[Bucket], subproblem: Subproblem) -> _Choice:
    model = subproblem.model
    x, penalty, metric = model.x, model.penalty, model.metric
    sizes = [bucket.size for bucket in buckets]
    newton = [bucket.method for bucket in buckets].index("newton")
    held, members = penalty.pool(jnp.abs(x)) > 0, penalty.pool(jnp.ones_like(x))
    excess = penalty.excess(x, model.grad, subproblem.step_size)
    score = jnp.maximum(excess, 0) * lax.rsqrt(metric)
    terms = (
        held.astype(jnp.int32),
        (~held & (score > 0)).astype(jnp.int32),
        score**2 / members,
        metric,
    )
    support, waiting, error, peak = lax.reduce(
        terms,
        tuple(np.zeros((), v.dtype) for v in terms),
        lambda a, b: (*map(lax.add, a[:3], b[:3]), lax.max(a[3], b[3])),
        (0,),
    )
    grown = lambda more: support + jnp.minimum(waiting, jnp.maximum(more, penalty.widest))
    need = grown(jnp.clip(waiting >> 3, support >> 1, support))
    # Leave the Gram matrices only when the largest is full.
    top = jnp.where(subproblem.hard, sizes[newton], sizes[max(newton - 1, 0)])
    need = jnp.minimum(need, jnp.where(grown(support >> 4) <= top, top, len(x)))
    fits = sum(((size < need).astype(jnp.int32) for size in sizes[:-1]), jnp.int32(0))
    least = jnp.where(subproblem.hard, newton, jnp.where(need > top, newton + 1, 0))
    bucket = across_batch(jnp.max, jnp.clip(fits, least, len(sizes) - 1))
    size = lax.select_n(bucket, *np.array(sizes, np.int32))
    goal = error * jnp.where(support + waiting <= size, subproblem.accuracy, 0.05) ** 2
    priority = priorities(model, excess, held, jnp.sqrt(error / (waiting + 1)))
    return _Choice(bucket, need, size, priority, goal, peak)


def _solve_on(
    bucket: Bucket,
    exact: bool,
    columns: _Columns,
    model: QuadraticModel,
    metrics: Array,
) -> tuple[Any, ...]:
    """On the first entries of `model`: all of `z`, `Az`, the metrics, and the largest metric."""
    (size, method), (hessian, indices, root, units), A = bucket, columns, columns.hessian.A
    (n, p), capacity, metric, kept = A.shape, len(model.x), model.metric, A.gram
    at_hand = method == "products" or kept is not None or (isinstance(A, Dense) and not A.is_small)
    whole = size == p and at_hand
    part = hessian if whole else hessian.on(indices[:size])
    point = jnp.stack([model.x[:size], model.grad[:size]])
    if method == "products":
        if not exact:
            squares = part.A.column_norms(jnp.abs(hessian.curvature)) ** 2
            model = model.rescaled(squares / metric[:size])
        point, metrics = accelerate(
            model, part.product, tree.eps(metric), point, metrics, 0, _MOST_PRODUCTS
        )
    else:
        # The gradient is exact, so a Gram matrix in float32 only shapes the step.
        dtype = jnp.float32 if method == "gram" else metric.dtype
        if kept is not None:
            take = functools.partial(jnp.take, indices=indices[:size], mode="fill", fill_value=0)
            block = kept if whole else take(take(kept, axis=0), axis=1)
            gram = (block * units[0, :size, None] * units[0, None, :size]).astype(dtype)
        else:
            gram = part.gram(root, units[0, :size], dtype, convex=model.convex, whole=whole)
        model = model if exact else model.rescaled(jnp.diagonal(gram))
        if method == "newton":
            matrix = gram / (units[0, :size, None] * units[0, None, :size])
            point, metrics = solve_by_newton(model.first(size), matrix, point, metrics)
        else:
            product = lambda v: (
                units[2, :size] * dot(gram, (units[1, :size] * v).astype(gram.dtype))
            )
            steps = _free_steps(A, size), _MOST_STEPS
            point, metrics = accelerate(model, product, tree.eps(gram), point, metrics, *steps)
    z, image = jnp.pad(point[0], (0, capacity - size)), None
    if not A.is_small:
        few = whole or (kept is None and 6 * n * size <= A.stored)
        image = part.A(point[0]) if few else A(_spread(z, indices, p))
    # Only a penalty that is not convex depends on the steps that were really taken.
    peak = None if exact or model.penalty.convex else jnp.max(model.metric[:size])
    return z, image, metrics, peak


def _spread(z: Array, indices: Array, length: int) -> Array:
    return jnp.zeros(length, z.dtype).at[indices].set(z, mode="drop", wrap_negative_indices=False)


def _free_steps(A: Matrix, size: int) -> int:
    """FISTA steps that cost little beside the rest of a step, by rough times in nanoseconds."""
    n, p = A.shape
    forming = n * size * (size / 100 + 1.5) if A.gram is None else 2 * size**2
    rest = forming + A.stored / 4 + 30 * p + 1e5
    return int(0.3 * rest / (3000 + size**2 / 16))
