"""The outer iteration: a model at `x`, its minimiser on a few columns, and a line search."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox._jax import control
from jaxprox._jax.batching import across_batch
from jaxprox.base import tree
from jaxprox.base.loop import iterate
from jaxprox.base.struct import static
from jaxprox.base.tree import Tree
from jaxprox.core.candidate import Candidate
from jaxprox.core.expansion import Expansion
from jaxprox.core.problem import Problem
from jaxprox.core.result import Status
from jaxprox.core.scales import Scales
from jaxprox.core.solver import Solver, status_if
from jaxprox.linalg import reductions
from jaxprox.linalg.linear_maps import dot, image_like
from jaxprox.losses._classification import Softmax
from jaxprox.losses._regression import Huber
from jaxprox.solvers._working_set import gram, sparse_columns, subproblem
from jaxprox.solvers._working_set.blocks import as_blocks
from jaxprox.solvers._working_set.classes import on_vectors
from jaxprox.solvers._working_set.hessian import Hessian, others
from jaxprox.solvers._working_set.model import QuadraticModel
from jaxprox.solvers._working_set.progress import Record, assess, first_record, unpack
from jaxprox.solvers._working_set.scope import obstacle

_HALVINGS = 12
# The residual is a backward error, and one more step costs less than a second check.
_CONDITION = 100


class WorkingSetState(NamedTuple):
    x: Array
    image: Array  # Ax
    slopes: Array  # `ℓ′` for each row
    curvatures: Array  # `ℓ″` likewise
    grad: Array
    norms: Array  # of the weighted columns
    record: Array  # a `Record`, packed
    step_size: Array
    residual: Array
    status: Array
    kept: gram.Kept | None = None  # on a path


class WorkingSet(Solver):
    last: Any = None  # on a path, the state that the last solve of this `f` ended in, or zeros
    keeps_gram: bool = static(default=False)  # for the next solve on that path

    def validate(self, problem: Problem, x: Tree) -> None:
        super().validate(problem, x)
        if found := obstacle(problem, x):
            self._refuse(*found, "fista")

    def init(self, problem: Problem, x0: Array, previous: Any = None) -> WorkingSetState:
        problem, last = on_vectors(problem, x0), self.last
        loss, one = problem.fun, jnp.ones((), x0.dtype)
        # The shortest step meets every constraint, infinite weights too, and changes nothing else.
        x = problem._prox(x0.ravel(), one * jnp.finfo(x0.dtype).tiny)
        if last is None or loss.A.is_small:
            image, grad = _products(loss, x)
        else:
            known = across_batch(jnp.all, jnp.all(last.x.ravel() == x) & (last.step_size > 0))
            image, grad = control.cond(
                known, lambda: (last.image, last.grad), lambda: _products(loss, x)
            )
        record = first_record(*_values(problem, x, image), loss._quadratic)
        slopes, curvatures, record = _rows(loss, image, record)
        status = status_if((~jnp.isfinite(record.value), Status.NON_FINITE))
        norms, x = _norms(problem, x), x.reshape(x0.shape)
        state = WorkingSetState(
            x=x,
            image=image,
            slopes=slopes,
            curvatures=curvatures,
            grad=grad,
            norms=norms,
            record=record.pack(),
            step_size=one,
            residual=jnp.inf * one,
            status=status,
            kept=self._kept(loss, x.dtype),
        )
        if problem.prox._convex:
            return state
        step = 0.25 / (jnp.max(norms) ** 2 * jnp.mean(_damped(loss, state, one)))
        return state._replace(step_size=jnp.where(step < jnp.inf, step, 1).astype(x.dtype))

    def _kept(self, loss: Any, dtype: Any) -> gram.Kept | None:
        """A Gram matrix can be as large as the data, so only an unbatched path keeps one."""
        A = loss.A
        if (
            not (self.keeps_gram and loss._quadratic)
            or A.gram is not None
            or sparse_columns.suits(A)
        ):
            return None
        return gram.empty(A, dtype) if self.last is None else self.last.kept

    def step(self, problem: Problem, state: WorkingSetState) -> WorkingSetState:
        if problem._unrolled:
            raise ValueError(
                'solvers.working_set cannot take diff="unroll": its steps hold loops of their own. '
                'Use diff="implicit", or solvers.fista().'
            )
        shape, problem = state.x.shape, on_vectors(problem, state.x)
        state = state._replace(x=state.x.ravel())
        state = self._step(problem, state if problem._fixed else _evaluated(problem, state))
        return state._replace(x=state.x.reshape(shape))

    def _step(self, problem: Problem, state: WorkingSetState) -> WorkingSetState:
        loss, old = problem.fun, unpack(state.record)
        curvatures, mean = state.curvatures, old.curvature
        if not loss._quadratic:
            curvatures = _damped(loss, state, old.damping)
            mean = jnp.mean(jnp.abs(curvatures))
        metric, blocks = (
            state.norms**2 * jnp.where(mean > 0, mean, 1),
            as_blocks(problem.prox, state.x),
        )
        model = QuadraticModel(x=state.x, grad=state.grad, penalty=blocks, metric=metric)
        # An exact model is worth solving well at once; another, only as well as it fits.
        accuracy = jnp.clip(state.residual, 3e-3, 0.01 if loss._quadratic else 0.05)
        hessian = Hessian(loss.A, curvatures, _rivalry(loss, state.image))
        found = subproblem.solve(
            subproblem.Subproblem(
                hessian=hessian,
                model=model,
                image=state.image,
                step_size=state.step_size,
                accuracy=accuracy,
                kept=state.kept if problem._fixed else None,
            ),
            is_exact=loss._quadratic,
        )
        x, image, new, gain = _search(problem, state, old, found, hessian)
        slopes, curvatures, new = _rows(loss, image, new)
        grad, step_size = loss.A.adjoint(slopes, x), found.step_size / 2
        vectors = x, x - state.x, grad, blocks.excess(x, grad, step_size), state.norms
        new, residual, status = assess(old, new, gain, *vectors)
        return state._replace(
            x=x,
            image=image,
            slopes=slopes,
            curvatures=curvatures,
            grad=grad,
            record=new.pack(),
            step_size=step_size,
            residual=residual,
            status=status,
            kept=found.kept,
        )

    def candidate(self, problem: Problem, state: WorkingSetState) -> Candidate:
        # Probing `f` would take several passes over the data, which is most of a short solve.
        problem, x, norms = on_vectors(problem, state.x), state.x.ravel(), state.norms
        loss, record, blocks = problem.fun, unpack(state.record), as_blocks(problem.prox, x)
        free = (blocks.pool(jnp.abs(x)) > 0) | (blocks.excess(x, state.grad, state.step_size) >= 0)
        hessian = Hessian(loss.A, state.curvatures, _rivalry(loss, state.image))
        product = hessian.among(free, record.hard > 0, state.kept)
        f = Expansion(x, record.value - record.penalty, state.grad, lambda _, v: product(v), True)
        coupling = norms * record.curvature * reductions.norms(norms * x)[0]
        noise = tree.eps(x) * norms * record.sample_terms
        # The Newton steps have taken more products than the check will. On a hard problem they may
        # have fallen short, so the check then gets enough for a whole solve.
        support = jnp.sum(x != 0, dtype=jnp.int32)
        return Candidate(
            x=state.x,
            step_size=state.step_size,
            hessian=(
                f,
                Scales(curvature=norms**2 * record.curvature, coupling=coupling, noise=noise),
            ),
            extra_products=jnp.where(record.hard > 0, 4 * support, 0),
            error_per_residual=_CONDITION,
        )


def _evaluated(problem: Problem, state: WorkingSetState) -> WorkingSetState:
    """With all that it holds of `f` taken from this problem."""
    image, grad = _products(problem.fun, state.x)
    value, penalty = _values(problem, state.x, image)
    record = unpack(state.record)._replace(value=value, penalty=penalty)
    slopes, curvatures, record = _rows(problem.fun, image, record)
    return state._replace(
        image=image,
        slopes=slopes,
        curvatures=curvatures,
        grad=grad,
        norms=_norms(problem, state.x),
        record=record.pack(),
    )


def _products(loss: Any, x: Array) -> tuple[Array, Array]:
    """`Ax` and the gradient."""
    if loss.A.is_small:
        image = loss.A(x)
    else:
        zeros = image_like(loss.A, x)
        moved = across_batch(jnp.any, jnp.any(x != 0))
        image = control.cond(moved, lambda: loss.A(x), lambda: zeros)
    return image, loss.A.adjoint(loss._slope(image), x)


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


def _values(problem: Problem, x: Array, image: Array) -> tuple[Array, Array]:
    """`f + g`, and `g`."""
    penalty = problem._g(x)
    return problem.fun._outer(image).astype(x.dtype) + penalty, penalty


def _rows(loss: Any, image: Array, record: Record) -> tuple[Array, Array, Record]:
    """`ℓ′` and `ℓ″` for each row, and `record` with what they say."""
    slopes, curvatures = jax.jvp(loss._slope, (image,), (jnp.ones_like(image),))
    if (u := _rivalry(loss, image)) is not None:
        curvatures = u * others(u)
    # A recognised function may be infinitely curved in a row.
    curvatures = jnp.where(jnp.isfinite(curvatures), curvatures, 0).astype(record.value.dtype)
    terms = jnp.abs(curvatures), slopes**2, jnp.abs(slopes * image)
    total, squares, spread = reductions.sums(*(v.ravel().astype(curvatures.dtype) for v in terms))
    record = record._replace(
        curvature=total / image.size,
        steepest=jnp.maximum(record.steepest, total / image.size),
        sample_terms=0.3 * jnp.sqrt(squares / image.size),
        rounding=32 * tree.eps(total) * (jnp.abs(record.value) + spread),
    )
    return slopes, curvatures, record


def _rivalry(loss: Any, image: Array) -> Array | None:
    """The `u` of a softmax's `Hessian`."""
    if not isinstance(loss, Softmax):
        return None
    weights = jnp.sqrt(loss._weighted(jnp.ones_like(image)))
    return weights * loss._probabilities(image)


