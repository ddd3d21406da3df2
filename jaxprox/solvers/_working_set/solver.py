"""The outer iteration: a model at `x`, its minimiser on a few columns, and a line search."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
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
from jaxprox.losses._regression import Huber, LeastSquares
from jaxprox.solvers._pace import Pace, keep_pace, start_pace
from jaxprox.solvers._working_set import buckets
from jaxprox.solvers._working_set.blocks import as_blocks
from jaxprox.solvers._working_set.scope import obstacle
from jaxprox.solvers._working_set.subproblem import QuadraticModel

_HALVINGS = 12
_PATIENCE = 4  # steps without progress that count as a stall
_RESOLUTION = float(jnp.finfo(jnp.float32).eps) ** 0.5  # of FISTA on a Gram matrix in float32


class WorkingSetState(NamedTuple):
    x: Array
    image: Array  # Ax
    norms: Array  # of the weighted columns
    lipschitz: Array
    damping: Array
    hard: Array  # the problem needs Newton steps
    step_size: Array
    value: Array  # f + g
    pace: Pace | None  # a quadratic has no tail to walk down
    grad: Any = None
    excess: Any = None  # how far `−grad` is outside `∂g(x)`
    curvature: Any = None  # the mean of `ℓ″`
    steepest: Any = 0.0  # the largest such mean so far
    sample_terms: Any = None  # the size of the samples' terms in the gradient along a unit column
    rounding: Any = 0.0  # in `value`
    best: Any = jnp.inf  # the least residual so far
    idle: Any = 0  # steps since the value or that residual fell
    residual: Any = None
    status: Any = None


class WorkingSet(Solver):
    _margin = 1000  # a step gains about as much, and costs less than the products of a long test

    def _check(self, problem: Problem, x: Tree) -> None:
        super()._check(problem, x)
        if found := obstacle(problem, x):
            self._refuse(*found, "fista")

    def _init(self, problem: Problem, x0: Array) -> WorkingSetState:
        loss, one = problem.fun, jnp.ones((), x0.dtype)
        # The shortest step meets every constraint, infinite weights too, and changes nothing else.
        x = problem._prox(x0, one * jnp.finfo(x0.dtype).tiny)
        varied = getattr(loss.weights, "ndim", 0) > 0
        weights = tree.ratio(loss.weights, jnp.mean(loss.weights)) if varied else None
        pool = as_blocks(problem.prox, x).pool
        squares = pool(loss.A.column_norms(weights).astype(x.dtype) ** 2) / pool(jnp.ones_like(x))
        least = jnp.min(jnp.where(squares > 0, squares, jnp.inf))
        norms = jnp.sqrt(jnp.where(squares > 0, squares, jnp.where(least < jnp.inf, least, 1)))
        zeros = jnp.zeros(loss.target.shape, jnp.result_type(loss.A.dtype, x))
        image = lax.cond(across_batch(jnp.any, jnp.any(x != 0)), lambda: loss.A(x), lambda: zeros)
        step = one
        if not problem.prox._convex:
            step = 0.25 / (jnp.max(norms) ** 2 * jnp.mean(_curvature(loss, image, one)))
            step = jnp.where(step < jnp.inf, step, 1).astype(x.dtype)
        pace = None if loss._quadratic else start_pace(one)
        blank = WorkingSetState(
            x, image, norms, 2 * one, one, jnp.array(False), step, jnp.inf * one, pace
        )
        return _measured(problem, blank, _total(problem, x, image))

    def step(self, problem: Problem, state: WorkingSetState) -> WorkingSetState:
        if problem._unrolled:
            raise ValueError(
                'solvers.working_set cannot take diff="unroll": its steps hold loops of their own. '
                'Use diff="implicit", or solvers.fista().'
            )
        loss, x = problem.fun, state.x
        curvature = _curvature(loss, state.image, state.damping).astype(x.dtype)
        mean = jnp.mean(curvature)
        metric = state.norms**2 * jnp.where(mean > 0, mean, 1)
        model = QuadraticModel(
            x, state.grad, as_blocks(problem.prox, x), jnp.ones(x.shape, bool), metric
        )
        # An exact model is worth solving well at once; another, only as well as it fits.
        accuracy = jnp.clip(state.residual, 3e-3, 0.01 if loss._quadratic else 0.05)
        subproblem = buckets.Subproblem(
            loss.A, curvature, model, state.excess, state.lipschitz, accuracy, state.hard
        )
        found = buckets.solve(subproblem, exact=isinstance(loss, LeastSquares))
        x, image, value, fraction = _search(problem, state, found.x, found.image, curvature)
        damping = jnp.clip(state.damping * jnp.where(fraction == 1, 0.1, 10), tree.eps(x), 1e12)
        moved = state._replace(
            x=x,
            image=image,
            lipschitz=found.lipschitz,
            damping=jnp.where(fraction == 0, jnp.maximum(damping, 1), damping),
            hard=state.hard | ~found.solved | (state.idle > 0),
            step_size=found.step_size / 2,
        )
        new = _measured(problem, moved, value)
        return new if state.pace is None else _paced(problem, state.pace, state, new, curvature)

    def _expansion(self, problem: Problem, state: WorkingSetState) -> tuple[Expansion, Scales]:
        # Probing `f` would take several passes over the data, which is most of a short solve.
        loss, x, norms = problem.fun, state.x, state.norms
        rows = jax.jvp(loss._slope, (state.image,), (jnp.ones_like(state.image),))[1]
        pull = lambda c, v: loss.A.adjoint(rows * loss.A(v), v)
        f = Expansion(x, state.value - problem._g(x), state.grad, pull, True)
        coupling = norms * state.curvature * reductions.norms(norms * x)[0]
        noise = tree.eps(x) * norms * state.sample_terms
        return f, Scales(norms**2 * state.curvature, coupling, noise)

    def _extra_products(self, state: WorkingSetState) -> Array:
        # What was too flat for FISTA takes as long to find as a Gram matrix does to form.
        return jnp.where(state.hard, 4 * jnp.sum(state.x != 0, dtype=jnp.int32), 0)

    def _learns(self, state: WorkingSetState) -> bool:
        return True

    def _learn(self, state: WorkingSetState, certificate: Certificate) -> WorkingSetState:
        # Along a flat valley only the test can see that the steps still gain.
        return state._replace(idle=jnp.where(state.idle >= _PATIENCE, 0, state.idle))


def _curvature(loss: Any, image: Array, damping: Array) -> Array:
    """`ℓ″` for each row, raised where it is so flat that a Newton step would run far off."""
    slope, exact = jax.jvp(loss._slope, (image,), (jnp.ones_like(image),))
    # A recognised function may be concave in a row, or infinitely curved.
    exact = jnp.where(jnp.isfinite(exact), jnp.abs(exact), 0)
    if loss._quadratic:
        return exact
    if isinstance(loss, Huber):
        span = jnp.maximum(jnp.abs(image - loss.target), tree.cast_leaf(loss.delta, image))
    else:
        span = 2 + jnp.abs(image)
    return jnp.maximum(exact, damping * jnp.maximum(exact, jnp.abs(slope) / span))


def _total(problem: Problem, x: Array, image: Array) -> Array:
    return problem.fun._outer(image).astype(x.dtype) + problem._g(x)


def _search(
    problem: Problem, state: WorkingSetState, z: Array, end: Array, curvature: Array
) -> tuple[Array, ...]:
    """`x`, `Ax` and the value part of the way to `z`, and what fraction of the way that is."""
    allowed = state.value + state.rounding
    if problem.fun._quadratic:
        whole = z, end, _total(problem, z, end), jnp.ones_like(allowed)
        none = state.x, state.image, state.value, jnp.zeros_like(allowed)
        return tree.where(whole[2] <= allowed, whole, none)
    gain = 0.01 * jnp.sum(curvature * (end - state.image) ** 2)

    def at(fraction: Array) -> tuple[Array, Array]:
        between = lambda a, b: jnp.where(fraction == 0, a, b + (1 - fraction) * (a - b))
        return between(state.x, z), between(state.image, end)

    def halve(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        return carry[0] / 2, _total(problem, *at(carry[0] / 2))

    fails = lambda carry: ~(carry[1] <= allowed - carry[0] * gain)
    start = jnp.full_like(allowed, 2), jnp.full_like(allowed, jnp.nan)
    found, _ = iterate(halve, start, fails, _HALVINGS)
    fraction, value = tree.where(fails(found), (jnp.zeros_like(allowed), state.value), found)
    return *at(fraction), value, fraction


def _measured(problem: Problem, state: WorkingSetState, value: Array) -> WorkingSetState:
    """`state`, whose `x` and `image` are new, with all that follows from them."""
    loss, x, eps = problem.fun, state.x, tree.eps(state.x)
    slope, curvature = jax.jvp(loss._slope, (state.image,), (jnp.ones_like(state.image),))
    curvature = jnp.where(jnp.isfinite(curvature), jnp.abs(curvature), 0)
    grad = loss.A.adjoint(slope, x)
    excess = as_blocks(problem.prox, x).excess(x, grad)
    if not problem.prox._convex:  # a step may jump away from a stationary point
        jump = jnp.abs(problem._prox(x - state.step_size * grad, state.step_size)) / state.step_size
        excess = jnp.where((x == 0) & (jump > 0), jump, excess)

    outside, within, size = reductions.sums(
        (jnp.maximum(excess, 0) / state.norms) ** 2,
        (grad / state.norms) ** 2,
        (state.norms * x) ** 2,
    )
    slope, curvature, image = (v.astype(x.dtype) for v in (slope, curvature, state.image))
    mean_curvature, squares, spread = reductions.sums(curvature, slope**2, jnp.abs(slope * image))
    mean_curvature, sample_terms = mean_curvature / len(slope), 0.3 * jnp.sqrt(squares / len(slope))
    backward = jnp.sqrt(
        tree.ratio(outside, within + mean_curvature**2 * size + len(x) * sample_terms**2)
    )
    # Among dependent columns the penalty alone decides, however small it is beside the data.
    penalty = jnp.abs(problem._g(x))
    beside_penalty = jnp.where(penalty > 0, jnp.sqrt(outside) * jnp.sqrt(size) / penalty, 0)
    undecided = jnp.minimum(beside_penalty, 1) ** 2
    residual = jnp.maximum(backward, undecided)

    progress = (residual < 0.9 * state.best) | (value < state.value - state.rounding)
    idle = jnp.where(progress, 0, state.idle + 1).astype(jnp.int32)
    status = status_if(
        (~jnp.isfinite(value) | jnp.isnan(within), Status.NON_FINITE),
        (runs_away(size, value), Status.DIVERGED),
        (idle >= _PATIENCE, Status.STALLED),
    )
    return state._replace(
        hard=state.hard | (backward < _RESOLUTION * undecided),
        grad=grad,
        value=value,
        excess=excess,
        curvature=mean_curvature,
        steepest=jnp.maximum(state.steepest, mean_curvature),
        sample_terms=sample_terms,
        rounding=32 * eps * (jnp.abs(value) + spread),
        best=jnp.minimum(state.best, residual),
        idle=idle,
        residual=residual,
        status=status,
    )


def _paced(
    problem: Problem, pace: Pace, old: WorkingSetState, new: WorkingSetState, curvature: Array
) -> WorkingSetState:
    """`new`, unless the steps walk down a tail: its gradient fades with no minimum near."""
    d, metric = new.x - old.x, new.norms**2
    moved, onward = reductions.sums(metric * d * d, metric * d * new.x)
    pace, status = keep_pace(
        pace,
        gain=jnp.sum(curvature * (new.image - old.image) ** 2).astype(d.dtype) / 2,
        confirmed=new.value < old.value - old.rounding,
        value=new.value,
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
