"""The stopping test: the Newton step to a solution, beside the size of each entry.

A solution is a fixed point of `z = prox(x − γ∇f(x), γ)`. One Newton step on that equation estimates
`x* − x` in any units. With `P` the Jacobian of the prox, it solves a symmetric system on the
entries that the prox leaves free, which for `g = 0` is `Hd = −∇f`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxprox.base import tree
from jaxprox.base.tree import Tree
from jaxprox.core.expansion import Expansion, by_entry, flat_prox, linearise_prox
from jaxprox.core.operator import is_whole
from jaxprox.core.problem import Problem
from jaxprox.core.solver import Certificate, Scales
from jaxprox.linalg import reductions
from jaxprox.linalg.equilibration import signs
from jaxprox.linalg.hessian import first_pivot_below
from jaxprox.linalg.krylov import SINGULAR, UNBOUNDED, smoothed_cg
from jaxprox.steps._initial import step_of_g
from jaxprox.stopping.scales import FEW

ROUNDING = 8  # a gradient within so many eps of its terms is as small as it can be made
NOISE = 4  # a slope within so many times the gradient's measured rounding may be that alone
FLAT = 2  # curvature within so many eps of the diagonal's cannot be told from 0
GAP = 0.4  # a flat direction is a null space only if the others curve by eps to this power
REDUCTION = 1e-3  # of a gradient that is mostly rounding, so that a slope beneath that shows
NEGLIGIBLE = 0.75  # a split term gives no exact 0, so `eps` to this power of a sum counts as 0


class _System(NamedTuple):
    """`matvec(u) = rhs`, whose solution gives the Newton step `step(u)`."""

    matvec: Callable[[Array], Array]
    rhs: Array
    step: Callable[[Array], Array]
    restrict: Callable[[Array], Array]  # to the directions that are free
    weight: Any  # `rhs` is this times the gradient of f + g
    curvature: Array  # of f + g along each entry
    noise: Array  # in the gradient of f + g
    size: Array  # of each entry, before `f` has its say
    prox_step: Array
    stiffness: Any = 0  # the curvature of a separable g


def certify(
    problem: Problem,
    point: Tree,
    f: Expansion,
    scales: Scales,
    hessian: Array | None = None,
    *,
    step: Array,
    start: Tree,
    tol: Array,
    budget: Array,
    finish: bool,
) -> Certificate:
    """How far `point` is from a solution.

    Args:
        problem: what to measure against.
        point: where.
        f: the expansion there.
        scales: likewise.
        hessian: likewise, if the unknowns are few.
        step: the solver's, for where `f` gives no scale, and for a `g` that is not convex.
        start: `x0`, the only scale for a solution at 0.
        tol: says how closely to solve for the step.
        budget: the limit on products with the Hessian.
        finish: solve for the step even once it is known to be long, as the solver can use it.
    """
    x, eps = f.x, tree.eps(point)
    step = tree.or_one(step).astype(x.dtype)
    # Where the Hessian is not finite, the solver's step stands in for it.
    smooth = jnp.isfinite(sum(scales))
    stand_in: Any = 1 / step, jnp.abs(x) / step, 0
    scales = Scales(*(jnp.where(smooth, *pair) for pair in zip(scales, stand_in, strict=True)))
    build = _by_entry if by_entry(problem, point) else _coupled
    system = build(problem, point, f, scales, step)

    # An entry at 0 takes its size from the terms of its gradient: those of the other entries, and
    # those that its rounding reveals. In a sum of squares the second are at most √(2f·curvature).
    unit = lax.rsqrt(system.curvature)  # of each entry: equal numbers of them change `f` alike
    hidden = jnp.minimum(system.noise * (1 / eps), jnp.sqrt(jnp.abs(f.value)) / unit)
    least, *floors = _floors(x, tree.ravel_real(start)[0], scales.curvature, eps, tol)
    own = system.size + least
    size = own + (scales.coupling + hidden) * unit * unit

    scale = system.weight * unit  # gives the system a diagonal of about 1
    rhs, few = scale * system.rhs, len(x) <= FEW
    # A gradient may round to 0 by luck. With its rounding added, the step shows what that can hide.
    b = rhs + scale * system.restrict(signs(x, 1)[0] * scales.noise / 2) if few else rhs
    backward, peak = reductions.peaks(tree.ratio(rhs * unit, size), b)
    # What is left could hide an error of `tol` only at a condition number above `1/tol`.
    rtol = jnp.maximum(tol**2 / backward, REDUCTION * jnp.minimum(eps / backward, 1))
    flat = FLAT * (jnp.clip(backward, eps, eps**0.5) if f.exact else eps**0.5)
    u, ending = smoothed_cg(
        lambda u: scale * system.matvec(scale * u),
        b,
        peak,
        rtol=eps if few else rtol,
        noise=NOISE * scale * system.noise,
        flat=flat,
        enough=None if finish or few else jnp.sqrt(tol) * size / unit,
        max_steps=budget,
    )
    d = system.step(scale * jnp.where(jnp.isfinite(u), u, rhs))
    lost = ending == UNBOUNDED  # no solution is near, however short the step
    if hessian is not None and len(x):
        steps = jnp.where(ending == SINGULAR, len(x), 0)
        pivot = first_pivot_below(scale[:, None] * hessian * scale[None], eps**GAP, steps)
        lost |= pivot > (ROUNDING + len(x)) * flat
    distance = jnp.maximum(jnp.maximum(jnp.abs(d), jnp.abs(rhs) * unit), lost * jnp.abs(x))
    # Beside a pole an entry is tiny too, but its step leads outward, and is the longest.
    outward = jnp.where(x * d > x * x / 4, d / unit, 0)
    sizes = size, *(size + v for v in floors), *([] if hessian is None else [own + floors[1]])
    errors = (tree.ratio(distance, total) for total in sizes)
    longest, leaving, plain, *worst = reductions.peaks(d / unit, outward, *errors)
    worst = [jnp.maximum(error, ((leaving == longest) & (longest > 0)) * plain) for error in worst]
    sound = lambda error: jnp.where(jnp.isfinite(f.value), jnp.minimum(error, 1 / eps), jnp.nan)
    strict, settled, *alone = map(sound, worst)
    return Certificate(
        strict,
        f.value,
        jnp.broadcast_to(system.prox_step, x.shape),
        settled,
        at_rounding=backward <= ROUNDING * eps,
        # Beside a null space, a long step shows that other directions are nearly flat.
        steady=(ending != SINGULAR) | (settled <= tol**0.75),
        infeasible=jnp.array(False),
        newton_step=d,
        curvature=scales.curvature + system.stiffness,
        unbounded=jnp.array(False),
        grad=f.grad,
        alone=alone[0] if alone else None,
    )


def _floors(x: Array, start: Array, curvature: Array, eps: float, tol: Array) -> list[Array]:
    """Sizes for an entry whose solution is 0 and whose gradient has no terms.

    It counts as 0 within `eps²` of the largest entry, in its own units; or within `tol²` of its
    start; or, once the solver is stuck, within `tol` of that.
    """
    root, fractions = jnp.sqrt(curvature), (tol**2, tol)
    shrunk = [
        jnp.where(jnp.abs(x) <= fraction * jnp.abs(start), start, 0) for fraction in fractions
    ]
    largest = reductions.peaks(*(root * v for v in (x, *shrunk)))
    borrowed = [jnp.where(curvature > 0, peak / root, 0) for peak in largest]
    floors = [eps**2 / tol * borrowed[0]]
    for fraction, other in zip(fractions, borrowed[1:], strict=True):
        floor = fraction * jnp.where(start != 0, jnp.abs(start), other)
        floors.append(jnp.where(jnp.abs(x) <= floor, floor / tol, 0))
    return floors


def _by_entry(problem: Problem, point: Tree, f: Expansion, scales: Scales, step: Array) -> _System:
    """For a separable `g`: each entry has its own prox step, and `P` is diagonal."""
    x, eps, g = f.x, tree.eps(point), problem.prox
    # Along an entry with no curvature, a long step shows what a short one hides.
    metric = jnp.maximum(scales.curvature, eps**0.5 * jnp.where(x != 0, jnp.abs(f.grad / x), 0))
    gamma = jnp.where(metric > 0, 1 / metric, _long_step(problem, point, step))
    gamma = jnp.minimum(gamma, jnp.finfo(x.dtype).max)
    if not g._convex:  # its fixed points at one step are not those at a longer one
        gamma = jnp.minimum(gamma, step)
    metric = jnp.where(metric > 0, metric, 1 / gamma)
    if g._is_zero:
        same, noise = lambda u: u, scales.noise + eps * jnp.abs(f.grad)
        return _System(f.product, -f.grad, same, same, 1, metric, noise, jnp.abs(x), gamma)
    v = x - gamma * f.grad
    z, jacobian = _prox_at(problem, point, v, gamma)
    p, slope, blur = jacobian(jnp.ones_like(x)), (v - z) / gamma, jnp.where(v == z, 0, jnp.abs(v))
    if g._piecewise:  # the exact slope, where `v − z` has the rounding of x
        ends = g._subdifferential(tree.ravel_real(point)[1](z))
        slope, blur = (
            jnp.clip(slope, *(tree.ravel_real(tree.cast(e, point))[0] for e in ends)),
            0 * x,
        )
    free = p > 0
    g_curvature = jnp.where(free, (1 - p) / (p * gamma), 0)
    return _System(
        lambda u: f.product(u) + g_curvature * u,
        jnp.where(free, -(f.grad + slope) / p, 0),
        lambda u: jnp.where(free, u, z - x),
        lambda u: u,
        free.astype(x.dtype),
        metric + jnp.abs(g_curvature),
        jnp.where(free, scales.noise + eps * (jnp.abs(f.grad) + blur / gamma), 0),
        jnp.abs(x),
        gamma,
        jnp.abs(g_curvature),
    )


def _coupled(problem: Problem, point: Tree, f: Expansion, scales: Scales, step: Array) -> _System:
    """For any other `g`, with one prox step for all entries."""
    x, eps = f.x, tree.eps(point)
    norm, terms = reductions.norms(x, scales.coupling + jnp.abs(f.grad) + scales.noise / eps)
    steepest = tree.max_abs(scales.curvature)
    # An inner loop gives no exact 0, but a fraction of the step that led there.
    zero = 0 if is_whole(problem.prox, point) else eps**NEGLIGIBLE * terms / steepest
    gamma = jnp.where(norm > jnp.where(steepest > 0, zero, 0), norm / terms, 1 / steepest)
    gamma = jnp.where(gamma < jnp.inf, gamma, _long_step(problem, point, step)).astype(x.dtype)
    if not problem.prox._convex:
        gamma = jnp.minimum(gamma, step)
    v = x - gamma * f.grad
    z, P = _prox_at(problem, point, v, gamma)
    change = -(gamma * f.grad + (v - z))  # `z − x`, but not lost in the rounding of x
    # The entries that the prox moves share their units, and its rounding.
    moved, blur = v != z, tree.max_abs(jnp.where(v != z, jnp.maximum(jnp.abs(v), jnp.abs(x)), 0))
    held = tree.ratio(jnp.abs(v - z), jnp.abs(v - z) + jnp.abs(z))  # about the diagonal of I − P
    curvature = scales.curvature + held / gamma
    return _System(
        lambda u: P((u - (p := P(u))) / gamma + f.product(p)),
        P(change) / gamma,
        lambda u: change + P(u - change),
        P,
        jnp.ones_like(x),
        jnp.where(curvature > 0, curvature, 1 / gamma),
        scales.noise + eps * (jnp.abs(f.grad) + moved * blur / gamma),
        jnp.where(moved, blur, jnp.abs(x)),
        gamma,
    )


def _long_step(problem: Problem, x: Tree, step: Array) -> Array:
    longest = step / tree.eps(x) ** 0.5
    return longest if problem.fun is not None else jnp.fmax(longest, step_of_g(problem, x))


def _prox_at(problem: Problem, point: Tree, v: Array, gamma: Array) -> tuple[Array, Any]:
    prox = flat_prox(problem, point)
    return linearise_prox(lambda u: prox(u, gamma), v, cheap=is_whole(problem.prox, point))
