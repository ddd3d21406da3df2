"""Steps that prove that there is no solution. Each test is relative to its own terms."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.base import tree
from jaxprox.core.result import Status
from jaxprox.core.solver import status_if
from jaxprox.core.tolerances import FLAT, NEGLIGIBLE, ROUNDING
from jaxprox.linalg import reductions
from jaxprox.solvers._interior_point.program import Program

_FAR = 0.1  # of `1/√eps`, from where on rounding hides any proof


def certified_status(
    model: Program,
    x: Array,
    primal_rays: Array,
    dual_rays: Array,
    gradient: Callable[[Array], Array] | None,
) -> Array:
    """The status that one of the rays is a certificate of, or `RUNNING`."""
    unit = lambda v: v / reductions.peaks(v, v)[0]
    return status_if(
        (jnp.any(jax.vmap(lambda y: _separates(model, x, unit(y)))(dual_rays)), Status.INFEASIBLE),
        (
            jnp.any(jax.vmap(lambda d: _falls(model, x, unit(d), gradient))(primal_rays)),
            Status.DIVERGED,
        ),
    )


def _separates(model: Program, x: Array, y: Array) -> Array:
    """Farkas' lemma, for a `y` of size 1: rows that add up to 0, and bounds that add up to less."""
    rows, eps = model.rows, tree.eps(x)
    bound = jnp.where(y < 0, rows.domain[0], rows.domain[1])
    y, bound = (jnp.where(jnp.isfinite(bound), v, 0) for v in (y, bound))
    noise = FLAT * eps * abs(rows).adjoint(jnp.abs(y))
    pull = jnp.maximum(jnp.abs(rows.adjoint(y)) - noise, 0)
    support, terms, weight, near, total, blur = reductions.sums(
        y * bound, jnp.abs(y * bound), jnp.abs(y), pull * jnp.abs(x), pull, noise * jnp.abs(x)
    )
    # A point that meets the rows would have to be that many times further than `x` and the bounds.
    imbalance = near + total * terms / weight
    return -support > imbalance * _FAR / eps**0.5 + ROUNDING * eps * terms + blur


def _falls(
    model: Program, x: Array, ray: Array, gradient: Callable[[Array], Array] | None
) -> Array:
    """Whether no row stops a `ray` of size 1, and along it `f` is straight and `f + g` falls.

    `gradient` is that of an `f` which may start to curve further on.
    """
    rows, eps = model.rows, tree.eps(x)
    ray = jnp.where(jnp.abs(ray) > eps**NEGLIGIBLE, ray, 0)
    r, size = rows.apply(ray), abs(rows).apply(jnp.abs(ray))
    r = jnp.where(jnp.abs(r) > eps**NEGLIGIBLE * size, r, 0)
    end = jnp.where(r < 0, rows.ends[0], rows.ends[1])
    rate = rows.if_kink(end, jnp.where(jnp.isinf(end), 0, jnp.sign(r) * jnp.inf))
    far = model.q if gradient is None else gradient(x + ray * model.sizes.length / eps**0.5)
    rise, slope, beyond, terms, curvature, flat = reductions.sums(
        jnp.where(r == 0, 0, rate * r),
        model.q * ray,
        far * ray,
        jnp.abs(model.q * ray),
        model.H.times(ray) * ray,
        model.curvature * ray**2,
    )
    return (curvature <= ROUNDING * eps * flat) & (
        jnp.maximum(slope, beyond) + rise < -(eps**0.5) * terms
    )
