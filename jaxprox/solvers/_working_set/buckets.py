"""Working sets with static shapes: a few sizes are compiled, and each step runs one of them."""

import functools
import math
from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprox._jax.batching import across_batch, sequential_map
from jaxprox.base import tree
from jaxprox.linalg import reductions
from jaxprox.linalg.design import is_small
from jaxprox.linalg.linear_maps import Dense, Matrix, dot
from jaxprox.solvers._working_set.blocks import EntryBlocks
from jaxprox.solvers._working_set.columns import largest, priorities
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
    """The model of one step, on all columns. Its Hessian is `Aᵀ·diag(curvature)·A`."""

    A: Matrix
    curvature: Array
    model: QuadraticModel
    lipschitz: Array
    step_size: Array
    accuracy: Array  # the share of the error that may remain, if no column is missing
    hard: Array  # FISTA alone has been too slow


class Outcome(NamedTuple):
    x: Array
    image: Array
    lipschitz: Array
    step_size: Array  # the shortest that any entry took
    solved: Array


def bucket_sizes(A: Matrix) -> list[Bucket]:
    """The working sets for `A`, ascending to all its columns."""
    n, p = A.shape
    # The columns and three square matrices must fit beside the data.
    fitting = (math.sqrt(n * n + 15 * max(A.stored, _SMALL)) - n) / 6
    # A lasso has at most `n` non-zeros.
    most = int(min(p, max(1.4 * n, 384), _LARGEST_GRAM, max(fitting, 16)))
    if n * p > max(2 * A.stored + n, _TINY):  # sparse data is never dense as a whole
        most = min(most, max(p // 2, 1))
    # Above `top` a dozen sparse products cost less, and below `bottom` a pass costs more.
    top = int(min(most, math.sqrt(4e3 * A.stored / n)))
    bottom = max(64, math.sqrt(2 * A.stored / n))
    count = (
        min(_GRAM_BUCKETS - is_small(A), 1 + round(math.log2(max(top / bottom, 1))))
        if top > 32
        else 0
    )
    sizes = [top, *(16 * round(s / 16) for s in np.geomspace(top or 1, bottom, count)[1:])][:count]
    buckets = [*(Bucket(size, "gram") for size in sizes[::-1]), Bucket(most, "newton")]
    if _SMALL < n * p <= A.stored + n and p // 6 >= 2 * most:
        buckets.append(Bucket(p // 6, "products"))
    return buckets if (top if count else most) == p else [*buckets, Bucket(p, "products")]


def solve(subproblem: Subproblem, *, exact: bool, convex: bool) -> Outcome:
    """Choose columns and solve the model on them. `exact` says that its metric is `diag(H)`."""
    return sequential_map(functools.partial(_solve, exact=exact, convex=convex))(subproblem)


def _solve(subproblem: Subproblem, exact: bool, convex: bool) -> Outcome:
    A, x, buckets = subproblem.A, subproblem.model.x, bucket_sizes(subproblem.A)
    index, need, size, goal, priority = _choose(buckets, subproblem)
    metrics = start(subproblem.lipschitz, goal)
    parts = [bucket for bucket in buckets if bucket != (len(x), "products")]

    def on_part() -> tuple[Array, ...]:
        # What the buckets have in common stays outside them, where it is compiled once.
        capacity = parts[-1].size
        if is_small(A) and isinstance(subproblem.model.penalty, EntryBlocks):  # compiles nothing
            indices = lax.top_k(priority, capacity)[1]
        else:
            indices = largest(priority, need, size, capacity)
        model = subproblem.model.take(indices)
        branches = [functools.partial(_solve_on, bucket, exact, convex) for bucket in parts]
        z, *rest = lax.switch(index, branches, A, subproblem.curvature, model, indices, metrics)
        return x.at[indices].set(z, mode="drop", wrap_negative_indices=False), *rest

    def on_all() -> tuple[Array, ...]:
        return _solve_on(
            buckets[-1], exact, convex, A, subproblem.curvature, subproblem.model, None, metrics
        )

    z, image, metrics, peak = (
        on_part() if parts == buckets else lax.cond(index < len(parts), on_part, on_all)
    )
    peak = jnp.max(subproblem.model.metric) if peak is None else peak
    image = A(z) if image is None else image
    return Outcome(z, image, metrics[0], 1 / (metrics[0] * peak), metrics[1] <= metrics[-1])


def _choose(buckets: list[Bucket], subproblem: Subproblem) -> tuple[Array, ...]:
    """The bucket's number, the columns it needs and holds, the error to reach, and priorities."""
    x, grad, penalty, _, metric = subproblem.model
    sizes = [bucket.size for bucket in buckets]
    newton = [bucket.method for bucket in buckets].index("newton")
    held, members = penalty.pool(jnp.abs(x)) > 0, penalty.pool(jnp.ones_like(x))
    excess = penalty.excess(x, grad, subproblem.step_size)
    score = jnp.maximum(excess, 0) * lax.rsqrt(metric)
    support, waiting, error = reductions.sums(
        held.astype(jnp.int32), (~held & (score > 0)).astype(jnp.int32), score**2 / members
    )
    grown = lambda more: support + jnp.minimum(waiting, jnp.maximum(more, penalty.widest))
    need = grown(jnp.clip(waiting >> 3, support >> 1, support))
    # Leave the Gram matrices only when the largest is full.
    top = jnp.where(subproblem.hard, sizes[newton], sizes[max(newton - 1, 0)])
    need = jnp.minimum(need, jnp.where(grown(support >> 4) <= top, top, len(x)))
    fits = sum(((size < need).astype(jnp.int32) for size in sizes[:-1]), jnp.int32(0))
    easy = jnp.where(need > top, jnp.maximum(fits, newton + 1), fits)
    index = across_batch(jnp.max, jnp.where(subproblem.hard, jnp.maximum(fits, newton), easy))
    size = lax.select_n(jnp.minimum(index, len(sizes) - 1), *np.array(sizes, np.int32))
    goal = error * jnp.where(support + waiting <= size, subproblem.accuracy, 0.05) ** 2
    return (
        index,
        need,
        size,
        goal,
        priorities(subproblem.model, excess, held, jnp.sqrt(error / (waiting + 1))),
    )


def _solve_on(
    bucket: Bucket,
    exact: bool,
    convex: bool,
    A: Matrix,
    curvature: Array,
    model: QuadraticModel,
    indices: Any,
    metrics: Array,
) -> tuple[Any, ...]:
    """On the first entries of `model`: all of `z`, `Az`, the metrics, and the largest metric."""
    (size, method), (n, p), capacity = bucket, A.shape, len(model.x)
    whole = size == p and (method == "products" or (isinstance(A, Dense) and not is_small(A)))
    part: Any = A if whole else Dense(A.columns(indices[:size]))
    metric, point = model.metric, jnp.stack([model.x, model.grad])[:, :size]
    if method == "products":
        if not exact:
            model = model.rescaled(part.column_norms(jnp.abs(curvature)) ** 2 / metric[:size])
        product = lambda v: part.adjoint(curvature * part(v), v)
        point, metrics = accelerate(
            model, product, tree.eps(metric), point, metrics, 0, _MOST_PRODUCTS
        )
    else:
        # The gradient is exact, so a Gram matrix in float32 only shapes the step.
        dtype = jnp.float32 if method == "gram" else metric.dtype
        gram = _gram(part.array, curvature, metric[:size], dtype, convex, whole)
        model = model if exact else model.rescaled(jnp.diagonal(gram))
        if method == "newton":
            unit = jnp.sqrt(metric[:size])
            hessian = unit[:, None] * gram * unit[None]
            point, metrics = solve_by_newton(model.first(size), hessian, point, metrics)
        else:
            first = metrics

            def product(v: Array) -> Array:
                # The goal gives a unit that keeps a move in the range of float32.
                unit, move = (
                    jnp.sqrt(metric[:size]),
                    jnp.sqrt(jnp.where(first[-1] > 0, first[-1], 1)),
                )
                return move * unit * dot(gram, (unit / move * v).astype(dtype))

            steps = _free_steps(A, size), _MOST_STEPS
            point, metrics = accelerate(model, product, tree.eps(gram), point, metrics, *steps)
    z, image = jnp.pad(point[0], (0, capacity - size)), None
    if not is_small(A):
        if size == p or 6 * n * size <= A.stored:
            image = A(z) if size == p else part(point[0])
        else:
            image = A(
                jnp.zeros(p, z.dtype).at[indices].set(z, mode="drop", wrap_negative_indices=False)
            )
    return (
        z,
        image,
        metrics,
        None if exact or model.penalty.convex else jnp.max(model.metric[:size]),
    )


def _gram(
    columns: Array, curvature: Array, metric: Array, dtype: Any, convex: bool, whole: bool
) -> Array:
    """The Hessian on `columns`, in the metric."""
    # On CPU, a product of rows with rows is twice as fast as one of columns with columns.
    rows = columns.T * jnp.sqrt(jnp.abs(curvature))[None] * lax.rsqrt(metric)[:, None]
    rows = rows.astype(dtype)
    if not convex:
        return dot(rows * jnp.sign(curvature).astype(dtype)[None], rows.T)
    if not whole or len(rows) < 512:
        return dot(rows, rows.T)
    # Symmetry saves a quarter, unless the rows are gathered: XLA then copies them again.
    a, b = jnp.split(rows, [len(rows) // 32 * 16])
    corner = dot(a, b.T)
    return jnp.block([[dot(a, a.T), corner], [corner.T, dot(b, b.T)]])


def _free_steps(A: Matrix, size: int) -> int:
    """FISTA steps that cost little beside the rest of a step, by rough times in nanoseconds."""
    n, p = A.shape
    rest = n * size * (size / 100 + 1.5) + A.stored / 4 + 30 * p + 1e5
    return int(0.3 * rest / (3000 + size**2 / 16))
