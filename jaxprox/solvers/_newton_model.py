"""The subproblem of proximal Newton: `argmin_z ∇fᵀd + ½dᵀ(H + μD)d + g(z)`, with `d = z − x`."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox._jax.closure import detached
from jaxprox.base import tree
from jaxprox.base.loop import iterate
from jaxprox.base.tree import Tree
from jaxprox.core import implicit
from jaxprox.core.loss import Point
from jaxprox.core.momentum import momentum_step
from jaxprox.core.problem import Problem
from jaxprox.core.zero import Zero
from jaxprox.linalg.hessian import Field, as_matrix, flatten
from jaxprox.linalg.krylov import cg
from jaxprox.linalg.linear_maps import dot
from jaxprox.linalg.power_iteration import power_iteration

DENSE_LIMIT = 256  # unknowns; beyond it the Hessian is never formed
_INNER_STEPS = 5000


class Proposal(NamedTuple):
    x: Tree
    curvature: Array  # dᵀ(H + μD)d
    slope: Array  # ⟨∇f + s, d⟩ with s in ∂g(z), which for a convex g bounds the slope along d
    metric: Array  # dᵀDd
    step: Array  # a safe step for the prox


def propose(
    problem: Problem, point: Point, damping: Array, accuracy: Array, unit: Array
) -> Proposal:
    """Solve the model to a relative `accuracy`. `unit` is a step for where `f` is flat."""
    x, unravel = tree.ravel_real(point.x)
    grad = tree.ravel_real(point.grad)[0]
    hvp = jax.linearize(flatten(lambda v: problem._evaluate(v).grad, point.x), x)[1]
    hessian = as_matrix(hvp, x) if x.size <= DENSE_LIMIT else None
    if hessian is not None:
        hvp = lambda v: dot(hessian, v)
    by_entry = problem.prox._separable and problem.prox._convex and not tree.is_complex(point.x)
    metric = detached(lambda: _metric(hvp, x, hessian if by_entry else None, unit))
    step = 1 / (metric * (1.1 + jax.lax.stop_gradient(damping)))
    model = lambda d: hvp(d) + damping * metric * d
    prox = flatten(lambda v: problem._prox(v, unravel(step) if step.ndim else step), point.x)

    if isinstance(problem.prox, Zero):
        z = detached(
            lambda: x + cg(model, -grad, accuracy, 50 + min(10 * x.size, _INNER_STEPS), metric)
        )
        s = jnp.zeros_like(x)
    else:
        z, s = detached(
            lambda: _descend(model, prox, x, grad, step, accuracy, problem.prox._convex)
        )
    d = jax.lax.stop_gradient(z - x)
    metrics = detached(
        lambda: (tree.vdot(d, model(d)), tree.vdot(grad + s, d), tree.vdot(d, metric * d))
    )
    # In these coordinates the step is 1 for every entry, and the Jacobian is symmetric.
    root = jnp.sqrt(step)
    field, resolvent = (
        lambda u: root * (grad + model(root * u - x)),
        lambda u: prox(root * u) / root,
    )
    u = implicit.fixed_point(z / root, field, resolvent)
    z = z + root * (u - jax.lax.stop_gradient(u))
    return Proposal(unravel(z), *metrics, jnp.min(step, initial=jnp.inf))


def _metric(hvp: Field, x: Array, hessian: Array | None, unit: Array) -> Array:
    """A diagonal `D ⪰ H`, in proportion to the diagonal of `H` if that is at hand."""
    shape = jnp.ones((), x.dtype)
    if hessian is not None:
        diagonal = jnp.abs(jnp.diag(hessian))
        shape = tree.ratio(diagonal, tree.max_abs(diagonal))
        shape = jnp.where(shape > tree.eps(x) ** 2, shape, 1)
    root = jnp.sqrt(shape)
    radius = power_iteration(lambda v: hvp(v / root) / root, x, 20)
    return shape * jnp.where(radius * unit > tree.eps(x) ** 2, radius, 1 / unit)


def _descend(
    model: Field, prox: Field, x: Array, grad: Array, step: Array, accuracy: Array, convex: bool
) -> tuple[Array, Array]:
    """FISTA in the metric. Returns the point, and the prox's subgradient of `g` there."""
    size = lambda v: tree.norm(v / jnp.sqrt(step))

    def advance(carry: Any) -> Any:
        z, _, y, t, _, first, _ = carry
        product = model(y - x)
        v = y - step * (grad + product)
        following = prox(v)
        uphill = tree.vdot((following - y) / step, following - z) < 0
        ahead, t, _ = momentum_step(t, following, z, uphill | (not convex))
        gap = size(following - y)
        # Along negative curvature the model has no minimum, so what we have must do.
        bounded = tree.vdot(y - x, product) >= 0
        return (
            following,
            (v - following) / step,
            ahead,
            t,
            gap,
            jnp.where(first < 0, gap, first),
            bounded,
        )

    one, noise = jnp.ones((), x.dtype), tree.eps(x) * size(x)
    start = (x, jnp.zeros_like(x), x, one, jnp.inf * one, -one, jnp.array(True))
    unfinished = lambda c: (c[4] > jnp.maximum(accuracy * c[5], noise)) & c[6]
    return iterate(advance, start, unfinished, _INNER_STEPS)[0][:2]
