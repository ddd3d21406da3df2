"""The proximal Newton method, damped as Levenberg and Marquardt do."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox._jax.closure import detached
from jaxprox.base import tree
from jaxprox.base.loop import iterate
from jaxprox.base.tree import Tree
from jaxprox.core.candidate import Candidate
from jaxprox.core.expansion import Expansion, expand, value_and_grad
from jaxprox.core.problem import Problem
from jaxprox.core.result import RUNNING, Status
from jaxprox.core.solver import Solver, nears_overflow, status_if
from jaxprox.core.unrolling import may_be_unrolled, piecewise_constant
from jaxprox.linalg import reductions
from jaxprox.linalg.equilibration import diagonal_size
from jaxprox.linalg.hessian import as_matrix
from jaxprox.linalg.linear_maps import dot
from jaxprox.solvers._faces import into_domain
from jaxprox.solvers._newton_model import NewtonModel, Proposal, propose
from jaxprox.solvers._newton_unrolled import with_step_derivatives
from jaxprox.solvers._tail import Tail, follow_tail, start_tail, unconfined
from jaxprox.steps._line_search import second_order_change

# A step takes a product with the Hessian for each unknown, and L-BFGS a few hundred in all.
NEWTON_LIMIT = 100  # unknowns, up to which it is the better choice
DENSE_LIMIT = 256  # unknowns; beyond it the Hessian is never formed
_TRIALS = 40  # of the damping. Its growth accelerates, so fewer cover every useful value
FIRST_DAMPING = 1e-3  # Marquardt's
_SLOPE_WEIGHT = 0.01  # small, so that the slope only counts where curvature is all but absent
_CONVEX = 4  # times the damping that just cancels negative curvature, where the step is unbounded
_LEAP = 1e6  # a step of so many times `|xᵢ|` is a leap: no sensible start is that far off


class NewtonState(NamedTuple):
    x: Tree
    damping: Array
    metric: Array
    gained: Array  # the decrease since the start
    tail: Tail
    step_size: Array  # of the prox
    residual: Array
    status: Array


class _Trial(NamedTuple):
    proposal: Proposal
    value: Array
    accepted: Array
    damping: Array  # of this proposal
    next_damping: Array
    next_metric: Array
    growth: Array  # of the damping after the next rejection


class ProximalNewton(Solver):
    _unrolls = True

    def init(self, problem: Problem, x0: Tree, previous: Any = None) -> NewtonState:
        x = into_domain(problem, x0)
        if problem.prox._constrains and not problem.prox._is_set:
            # f may not be finite on the boundary of a barrier's domain, so then keep the start.
            x = tree.where(jnp.isfinite(problem._f(x)), x, x0)
        flat = lax.stop_gradient(tree.ravel_real(x)[0])
        one = jnp.ones((), flat.dtype)
        damping = one * (0 if problem._quadratic else FIRST_DAMPING)
        return NewtonState(
            x=x,
            damping=damping if previous is None else jnp.minimum(previous.damping, 1),
            metric=jnp.zeros_like(flat) if previous is None else previous.metric,
            gained=0 * one,
            tail=start_tail(one),
            step_size=one,
            residual=one,
            status=jnp.int32(RUNNING),
        )

    def step(self, problem: Problem, state: NewtonState) -> NewtonState:
        model = self._model(problem, state)
        trial = detached(lambda: _search(problem, state, model))
        z = jnp.where(trial.accepted, trial.proposal.z, lax.stop_gradient(model.x))
        if may_be_unrolled(problem):
            fixed = model._replace(metric=trial.next_metric)
            z = with_step_derivatives(problem, state.x, fixed, trial.damping, z)
        z = jnp.where(trial.accepted, z, model.x)
        after = detached(lambda: _after(problem, state, model, trial, z))
        return after._replace(x=tree.ravel_real(state.x)[1](z))

    def candidate(self, problem: Problem, state: NewtonState) -> Candidate:
        size = len(state.metric)  # a step takes as many products, if it forms the Hessian
        extra = 4 * size if size <= DENSE_LIMIT else 0
        return Candidate(x=state.x, step_size=state.step_size, extra_products=extra)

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
        metric = _metric(
            problem, *lax.stop_gradient((f.x, f.value, f.grad, diagonal, state.metric))
        )
        return NewtonModel(
            x=f.x, value=f.value, grad=f.grad, product=product, metric=metric, dense=dense
        )


def _finite(v: Array) -> Array:
    return jnp.where(jnp.isfinite(v), v, 0)


def _metric(
    problem: Problem, x: Array, value: Array, grad: Array, diagonal: Array, last: Array
) -> Array:
    """`D`. It only halves from step to step, or an entry whose curvature fades would run off."""
    # An entry with no curvature gets its units from its slope, beside its size or beside `f`.
    by_size, by_value = _finite(jnp.abs(grad / x)), _finite(grad * (grad / (2 * jnp.abs(value))))
    both = (by_size > 0) & (by_value > 0)
    by_slope = jnp.where(both, jnp.minimum(by_size, by_value), by_size + by_value)
    size = piecewise_constant(problem, jnp.maximum(diagonal, _SLOPE_WEIGHT * by_slope))
    # Perturbed, so that equal entries do not stay equal and converge to a saddle.
    metric = size * (1 + tree.scatter_like(x) / 8)
    return jnp.where(metric > 0, jnp.maximum(metric, last / 2), jnp.where(last > 0, last, 1))


def _search(problem: Problem, state: NewtonState, model: NewtonModel) -> _Trial:
    """Raise the damping until `f + g` falls by a fair part of what the model promises."""
    x, eps, evaluate = model.x, tree.eps(state.x), value_and_grad(problem, state.x)
    rtol = jnp.clip(state.residual, eps**0.5, 0.1)
    rtol = jnp.full_like(rtol, eps**0.75) if model.dense or may_be_unrolled(problem) else rtol

    def attempt(last: _Trial) -> _Trial:
        damping, metric = last.next_damping, last.next_metric
        p = propose(problem, state.x, model._replace(metric=metric), damping, rtol)
        (value, grad), d = evaluate(p.z), p.z - x
        slope, secant, moved, size, num_vanished = reductions.sums(
            model.grad * d,
            (grad - model.grad) * d,
            metric * d * d,
            metric * x * x,
            _gradient_vanished(model, d, grad, damping * metric).astype(x.dtype),
        )
        curving = second_order_change(
            values=(model.value, value),
            slope=slope,
            secant=secant,
            squared_step=moved,
            squared_x=size,
            gained=state.gained,
            eps=eps,
        )
        promise = -(p.linear + p.curvature / 2)
        ratio = -(p.linear + curving) / promise
        falls = (ratio > 1e-4) & (promise > 0) & jnp.isfinite(secant)
        accepted = falls & (p.lacking_damping == 0) & (num_vanished == 0)
        accepted |= (moved == 0) & (curving <= 0)  # a step whose square underflows may cross a jump

        # Nielsen's rule (1999), but quicker to let go where the model is all but exact.
        relief = jnp.where(
            jnp.abs(ratio - 1) < 0.01, 0.01, jnp.maximum(1 / 3, 1 - (2 * ratio - 1) ** 3)
        )
        lowered = damping * jnp.where(moved == 0, 1, relief)
        raised = jnp.maximum(last.growth * damping, damping + _CONVEX * p.lacking_damping)
        # In a product of unknowns, one near 0 leaves the others almost no curvature, so they leap.
        # A damping large enough to prevent that would stop every other entry too.
        leaps = ~accepted & (jnp.abs(d) > _LEAP * jnp.abs(x)) & (x != 0)
        return _Trial(
            proposal=p,
            value=value,
            accepted=accepted,
            damping=damping,
            next_damping=piecewise_constant(
                problem, jnp.where(accepted, lowered, jnp.maximum(raised, eps))
            ),
            next_metric=jnp.where(leaps, jnp.max(model.metric, initial=0), metric),
            growth=2 * last.growth,
        )

    zero = jnp.zeros_like(state.damping)
    start = _Trial(
        proposal=Proposal(
            z=x, linear=zero, curvature=zero, lacking_damping=zero, step=state.step_size
        ),
        value=model.value,
        accepted=jnp.array(False),
        damping=zero,
        next_damping=state.damping,
        next_metric=model.metric,
        growth=zero + 2,
    )
    finite = tree.all_finite((model.value, model.grad))
    unfinished = lambda trial: finite & ~trial.accepted & (trial.next_damping < 1 / eps**2)
    return iterate(attempt, start, unfinished, _TRIALS)[0]


def _gradient_vanished(model: NewtonModel, d: Array, grad: Array, shift: Array) -> Array:
    """The entries whose step exceeds their size, and ends where no slope would lead them back.

    The damped model leaves each a slope of `μD|d|`. The gain in the others can hide that it is
    gone, as when the rate of an exponential grows a hundredfold.
    """
    foreseen = jnp.minimum(jnp.abs(model.grad), shift * jnp.abs(d))
    leaps = (jnp.abs(d) > jnp.abs(model.x)) & (model.x != 0)
    return leaps & (jnp.abs(grad) < tree.eps(d) ** 0.5 * foreseen)


def _after(
    problem: Problem, state: NewtonState, model: NewtonModel, trial: _Trial, z: Array
) -> NewtonState:
    """The state after the step to `z`, all but its `x`."""
    d, p, metric = z - model.x, trial.proposal, model.metric
    away = unconfined(problem, state.x, z, d)
    moved, size, onward, moved_away, squared_norm = reductions.sums(
        metric * d * d, metric * z * z, metric * away * z, metric * away * away, z * z
    )
    gain = jnp.where(trial.accepted, -(p.linear + p.curvature / 2), 0)
    value = jnp.where(trial.accepted, trial.value, model.value).astype(z.dtype)
    tail, faded = follow_tail(
        state.tail,
        gain=gain,
        value=value,
        distance=onward / moved_away,
        share=moved_away / moved,
        squared_step=moved,
    )
    return state._replace(
        damping=jnp.where(trial.accepted, trial.next_damping, state.damping),
        metric=metric,
        gained=state.gained + gain,
        tail=tail,
        step_size=p.step,
        residual=jnp.sqrt(tree.ratio(moved, size + moved)),
        status=status_if(
            (~tree.all_finite((model.value, model.grad)), Status.NON_FINITE),
            (nears_overflow(squared_norm, value) | faded, Status.DIVERGED),
            (gain <= 0, Status.STALLED),
        ),
    )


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
