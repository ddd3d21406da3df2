"""Working sets with static shapes: a few sizes are compiled, and each step runs one of them."""

import functools
import math
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprox._jax.batching import across_batch, sequential_map
from jaxprox.base import tree
from jaxprox.linalg import reductions
from jaxprox.linalg.linear_maps import Dense, Matrix, dot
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
    excess: Array
    lipschitz: Array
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
    count = min(_GRAM_BUCKETS, 1 + round(math.log2(max(top / bottom, 1)))) if top > 32 else 0
    sizes = [top, *(16 * round(s / 16) for s in np.geomspace(top or 1, bottom, count)[1:])][:count]
    buckets = [*(Bucket(size, "gram") for size in sizes[::-1]), Bucket(most, "newton")]
    if _SMALL < n * p <= A.stored + n and p // 6 >= 2 * most:
        buckets.append(Bucket(p // 6, "products"))
    return buckets if (top if count else most) == p else [*buckets, Bucket(p, "products")]


def solve(subproblem: Subproblem, exact: bool) -> Outcome:
    """Choose columns and solve the model on them. `exact` says that its metric is `diag(H)`."""
    return sequential_map(functools.partial(_solve, exact=exact))(subproblem)


def _solve(subproblem: Subproblem, exact: bool) -> Outcome:
    buckets, (x, grad, penalty, _, metric) = bucket_sizes(subproblem.A), subproblem.model
    sizes = np.array([bucket.size for bucket in buckets], np.int32)
    newton = [bucket.method for bucket in buckets].index("newton")
    held, members = penalty.pool(jnp.abs(x)) > 0, penalty.pool(jnp.ones_like(x))
    score = jnp.maximum(subproblem.excess, 0) / jnp.sqrt(metric)
    support, waiting, error = reductions.sums(
        held.astype(jnp.int32), (~held & (score > 0)).astype(jnp.int32), score**2 / members
    )
    block = jnp.max(members).astype(jnp.int32)
    grown = lambda more: support + jnp.minimum(waiting, jnp.maximum(more, block))
    need = grown(jnp.clip(waiting // 8, support // 2, support))
    # Leave the Gram matrices only when the largest is full.
    top = jnp.where(subproblem.hard, sizes[newton], sizes[max(newton - 1, 0)])
    need = jnp.minimum(need, jnp.where(grown(support // 16) <= top, top, len(x)))
    fits = sum(((size < need).astype(jnp.int32) for size in sizes[:-1]), jnp.int32(0))
    easy = jnp.where(need > top, jnp.maximum(fits, newton + 1), fits)
    index = across_batch(jnp.max, jnp.where(subproblem.hard, jnp.maximum(fits, newton), easy))
    size = jnp.asarray(sizes)[index]

    capacity = max((int(size) for size in sizes if size < len(x)), default=0)
    indices = largest(priorities(subproblem.model, subproblem.excess, held), size, capacity)
    goal = error * jnp.where(support + waiting <= size, subproblem.accuracy, 0.05) ** 2
    # What the bucket_sizes have in common stays outside them, where it is compiled once.
    take = lambda v: v.at[indices].get(mode="clip")
    chosen = QuadraticModel(
        take(x), take(grad), penalty.take(indices), indices < len(x), take(metric)
    )
    branches = [functools.partial(_solve_on, bucket, exact) for bucket in buckets]
    z, image, metrics, peak = lax.switch(
        index,
        branches,
        subproblem,
        chosen,
        indices,
        jnp.sqrt(subproblem.curvature),
        start(subproblem.lipschitz, goal),
    )
    lipschitz, solved = metrics[0], metrics[1] <= goal
    return Outcome(
        z, image, lipschitz, 1 / (lipschitz * (jnp.max(metric) if exact else peak)), solved
    )


def _solve_on(
    bucket: Bucket,
    exact: bool,
    subproblem: Subproblem,
    model: QuadraticModel,
    indices: Array,
    root: Array,
    metrics: Array,
) -> tuple[Any, ...]:
    A, (n, p), dtype = subproblem.A, subproblem.A.shape, model.x.dtype
    if bucket.size == p:
        model, indices = subproblem.model, jnp.arange(p)
    else:
        model, indices = jax.tree.map(lambda v: v[: bucket.size] if v.ndim else v, (model, indices))

    def measured(diagonal: Array) -> QuadraticModel:
        """The model with the true diagonal, which is given as a multiple of the metric."""
        mean = model.penalty.pool(diagonal) / model.penalty.pool(jnp.ones_like(diagonal))
        floor = tree.eps(mean) ** 0.5
        return model if exact else model._replace(metric=model.metric * jnp.maximum(mean, floor))

    point, unit = jnp.stack([model.x, model.grad]), jnp.sqrt(model.metric)
    if bucket.method == "products":
        A = A if bucket.size == p else Dense(A.columns(indices))
        model = measured((A.column_norms(subproblem.curvature).astype(dtype) / unit) ** 2)
        product = lambda v: A.adjoint(subproblem.curvature * A(v), v)
        point, metrics = accelerate(
            model, product, tree.eps(unit), point, metrics, 0, _MOST_PRODUCTS
        )
    else:
        # On CPU, a product of rows with rows is twice as fast as one of columns with columns.
        whole = A.array if bucket.size == p and isinstance(A, Dense) else None
        columns = (A.columns(indices) if whole is None else whole).T
        rows = columns * root[None] * lax.rsqrt(model.metric)[:, None]
        # The gradient is exact, so a Gram matrix in float32 only shapes the step.
        rows = rows.astype(jnp.float32 if bucket.method == "gram" else dtype)
        gram = dot(rows, rows.T) if whole is None or p < 512 else _gram_by_halves(rows)
        model = measured(jnp.diagonal(gram).astype(dtype))
        if bucket.method == "newton":
            point, metrics = solve_by_newton(
                model, unit[:, None] * gram * unit[None], point, metrics
            )
        else:
            unit_move = jnp.sqrt(
                jnp.where(metrics[-1] > 0, metrics[-1], 1)
            )  # keeps a move in range
            product = lambda v: (
                unit_move * unit * dot(gram, (unit / unit_move * v).astype(gram.dtype))
            )
            steps = _free_steps(A, bucket.size), _MOST_STEPS
            point, metrics = accelerate(model, product, tree.eps(gram), point, metrics, *steps)
    z = x = point[0]
    if bucket.size < p:
        x = subproblem.model.x.at[indices].set(z, mode="drop", wrap_negative_indices=False)
    few = bucket.method != "products" and 6 * n * bucket.size <= A.stored
    image = dot(z, columns) if few else subproblem.A(x)
    return x, image, metrics, None if exact else jnp.max(model.metric)


def _gram_by_halves(rows: Array) -> Array:
    """Symmetry saves a quarter, unless the rows are gathered: XLA then copies them again."""
    a, b = jnp.split(rows, [len(rows) // 32 * 16])
    corner = dot(a, b.T)
    return jnp.block([[dot(a, a.T), corner], [corner.T, dot(b, b.T)]])


def _free_steps(A: Matrix, size: int) -> int:
    """FISTA steps that cost little beside the rest of a step, by rough times in nanoseconds."""
    n, p = A.shape
    rest = n * size * (size / 100 + 1.5) + A.stored / 4 + 30 * p + 1e5
    return int(0.3 * rest / (3000 + size**2 / 16))
