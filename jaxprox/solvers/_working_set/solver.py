"""The outer iteration: a model at `x`, its minimiser on a few columns, and a line search."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprox._jax.batching import across_batch
from jaxprox.base import tree
from jaxprox.base.loop import iterate
from jaxprox.base.tree import Tree
from jaxprox.core.expansion import Expansion
from jaxprox.core.problem import Problem
from jaxprox.core.result import Status
from jaxprox.core.solver import Certificate, Scales, Solver, runs_away, status_if
from jaxprox.linalg import reductions
from jaxprox.linalg.design import is_small
from jaxprox.losses._regression import Huber, LeastSquares
from jaxprox.solvers._pace import Pace, keep_pace, start_pace
from jaxprox.solvers._working_set import buckets
from jaxprox.solvers._working_set.blocks import as_blocks
from jaxprox.solvers._working_set.columns import hessian_among
from jaxprox.solvers._working_set.scope import CONVEX_LOSSES, obstacle
from jaxprox.solvers._working_set.subproblem import QuadraticModel

_HALVINGS = 12
_PATIENCE = 4  # steps without progress that count as a stall
_RESOLUTION = float(jnp.finfo(jnp.float32).eps) ** 0.5  # of FISTA on a Gram matrix in float32


class Rows(NamedTuple):
    """What follows from `x` and `Ax` with no pass over the data."""

    image: Array  # Ax
    value: Array  # f + g
    slope: Array  # `ℓ′` for each row
    curvature: Array  # `ℓ″` likewise
    mean_curvature: Array
    sample_terms: Array  # the size of the samples' terms in the gradient along a unit column
    rounding: Array  # in `value`


class WorkingSetState(NamedTuple):
    x: Array
    rows: Rows
    grad: Array
    norms: Array  # of the weighted columns
    lipschitz: Array
    damping: Array
    hard: Array  # the problem needs Newton steps
    best: Array  # the least residual so far
    idle: Array  # steps since the value or that residual fell
    steepest: Array  # the largest mean curvature so far
    pace: Pace | None  # a quadratic has no tail to walk down
    step_size: Array
    residual: Array
    status: Array


class WorkingSet(Solver):
    _margin = 1000  # a step gains about as much, and costs less than the products of a long test

    def _check(self, problem: Problem, x: Tree) -> None:
        super()._check(problem, x)
        if found := obstacle(problem, x):
            self._refuse(*found, "fista")

    def _init(self, problem: Problem, x0: Array) -> WorkingSetState:
        A, one = problem.fun.A, np.ones((), x0.dtype)
        # The shortest step meets every constraint, infinite weights too, and changes nothing else.
        x = problem._prox(x0, jnp.asarray(one * jnp.finfo(x0.dtype).tiny))
        if is_small(A):
            image = A(x)
        else:
            zeros = jnp.zeros(A.shape[0], jnp.result_type(A.dtype, x))
            image = lax.cond(across_batch(jnp.any, jnp.any(x != 0)), lambda: A(x), lambda: zeros)
        rows, norms = _rows(problem, image, _total(problem, x, image)), _norms(problem, x)
        step: Any = one
        if not problem.prox._convex:
            step = 0.25 / (jnp.max(norms) ** 2 * jnp.mean(_damped(problem.fun, rows, one)))
            step = jnp.where(step < jnp.inf, step, 1).astype(x.dtype)
        pace = None if problem.fun._quadratic else start_pace(one)
        unknown, grad = one * np.inf, A.adjoint(rows.slope, x)
        history = one, np.False_, unknown, np.int32(0), rows.mean_curvature, pace
        status = status_if((~jnp.isfinite(rows.value), Status.NON_FINITE))
        state = WorkingSetState(x, rows, grad, norms, 2 * one, *history, step, unknown, status)
        return jax.tree.map(jnp.asarray, state)

    def step(self, problem: Problem, state: WorkingSetState) -> WorkingSetState:
        if problem._unrolled:
            raise ValueError(
                'solvers.working_set cannot take diff="unroll": its steps hold loops of their own. '
                'Use diff="implicit", or solvers.fista().'
            )
        loss, x = problem.fun, state.x
        curvature, mean = state.rows.curvature, state.rows.mean_curvature
        if not loss._quadratic:
            curvature = _damped(loss, state.rows, state.damping)
            mean = jnp.mean(jnp.abs(curvature))
        metric = state.norms**2 * jnp.where(mean > 0, mean, 1)
        model = QuadraticModel(x, state.grad, as_blocks(problem.prox, x), np.True_, metric)
        # An exact model is worth solving well at once; another, only as well as it fits.
        accuracy = jnp.clip(state.residual, 3e-3, 0.01 if loss._quadratic else 0.05)
        subproblem = buckets.Subproblem(
            loss.A, curvature, model, state.lipschitz, state.step_size, accuracy, state.hard
        )
        convex = isinstance(loss, CONVEX_LOSSES)
        found = buckets.solve(subproblem, exact=isinstance(loss, LeastSquares), convex=convex)
        moved = _moved(problem, state, found, curvature)
        moved = moved._replace(grad=loss.A.adjoint(moved.rows.slope, x))
        return _judged(problem, state, moved, curvature)

    def _expansion(self, problem: Problem, state: WorkingSetState) -> tuple[Expansion, Scales]:
        # Probing `f` would take several passes over the data, which is most of a short solve.
        x, norms, rows, blocks = state.x, state.norms, state.rows, as_blocks(problem.prox, state.x)
        free = (blocks.pool(jnp.abs(x)) > 0) | (blocks.excess(x, state.grad, state.step_size) >= 0)
        product = hessian_among(problem.fun.A, rows.curvature, free)
        f = Expansion(x, rows.value - problem._g(x), state.grad, lambda _, v: product(v), True)
        coupling = norms * rows.mean_curvature * reductions.norms(norms * x)[0]
        noise = tree.eps(x) * norms * rows.sample_terms
        return f, Scales(norms**2 * rows.mean_curvature, coupling, noise)

    def _test_products(self, state: WorkingSetState, earned: Array) -> Array:
        # FISTA has taken far more products than that, unless the problem was too flat for it. Then
        # the test may take as long as a Gram matrix does to form.
        return jnp.where(state.hard, earned + 4 * jnp.sum(state.x != 0, dtype=jnp.int32), 0)

    def _learns(self, state: WorkingSetState) -> bool:
        return True

    def _learn(self, state: WorkingSetState, certificate: Certificate) -> WorkingSetState:
        # Along a flat valley only the test can see that the steps still gain.
        return state._replace(idle=jnp.where(state.idle >= _PATIENCE, 0, state.idle))


def _norms(problem: Problem, x: Array) -> Array:
    """Of the columns, with weights of mean 1: positive, and the same throughout a block."""
    loss, pool = problem.fun, as_blocks(problem.prox, x).pool
    if (spreads := getattr(loss.A, "spreads", None)) is not None:
        squares = loss.A.shape[0] * jnp.where(spreads > 0, spreads, 1) ** 2
    else:
        varied = getattr(loss.weights, "ndim", 0) > 0
        weights = tree.ratio(loss.weights, jnp.mean(loss.weights)) if varied else None
        squares = loss.A.column_norms(weights) ** 2
    squares = pool(squares.astype(x.dtype)) / pool(jnp.ones_like(x))
    if spreads is None:
        least = jnp.min(jnp.where(squares > 0, squares, jnp.inf))
        squares = jnp.where(squares > 0, squares, jnp.where(least < jnp.inf, least, 1))
    return jnp.sqrt(squares)


def _total(problem: Problem, x: Array, image: Array) -> Array:
    return problem.fun._outer(image).astype(x.dtype) + problem._g(x)


def _rows(problem: Problem, image: Array, value: Array) -> Rows:
    slope, curvature = jax.jvp(problem.fun._slope, (image,), (jnp.ones_like(image),))
    # A recognised function may be infinitely curved in a row.
    curvature = jnp.where(jnp.isfinite(curvature), curvature, 0).astype(value.dtype)
    terms = jnp.abs(curvature), slope**2, jnp.abs(slope * image)
    total, squares, spread = reductions.sums(*(v.astype(value.dtype) for v in terms))
    sample_terms = 0.3 * jnp.sqrt(squares / len(image))
    rounding = 32 * tree.eps(value) * (jnp.abs(value) + spread)
    return Rows(image, value, slope, curvature, total / len(image), sample_terms, rounding)


def _damped(loss: Any, rows: Rows, damping: Array) -> Array:
    """`ℓ″` for each row, raised where it is so flat or concave that a step would run far off."""
    if isinstance(loss, Huber):
        span = jnp.maximum(
            jnp.abs(rows.image - loss.target), tree.cast_leaf(loss.delta, rows.image)
        )
    else:
        span = 2 + jnp.abs(rows.image)
    exact = rows.curvature
    safe = jnp.maximum(jnp.abs(exact), jnp.abs(rows.slope) / span).astype(exact.dtype)
    return jnp.maximum(exact, damping * safe + jnp.minimum(exact, 0) * jnp.maximum(1 - damping, 0))


def _moved(
    problem: Problem, state: WorkingSetState, found: buckets.Outcome, curvature: Array
) -> WorkingSetState:
    """`state` part of the way to `found`, with the old gradient and verdict."""
    old, quadratic = state.rows, problem.fun._quadratic
    gain = 0 if quadratic else 0.01 * jnp.sum(jnp.abs(curvature) * (found.image - old.image) ** 2)

    def at(fraction: Array) -> tuple[Array, Array]:
        between = lambda a, b: jnp.where(fraction == 0, a, b + (1 - fraction) * (a - b))
        return between(state.x, found.x), between(old.image, found.image)

    fails = lambda carry: ~(carry[1] <= old.value + old.rounding - carry[0] * gain)
    if quadratic:
        end = jnp.ones_like(old.value), _total(problem, found.x, found.image)
    else:
        halve = lambda carry: (carry[0] / 2, _total(problem, *at(carry[0] / 2)))
        start = jnp.full_like(old.value, 2), jnp.full_like(old.value, jnp.nan)
        end, _ = iterate(halve, start, fails, _HALVINGS)
    fraction, value = tree.where(fails(end), (jnp.zeros_like(old.value), old.value), end)
    x, image = at(fraction)
    damping = jnp.clip(state.damping * jnp.where(fraction == 1, 0.1, 10), tree.eps(x), 1e12)
    return state._replace(
        x=x,
        rows=_rows(problem, image, value),
        lipschitz=found.lipschitz,
        damping=jnp.where(fraction == 0, jnp.maximum(damping, 1), damping),
        hard=state.hard | ~found.solved | (state.idle > 0),
        step_size=found.step_size / 2,
    )


def _judged(
    problem: Problem, old: WorkingSetState, new: WorkingSetState, curvature: Array
) -> WorkingSetState:
    """`new`, whose `x`, `rows` and `grad` are up to date, with its residual and status."""
    x, rows, norms = new.x, new.rows, new.norms
    excess = as_blocks(problem.prox, x).excess(x, new.grad, new.step_size)
    outside, within, size = reductions.sums(
        (jnp.maximum(excess, 0) / norms) ** 2, (new.grad / norms) ** 2, (norms * x) ** 2
    )
    terms = within + rows.mean_curvature**2 * size + len(x) * rows.sample_terms**2
    backward = jnp.sqrt(tree.ratio(outside, terms))
    # Among dependent columns the penalty alone decides, however small it is beside the data.
    penalty = jnp.abs(problem._g(x))
    beside_penalty = jnp.where(penalty > 0, jnp.sqrt(outside) * jnp.sqrt(size) / penalty, 0)
    undecided = jnp.minimum(beside_penalty, 1) ** 2
    residual = jnp.maximum(backward, undecided)

    progress = (residual < 0.9 * old.best) | (rows.value < old.rows.value - old.rows.rounding)
    idle = jnp.where(progress, 0, old.idle + 1).astype(jnp.int32)
    status = status_if(
        (~jnp.isfinite(rows.value) | jnp.isnan(within), Status.NON_FINITE),
        (runs_away(size, rows.value), Status.DIVERGED),
        (idle >= _PATIENCE, Status.STALLED),
    )
    new = new._replace(
        hard=new.hard | (backward < _RESOLUTION * undecided),
        steepest=jnp.maximum(old.steepest, rows.mean_curvature),
        best=jnp.minimum(old.best, residual),
        idle=idle,
        residual=residual,
        status=status,
    )
    return new if old.pace is None else _paced(problem, old.pace, old, new, curvature)


def _paced(
    problem: Problem, pace: Pace, old: WorkingSetState, new: WorkingSetState, curvature: Array
) -> WorkingSetState:
    """`new`, unless the steps walk down a tail: its gradient fades with no minimum near."""
    d, metric = new.x - old.x, new.norms**2
    moved, onward = reductions.sums(metric * d * d, metric * d * new.x)
    pace, status = keep_pace(
        pace,
        gain=jnp.sum(jnp.abs(curvature) * (new.rows.image - old.rows.image) ** 2).astype(d.dtype)
        / 2,
        confirmed=new.rows.value < old.rows.value - old.rows.rounding,
        value=new.rows.value,
        distance=onward / moved,
        squared_step=moved * new.steepest,
        squared_norm=jnp.zeros_like(moved),
        patience=_PATIENCE,
    )
    # A penalty that grows will end the walk, however small it is yet.
    before, after = problem._g(old.x), problem._g(new.x)
    endless = after - before <= tree.eps(d) ** 0.5 * jnp.abs(before)
    return new._replace(
        pace=pace,
        residual=jnp.maximum(new.residual, jnp.where(pace.fading > 1, 1 / (1 + pace.distance), 0)),
        status=jnp.where(endless & (status == int(Status.DIVERGED)), status, new.status),
    )


def working_set() -> Solver:
    """Proximal Newton steps on the few columns that matter: for sparse regression.

    Each step takes the support and the columns that most violate optimality, and minimises the
    penalty plus a quadratic model of the loss over them. It passes over the data once or twice. If
    the support outgrows every working set, the steps go on with all columns.

    `fun` is `losses.least_squares`, `logistic`, `poisson` or `huber` on a dense or sparse matrix,
    and `x` is a real vector. `prox` is separable, such as `l1`, `elastic_net`, `mcp`, `scad` or a
    box, or it is `group_lasso` with `groups`. Derivatives are implicit only.

    Examples:
        >>> f = losses.least_squares([[1.0, 1.0], [0.0, 1.0]], [3.0, -1.0])
        >>> print(minimize(f, [0, 0], prox=prox.l1(1.0), solver=solvers.working_set()).x.round(6))
        [2. 0.]
    """
    return WorkingSet()
