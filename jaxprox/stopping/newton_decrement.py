"""A second opinion on a small residual: does the objective still fall along a flat valley?

In a valley the gradient is small beside its terms far from the minimum. In float32 that is as
common as fitting a line to years. A few conjugate gradient steps find such a direction.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox._jax.batching import across_batch
from jaxprox.base import tree
from jaxprox.base.tree import Tree
from jaxprox.core.operator import is_whole
from jaxprox.core.problem import Problem
from jaxprox.core.solver import Certificate
from jaxprox.linalg.hessian import flatten
from jaxprox.linalg.krylov import cg

_STEPS = 12
_FAR = 0.02  # beside ‖x‖


def newton_decrement(problem: Problem, x: Tree, certificate: Certificate, wanted: Array) -> Array:
    """The relative length of a long Newton step downhill, or else its relative gain; 0 for none."""
    g, none = problem.prox, jnp.zeros_like(certificate.residual)
    simple = g._convex and g._has_value and not tree.is_complex(x) and is_whole(g, x)
    if problem.fun is None or certificate.terms is None or not simple:
        return none
    v, unravel = tree.ravel(x)
    terms, magnitude = (tree.ravel(t)[0] for t in certificate.terms)
    metric = jnp.where((terms > 0) & (magnitude > 0), terms / magnitude, 1 / certificate.step)

    # Reverse mode twice, as a `custom_vjp` has no forward mode.
    second_order = lambda: jax.vjp(flatten(lambda u: problem._evaluate(u).grad, x), v)
    try:
        jax.eval_shape(lambda: second_order()[1](v))
    except (TypeError, ValueError, NotImplementedError):  # `f` has no second derivative
        return none

    def descent() -> Array:
        grad, hvp = second_order()
        slope, free, curvature = _free_entries(problem, x, grad, metric, certificate.step)
        d = cg(lambda u: free * (hvp(u)[0] + curvature * u), free * -slope, 1e-6, _STEPS, metric)
        end = problem._into_domain(unravel(v + d))
        before, after = (problem._f(u) + problem._g(u) for u in (x, end))
        fall, foreseen = (
            before - after - 4 * tree.eps(x) * jnp.abs(before),
            -tree.vdot(slope, d) / 2,
        )
        distance = tree.norm(d) / tree.norm(magnitude)
        # Rounding can give a long step too, but not one along which f + g falls as foreseen.
        real = (fall > foreseen / 2) & (fall < 2 * foreseen) & (distance > _FAR)
        share = jnp.minimum(fall, 2 * foreseen) / tree.vdot(terms, magnitude)
        return jnp.where(real, distance, jnp.where(share > 0, share, 0)).astype(none.dtype)

    return jax.lax.cond(across_batch(jnp.any, wanted), lambda: wanted * descent(), lambda: none)


def _free_entries(
    problem: Problem, x: Tree, grad: Array, metric: Array, step: Array
) -> tuple[Array, ...]:
    """The gradient of `f + g`, the entries in which `g` is smooth, and its curvature in those."""
    v, unravel = tree.ravel(x)
    if not problem.prox._separable:
        ahead = v - step * grad
        return grad, flatten(lambda u: problem._prox(u, step), x)(ahead) == ahead, jnp.zeros_like(v)
    prox = flatten(lambda u: problem._prox(u, unravel(1 / metric)), x)
    ahead = v - grad / metric
    z, share = jax.jvp(prox, (ahead,), (jnp.ones_like(v),))
    return grad + metric * (ahead - z), share > 0, jnp.where(share > 0, metric * (1 / share - 1), 0)
