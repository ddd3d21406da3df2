"""The stopping test of the splitting methods: the optimality conditions, and the Newton step.

With `w = γy`, a solution and its multipliers are a fixed point of

    x = direct(x − γ∇f(x) − Bᵀw, γ),    w = dual_prox(w + Bx, γ).

Each entry of the first must hold beside that entry's own terms, and each row of the second beside
that row's. One Newton step on the pair then estimates `x* − x`, which shows a flat valley.
If that is not small it is taken, and the test repeated: a polish on the active set.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.base import tree
from jaxprox.base.loop import iterate
from jaxprox.base.tree import Tree
from jaxprox.core.expansion import by_entry, expand, linearise_prox
from jaxprox.core.problem import Problem
from jaxprox.core.solver import Certificate, Scales
from jaxprox.core.splitting import Splitting
from jaxprox.linalg.krylov import minres
from jaxprox.linalg.row_norms import row_norms
from jaxprox.stopping.infeasibility import falls_forever, rules_out
from jaxprox.stopping.newton_step import FLAT, NEGLIGIBLE, REDUCTION, ROUNDING
from jaxprox.stopping.scales import measure

_POLISHES = 3  # Newton steps: one may change the active set, and one mend the rounding of another


class Pair(NamedTuple):
    """A point and its multipliers, in the units of the splitting."""

    x: Tree
    y: list[Tree]
    moved: Array  # by a Newton step


def certify(
    problem: Problem,
    parts: Splitting,
    point: Tree,
    multipliers: list[Tree],
    *,
    step: Array,
    start: Tree,
    tol: Array,
    budget: Array,
    polish: Any,
    local: Callable[[Pair], tuple[Problem, Splitting]] | None = None,
) -> tuple[Certificate, Pair]:
    """How far `point` is from a solution, or a better point is; and which point that is.

    Args:
        problem: what to measure against.
        parts: the terms of its `g`.
        point: where.
        multipliers: those of `parts.image`.
        step: the solver's, which says how much rounding passes between `x` and the multipliers.
        start: `x0`, the only scale for a solution at 0 on which no force acts.
        tol: says which forces can be resolved.
        budget: the limit on products with the Newton system.
        polish: whether to look for a better point.
        local: if maps of `parts` are curved, a problem with linear ones to test a pair against.
    """
    first = Pair(parts.inward(point), multipliers, jnp.array(False))

    @jax.jit
    def test(pair: Pair) -> tuple[Certificate, Pair]:
        stated = (problem, parts) if local is None else local(pair)
        return _test(*stated, pair, step, parts.inward(start), tol, budget, proves=local is None)

    def again(carry: Any) -> Any:
        best, pair = carry
        found, following = test(pair)
        better = ~pair.moved | (found.error < best[0].error / 2)
        going = polish & following.moved & better & (found.error > tol)
        return tree.where(better, (found, pair), best), following._replace(moved=going)

    blank = tree.zeros_like(jax.eval_shape(test, first)[0])
    unfinished = lambda carry: carry[1].moved | (carry[0][0].error < 0)
    carry = (blank._replace(error=blank.error - 1), first), first
    return iterate(again, carry, unfinished, 1 + _POLISHES)[0][0]


def _test(
    problem: Problem,
    parts: Splitting,
    pair: Pair,
    step: Array,
    start: Tree,
    tol: Array,
    budget: Array,
    proves: bool,
) -> tuple[Certificate, Pair]:
    """The certificate of `pair`, and where the Newton step leads.

    `proves` is false for a linearisation, whose lack of a solution says nothing.
    """
    eps, point = tree.eps(pair.x), pair.x
    f, (y, rows) = expand(parts.smooth(problem), point), tree.ravel_real(pair.y)
    x, unravel, (forward, backward) = f.x, tree.ravel_real(point)[1], parts.flat_maps(point)
    y, step = y.astype(x.dtype), tree.or_one(step).astype(x.dtype)
    scales = Scales(0 * x, 0 * x, 0 * x) if problem.fun is None else measure(f, eps)
    smooth = tree.all_finite(scales)
    curvature, coupling, noise = tree.where(smooth, scales, Scales(0 * x, 0 * x, 0 * x))
    flat = lambda v: tree.ravel_real(v)[0].astype(x.dtype)

    # The step γ turns the terms of the gradient into lengths, of which none exceeds that of x.
    least, zero = eps * tree.max_abs(start), eps**NEGLIGIBLE
    length = tree.max_abs(x) + least
    y = jnp.where(step * tree.max_abs(y) <= zero * length, 0, y)
    forces = coupling + jnp.abs(f.grad) + row_norms(backward, y)
    force, steepest = tree.max_abs(forces), tree.max_abs(curvature)
    move = jnp.minimum(step, 1 / steepest) * force
    length = jnp.where(length <= zero * move, move, length)
    gamma = jnp.fmin(length / force, 1 / steepest)
    gamma = jnp.where(gamma < jnp.inf, gamma, step / eps**0.5)
    size = jnp.abs(x) + gamma * forces + least
    size = jnp.where(size <= ROUNDING * eps * length, length, size)

    # Stationarity. `change` is `z − x`, but not lost in the rounding of x.
    slope, prox = f.grad + backward(y), lambda v, t: flat(parts.direct_prox(unravel(v), t))
    v = x - gamma * slope
    z, P = linearise_prox(lambda v: prox(v, gamma), v)
    change = -(gamma * slope + (v - z))
    # Weak forces get a longer step, up to where it lifts the rounding of the strongest to `tol`.
    longest = jnp.where(force > 0, jnp.maximum(length / force, gamma), gamma)
    own = jnp.clip(jnp.fmin(size / forces, 1 / curvature), gamma, longest * jnp.fmax(tol / eps, 1))
    if by_entry(problem._with(prox=parts.direct), point):
        ahead = x - own * slope
        imbalance = own * slope + (ahead - prox(ahead, unravel(own)))
    else:  # the entries that the prox moves share their units
        imbalance = jnp.where(v == z, own * slope, change)
        size = jnp.where(v == z, size, tree.max_abs(jnp.where(v == z, 0, size)))

    # Feasibility and complementarity. A row that rests on a bound other than 0 has a size of its
    # own, and any other takes one from its entries.
    w, image = gamma * y, forward(x)
    target, Q = linearise_prox(lambda v: flat(parts.prox(rows(v), gamma)), w + image)
    moved = flat(parts.dual_prox(rows(w + image), gamma)) != 0
    gap, terms = jnp.where(moved, image - target, -w), row_norms(forward, x)
    bound = parts.constrained(point) & moved & (target != 0)
    extent = parts.pooled(
        jnp.abs(target) + jnp.where(bound, terms, row_norms(forward, size)), point
    )

    relative = lambda d, size: tree.max_abs(tree.ratio(d, size))
    violation = relative(gap, extent)
    residual = jnp.maximum(relative(imbalance, size), violation)
    rounding = tree.norm(gamma * noise + eps * size)
    near = smooth & (residual <= jnp.sqrt(tol))
    along, dw = _newton_step(
        lambda a, b: (gamma * f.product(a) + backward(flat(b)), tree.scale(-1, rows(forward(a)))),
        lambda a, b: (P(a), tree.sub(b, rows(Q(flat(b))))),
        (change, rows(gap)),
        rounding,
        jnp.where(near, budget, 0),
    )
    unbounded = proves and falls_forever(problem, parts, point, f, steepest, change)
    error = jnp.where(unbounded, 1, jnp.maximum(residual, relative(change + along, size)))
    # From `z`, so that what the direct term holds at a kink or a bound is exactly there.
    ahead = unravel(prox(z + along, jnp.zeros_like(gamma)))
    following = Pair(ahead, rows(jnp.where(moved, y + (gap + flat(dw)) / gamma, 0)), near)
    sound = lambda e: jnp.where(jnp.isfinite(f.value), jnp.minimum(e, 1 / eps), jnp.nan)
    found = Certificate(
        sound(error),
        f.value,
        gamma * flat(parts.outward(parts.outward(unravel(jnp.ones_like(x))))),
        # Rounding excuses an error whose square is small, but not such a violation.
        sound(jnp.where(violation > tol, jnp.maximum(error, jnp.sqrt(violation)), error)),
        residual <= ROUNDING * eps,
        infeasible=proves and problem.prox._constrains and rules_out(parts, point, y, terms),
        unbounded=unbounded,
        grad=flat(parts.inward(unravel(f.grad))),
    )
    return found, following


def _newton_step(
    field: Callable[[Array, Tree], tuple[Array, Tree]],
    resolvent: Callable[[Array, Tree], tuple[Array, Tree]],
    residual: tuple[Array, Tree],
    rounding: Array,
    budget: Array,
) -> tuple[Array, Tree]:
    """The two halves of `d − r`, where `d − P(d − Kd) = r`; 0 if it shows nothing.

    `K` and `P` are the Jacobians `field` and `resolvent`. As in the implicit rule, `d = r + Pu`
    gives a system that is symmetric once the rows of the multipliers change sign. Its vectors
    stay pytrees, as XLA takes as long to join long arrays as to do all the rest.
    """
    K, P = lambda u: field(*u), lambda u: resolvent(*u)
    signed = lambda u: (u[0], tree.scale(-1, u[1]))
    matvec = lambda u: signed(P(tree.add(tree.sub(u, p := P(u)), K(p))))
    rhs = signed(P(tree.sub(residual, K(residual))))
    norm = tree.norm(rhs)
    unit = tree.divide(rhs, tree.or_one(norm))
    u = minres(matvec, unit, jnp.fmin(rounding / norm, REDUCTION), budget)[0]
    # Where the solutions are not unique, rounding sends the step along them, however far.
    product = matvec((u[0], tree.zeros_like(u[1])))
    curvature = tree.vdot((u[0], product[1]), product)
    shows = jnp.abs(curvature) > FLAT * tree.eps(u) * tree.squared_norm(u[0])
    return jax.tree.map(lambda v: jnp.where(shows, norm * v, 0), P(u))
