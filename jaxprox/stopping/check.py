"""The one check: is a candidate within `tol` of a solution of the user's problem?

It asks these questions, and each can only refuse.

1. Are `f` and its gradient finite (here), and is `x` not running away along a ray (`rays.py`)?
2. With multipliers: do the optimality conditions hold, each relative to its own terms? (`kkt.py`)
3. Is the Newton step short, and would it gain nothing? (`distance.py`)
   With multipliers the gap stands for the gain, and a huge problem has no step. (`kkt_step.py`)

`split.py` puts the answers together if there are multipliers, and `distance.py` if there are none.
A problem `x = T(x)` has no objective, and so only a Newton step. (`fixed_point.py`)
"""

import jax.numpy as jnp
from jax import Array

from jaxprox.base import tree
from jaxprox.core.candidate import Candidate, Verdict
from jaxprox.core.problem import Problem
from jaxprox.linalg import reductions
from jaxprox.stopping import distance, fixed_point, split
from jaxprox.stopping.criteria import Criteria


def check(problem: Problem, candidate: Candidate, criteria: Criteria) -> Verdict:
    """The verdict on `candidate`. It has converged if `verdict.error ≤ criteria.tol`."""
    if candidate.own_measure is not None:
        return _by_own_measure(problem, candidate, candidate.own_measure)
    criteria = criteria._replace(products=criteria.products + candidate.extra_products)
    if candidate.mapping is not None:
        return fixed_point.judge(candidate, criteria)
    judge = split.judge if candidate.has_multipliers else distance.judge
    verdict = judge(problem._with_kinks_in_g(), candidate, criteria)
    finite = tree.all_finite((verdict.value, verdict.grad))
    # `fmin` turns the NaN of a step that could not be computed into a refusal.
    error = jnp.fmin(verdict.error, 1 / tree.eps(candidate.x))
    return verdict._replace(error=jnp.where(finite, error, jnp.nan))


def check_residual(
    problem: Problem, candidate: Candidate, residual: Array, unmeasured: Array
) -> Verdict:
    """For `stop="residual"`: if `f` and its gradient are finite, the residual is the error.

    A solver that has taken no step, or found none, has left it `unmeasured`. The length of a
    prox-gradient step relative to `x` then takes its place.
    """
    if candidate.own_measure is not None:
        return _by_own_measure(problem, candidate, candidate.own_measure)
    problem, x = problem._with_kinks_in_g(), candidate.x
    point, step = problem._evaluate(x), candidate.step_size.astype(tree.real_dtype(x))
    grad = tree.ravel_real(tree.cast(point.grad, x))[0]
    if candidate.splitting is not None and candidate.has_multipliers:
        prox_step, otherwise = step * candidate.splitting.flat_units(x)[0] ** 2, jnp.ones_like(step)
    else:
        move = tree.sub(problem._prox(tree.add_scaled(x, -step, point.grad), step), x)
        prox_step, otherwise = jnp.full_like(grad, step), tree.ratio(*reductions.norms(move, x))
    error = jnp.where(unmeasured, jnp.fmin(otherwise, 1), residual).astype(point.value.dtype)
    error = jnp.where(tree.all_finite((point.value, grad)), error, jnp.nan)
    return Verdict(
        error=error, backward_error=error, value=point.value, grad=grad, prox_step=prox_step
    )


def _by_own_measure(problem: Problem, candidate: Candidate, measure: Array) -> Verdict:
    value = problem._with_kinks_in_g()._f(candidate.x)
    error = jnp.where(jnp.isfinite(value), measure, jnp.nan).astype(value.dtype)
    prox_step = jnp.full_like(tree.ravel_real(candidate.x)[0], candidate.step_size)
    return Verdict(error=error, backward_error=error, value=value, grad=None, prox_step=prox_step)
