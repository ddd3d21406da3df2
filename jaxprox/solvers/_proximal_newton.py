"""The proximal Newton method, damped as Levenberg and Marquardt do."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox._jax.closure import detached
from jaxprox.base import tree
from jaxprox.base.loop import iterate
from jaxprox.base.tree import Tree
from jaxprox.core.expansion import Expansion, expand, value_and_grad
from jaxprox.core.problem import Problem
from jaxprox.core.result import RUNNING, Status
from jaxprox.core.solver import Solver
from jaxprox.linalg import reductions
from jaxprox.linalg.equilibration import diagonal_size
from jaxprox.linalg.hessian import as_matrix
from jaxprox.linalg.linear_maps import dot
from jaxprox.solvers._faces import into_domain
from jaxprox.solvers._newton_model import NewtonModel, Proposal, propose, with_derivatives
from jaxprox.solvers._pace import Pace, keep_pace, start_pace, unconfined
from jaxprox.steps._line_search import excess_of

# A step takes a product with the Hessian for each unknown, and L-BFGS a few hundred in all.
NEWTON_LIMIT = 100  # unknowns, up to which it is the better choice
DENSE_LIMIT = 256  # unknowns; beyond it the Hessian is never formed
_TRIALS = 40
_PATIENCE = 3  # idle steps
_FIRST_DAMPING = 1e-3  # Marquardt's
_SLOPE_WEIGHT = 0.01  # small, so that the slope only counts where curvature is all but absent
_CONVEX = 4  # times the damping that just cancels negative curvature, where the step is unbounded


class NewtonState(NamedTuple):
    x: Tree
    damping: Array
    metric: Array
    pace: Pace
    step_size: Array  # of the prox
    residual: Array
    status: Array


class _Trial(NamedTuple):
    proposal: Proposal
    value: Array
    confirmed: Array
    damping: Array  # of this proposal
    following: Array  # the damping to try next
    growth: Array
    accepted: Array


class ProximalNewton(Solver):
    _first_check = 64
    _margin = 1

    def step(self, problem: Problem, state: NewtonState) -> NewtonState:
        model = self._model(problem, state)
        trial = detached(lambda: _search(problem, state, model))
        z = trial.proposal.z
        if problem._unrolled:
            fixed = model._replace(metric=lax.stop_gradient(model.metric))
            z = with_derivatives(
                problem,
                state.x,
                fixed,
                trial.damping,
                jnp.where(trial.accepted, z, lax.stop_gradient(model.x)),
            )
        z = jnp.where(trial.accepted, z, model.x)
        x = tree.ravel_real(state.x)[1](z)
        return NewtonState(x, *detached(lambda: _after(problem, state, model, trial, z)))

    def _test_products(self, state: NewtonState, earned: Array) -> Array:
        size = len(state.metric)  # a step takes as many, if it forms the Hessian
        return earned + (4 * size if size <= DENSE_LIMIT else 0)

    def _expand(self, problem: Problem, x: Tree) -> Expansion:
        return expand(problem, x)

    def _model(self, problem: Problem, state: NewtonState) -> NewtonModel:
        f = self._expand(problem, state.x)
        # Where f has no second derivative, the damping alone shapes the step.
        product, dense = lambda v: _finite(f.product(v)), len(f.x) <= DENSE_LIMIT
        if dense:
            hessian = as_matrix(product, f.x)
            product, diagonal = lambda v: dot(hessian, v), jnp.abs(jnp.diagonal(hessian))
        else:
            diagonal = detached(lambda: diagonal_size(jax.vmap(product), f.x))
        metric = _metric(*lax.stop_gradient((f.x, f.value, f.grad, diagonal, state.metric)))
        return NewtonModel(f.x, f.value, f.grad, product, metric, dense)

    def _init(self, problem: Problem, x0: Tree) -> NewtonState:
        x = into_domain(problem, x0)
        if problem.prox._constrains and not problem.prox._is_set:
            # The edge of a barrier's domain may be no place for f.
            x = tree.where(jnp.isfinite(problem._f(x)), x, x0)
        flat = lax.stop_gradient(tree.ravel_real(x)[0])
        one = jnp.ones((), flat.dtype)
        damping = one * (0 if problem._quadratic else _FIRST_DAMPING)
        return NewtonState(
            x, damping, jnp.zeros_like(flat), start_pace(one), one, one, jnp.int32(RUNNING)
        )

    def _resume(self, problem: Problem, fresh: NewtonState, old: NewtonState) -> NewtonState:
        return fresh._replace(damping=jnp.minimum(old.damping, 1), metric=old.metric)


def _finite(v: Array) -> Array:
    return jnp.where(jnp.isfinite(v), v, 0)


def _metric(x: Array, value: Array, grad: Array, diagonal: Array, last: Array) -> Array:
    """`D`. It only halves from step to step, lest an entry whose curvature fades run off."""
    # An entry with no curvature gets its units from its slope, beside its size or beside `f`.
    by_size, by_value = _finite(jnp.abs(grad / x)), _finite(grad * (grad / (2 * jnp.abs(value))))
    both = (by_size > 0) & (by_value > 0)
    by_slope = jnp.where(both, jnp.minimum(by_size, by_value), by_size + by_value)
    # An uneven metric breaks the symmetry of equal entries, which would lead to a saddle.
    metric = jnp.maximum(diagonal, _SLOPE_WEIGHT * by_slope) * (1 + tree.scatter_like(x) / 8)
    return jnp.where(metric > 0, jnp.maximum(metric, last / 2), jnp.where(last > 0, last, 1))


def _search(problem: Problem, state: NewtonState, model: NewtonModel) -> _Trial:
    """Raise the damping until `f + g` falls by a fair part of what the model promises."""
    x, eps, evaluate = model.x, tree.eps(state.x), value_and_grad(problem, state.x)
    rtol = jnp.clip(state.residual, eps**0.5, 0.1)
    rtol = jnp.full_like(rtol, eps**0.75) if model.dense else rtol

    def attempt(old: _Trial) -> _Trial:
        damping = old.following
        p = propose(problem, state.x, model, damping, rtol)
        (value, grad), d = evaluate(p.z), p.z - x
        slope, secant, moved, size, stranded = reductions.sums(
            model.grad * d,
            (grad - model.grad) * d,
            model.metric * d * d,
            model.metric * x * x,
            _strands(model, d, grad, damping).astype(x.dtype),
        )
        excess, fall = excess_of(
            model.value, value, slope, secant, p.linear, moved, size, state.pace.total, eps
        )
        promise = -(p.linear + p.curvature / 2)
        ratio = -(p.linear + excess) / promise
        accepted = (ratio > 1e-4) & (promise > 0) & jnp.isfinite(secant) & (p.short + stranded == 0)
        accepted |= (moved == 0) & (fall >= 0)  # a step whose square underflows may cross a jump
        # Nielsen's rule (1999), but quicker to let go where the model is all but exact.
        less = jnp.where(
            jnp.abs(ratio - 1) < 0.01,
            0.01,
            jnp.maximum(1 / 3, 1 - (2 * ratio - 1) ** 3),
        )
        more = jnp.maximum(old.growth * damping, jnp.maximum(damping + _CONVEX * p.short, eps))
        following = jnp.where(accepted, damping * jnp.where(moved == 0, 1, less), more)
        # On a plateau the values show nothing, but the gradients change as foreseen.
        confirmed = (fall > 0) | ((jnp.abs(ratio - 1) < 0.1) & (moved > (8 * eps) ** 2 * size))
        return _Trial(p, value, confirmed, damping, following, 2 * old.growth, accepted)

    zero = jnp.zeros_like(state.damping)
    blank = Proposal(x, zero, zero, zero, state.step_size)
    start = _Trial(blank, model.value, zero > 0, zero, state.damping, zero + 2, jnp.array(False))
    sound = tree.all_finite((model.value, model.grad))
    return iterate(
        attempt, start, lambda t: ~t.accepted & sound & (t.following < 1 / eps**2), _TRIALS
    )[0]


def _strands(model: NewtonModel, d: Array, grad: Array, damping: Array) -> Array:
    """The entries that leap onto a plateau, where no slope would lead them back.

    The damped model leaves each a slope of `μD|d|`. The gain in the others can hide that it is
    gone, as when the rate of an exponential grows a hundredfold.
    """
    foreseen = jnp.minimum(jnp.abs(model.grad), damping * model.metric * jnp.abs(d))
    leaps = (jnp.abs(d) > jnp.abs(model.x)) & (model.x != 0)
    return leaps & (jnp.abs(grad) < tree.eps(d) ** 0.5 * foreseen)


def _after(
    problem: Problem, state: NewtonState, model: NewtonModel, trial: _Trial, z: Array
) -> tuple[Any, ...]:
    """The rest of the state, after the step to `z`."""
    d, p = z - model.x, trial.proposal
    away = unconfined(problem, state.x, z, d)
    moved, size, onward, squared_norm = reductions.sums(
        model.metric * d * d, model.metric * z * z, model.metric * away * z, z * z
    )
    pace, status = keep_pace(
        state.pace,
        gain=jnp.where(trial.accepted, -(p.linear + p.curvature / 2), 0),
        confirmed=trial.accepted & trial.confirmed,
        value=jnp.where(trial.accepted, trial.value, model.value).astype(z.dtype),
        distance=onward / moved,
        squared_step=moved,
        squared_norm=squared_norm,
        patience=_PATIENCE,
    )
    status = jnp.where(tree.all_finite((model.value, model.grad)), status, int(Status.NON_FINITE))
    residual = jnp.sqrt(tree.ratio(moved, size + moved))
    damping = jnp.where(trial.accepted, trial.following, state.damping)
    return damping, model.metric, pace, p.step, residual, status


def proximal_newton() -> Solver:
    """`x⁺ = argmin_z ∇f(x)ᵀd + ½dᵀ(H + μD)d + g(z)`, with `d = z − x`.

    `D` is the size of the diagonal of the Hessian `H`, so the steps do not depend on the units of
    any variable. The damping `μ` rises until the model is convex and `f + g` falls, and fades as
    the model proves right, so convergence is superlinear. `H` is never formed beyond 256 unknowns.

    Examples:
        >>> loss = losses.logistic([[1.0], [2.0], [-1.0]], [1, 1, 0])
        >>> result = minimize(loss, [0.0], prox=prox.l1(0.5), solver=solvers.proximal_newton())
        >>> print(result.converged, result.num_steps < 10)
        True True
    """
    return ProximalNewton()