def _damped(loss: Any, state: WorkingSetState, damping: Array) -> Array:
    """`ℓ″` for each row, raised where it is so flat or concave that a step would run far off."""
    image, exact = state.image, state.curvatures
    if isinstance(loss, Huber):
        span = jnp.maximum(jnp.abs(image - loss.target), tree.cast_leaf(loss.delta, image))
    else:
        span = 2 + jnp.abs(image)
    safe = jnp.maximum(jnp.abs(exact), jnp.abs(state.slopes) / span).astype(exact.dtype)
    return jnp.maximum(exact, damping * safe + jnp.minimum(exact, 0) * jnp.maximum(1 - damping, 0))


def _search(
    problem: Problem,
    state: WorkingSetState,
    old: Record,
    found: subproblem.Outcome,
    hessian: Hessian,
) -> tuple[Array, Array, Record, Array]:
    """`x`, `Ax` and the record part of the way to `found`, and the gain that the model promises."""
    quadratic, one = problem.fun._quadratic, jnp.ones_like(old.value)
    change = (found.image - state.image).astype(one.dtype)
    pull = hessian._replace(curvature=jnp.abs(hessian.curvature)).of_rows(change)
    gain = jnp.zeros_like(one) if quadratic else dot(pull.ravel(), change.ravel()) / 2

    def at(fraction: Array) -> tuple[Array, Array]:
        between = lambda a, b: jnp.where(fraction == 0, a, b + (1 - fraction) * (a - b))
        return between(state.x, found.x), between(state.image, found.image)

    fails = lambda carry: ~(carry[1] <= old.value + old.rounding - 0.02 * carry[0] * gain)
    if quadratic:
        end = one, *_values(problem, found.x, found.image)
    else:
        halve = lambda carry: (carry[0] / 2, *_values(problem, *at(carry[0] / 2)))
        end, _ = iterate(halve, (2 * one, jnp.nan * one, one), fails, _HALVINGS)
    fraction, value, penalty = tree.where(fails(end), (0 * one, old.value, old.penalty), end)
    damping = jnp.clip(old.damping * jnp.where(fraction == 1, 0.1, 10), tree.eps(one), 1e12)
    new = old._replace(
        value=value,
        penalty=penalty,
        damping=jnp.where(fraction == 0, jnp.maximum(damping, 1), damping),
        hard=jnp.where(found.is_hard, 1, old.hard),
    )
    return *at(fraction), new, jnp.where(fraction > 0, fraction**2 * gain, 0)


def working_set() -> Solver:
    """Proximal Newton steps on the few columns that matter: for sparse regression.

    Each step takes the support and the columns that most violate optimality, and minimises the
    penalty plus a quadratic model of the loss over them, by coordinate descent in turns with Newton
    steps on the support. If the support outgrows the room for a Gram matrix, the steps go on with
    all columns. Coordinate descent is serial, so this is a solver for the CPU.

    `fun` is `losses.least_squares`, `logistic`, `poisson` or `huber` on a dense or sparse matrix,
    and `x` is a real vector. `prox` is separable, such as `l1`, `elastic_net`, `mcp`, `scad` or a
    box, or it is `group_lasso` with `groups`. With a separable one, `fun` may also be
    `losses.softmax`. Derivatives are implicit only.

    Examples:
        >>> f = losses.least_squares([[1.0, 1.0], [0.0, 1.0]], [3.0, -1.0])
        >>> print(minimize(f, [0, 0], prox=prox.l1(1.0), solver=solvers.working_set()).x.round(6))
        [2. 0.]
    """
    return WorkingSet()
