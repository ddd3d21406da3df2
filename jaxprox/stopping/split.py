"""The check for a candidate with multipliers, of `f(x) + direct(x) + Σ hᵢ(Aᵢx + bᵢ)`."""

import functools

import jax.numpy as jnp

from jaxprox.base import tree
from jaxprox.core.candidate import Candidate, Verdict
from jaxprox.core.expansion import expand
from jaxprox.core.problem import Problem
from jaxprox.core.scales import Scales, measure
from jaxprox.core.splitting import linearised
from jaxprox.stopping import kkt, kkt_step
from jaxprox.stopping.criteria import Criteria, only_if, square_if_rounding_limited


def judge(problem: Problem, candidate: Candidate, criteria: Criteria) -> Verdict:
    """The optimality conditions, the duality gap and the Newton step must all be within `tol`."""
    assert candidate.splitting is not None and candidate.multipliers is not None
    eps = tree.eps(candidate.x)
    problem, parts = linearised(problem, candidate.splitting, candidate.x, candidate.multipliers)
    f = expand(problem, candidate.x)
    if_finite = functools.partial(only_if, tree.all_finite((f.value, f.grad)), f.x)
    zeros = jnp.zeros_like(f.x)
    scales = Scales(zeros, zeros, zeros)
    if problem.fun is not None:
        # With no curvature an entry has less size, which can only refuse.
        known = lambda v: jnp.where(jnp.isfinite(v), v, 0)
        scales = if_finite(lambda: Scales(*map(known, measure(f, eps))))

    conditions = kkt.conditions(problem, parts, candidate, criteria, f, scales)
    newton = kkt_step.solve(problem, parts, candidate, criteria, f, scales, conditions)
    distance = tree.max_abs(tree.ratio(newton.step, conditions.size))
    distance = square_if_rounding_limited(distance, conditions.backward_error, criteria, eps)
    refused = newton.on_flat_ray | newton.unbounded | newton.saddle
    error = jnp.maximum(jnp.maximum(conditions.backward_error, conditions.gap), distance)
    return Verdict(
        error=jnp.where(refused, jnp.inf, error),
        backward_error=conditions.backward_error,
        value=f.value,
        grad=f.grad,
        prox_step=newton.prox_step,
        newton_point=newton.newton_point,
        feasible=conditions.feasible,
        infeasible=newton.infeasible,
        unbounded=newton.unbounded,
        saddle=newton.saddle,
    )
