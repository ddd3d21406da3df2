"""The smooth half of ADMM: `argmin_u τf(u) + (ω/2)‖u − a‖² + ½‖Bu − b‖²`."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from jaxprox._jax import control
from jaxprox._jax.batching import across_batch
from jaxprox._jax.closure import detached
from jaxprox.base import tree
from jaxprox.base.loop import iterate
from jaxprox.base.tree import Tree
from jaxprox.core import implicit
from jaxprox.core.operator import rounding
from jaxprox.core.problem import Problem
from jaxprox.core.splitting import Splitting
from jaxprox.core.unrolling import may_be_unrolled
from jaxprox.linalg.hessian import Field, as_matrix, flatten
from jaxprox.linalg.krylov import cg
from jaxprox.linalg.linear_maps import dot
from jaxprox.steps._line_search import along, line_minimum

DENSE_LIMIT = 1024  # unknowns; beyond it the solve is matrix-free
_REDUCTION = 1e-3  # of the gradient in one inexact solve


class Factors(NamedTuple):
    hessian: Array
    gram: Array  # ωI + BᵀB
    step: Array
    cholesky: Array  # of step·hessian + gram


def factorise(
    problem: Problem, parts: Splitting, omega: float, x: Tree, step: Array
) -> Factors | None:
    """A cache for a small quadratic `f`; `None` otherwise."""
    v = tree.ravel_real(x)[0]
    if not problem._quadratic or v.size > DENSE_LIMIT:
        return None
    hessian, gram = _products(problem, parts, omega, x)
    return _at_step(as_matrix(hessian, v), as_matrix(gram, v), step)


def refresh(
    problem: Problem, parts: Splitting, omega: float, x: Tree, step: Array, factors: Factors | None
) -> Factors | None:
    """Factorise again only if the step has changed, or in a user's loop the matrices."""
    if factors is None:
        return None
    changed, again = factors.step != step, lambda: _at_step(factors.hessian, factors.gram, step)
    if not problem._fixed:
        probe = tree.scatter_like(tree.ravel_real(x)[0])
        for product, matrix in zip(
            _products(problem, parts, omega, x), (factors.hessian, factors.gram), strict=True
        ):
            miss = tree.norm(product(probe) - dot(matrix, probe))
            changed |= miss > rounding(x) * tree.norm(dot(jnp.abs(matrix), probe))
        again = lambda: factorise(problem, parts, omega, x, step)  # type: ignore[assignment,return-value]
    return control.cond(across_batch(jnp.any, changed), again, lambda: factors)


def _products(problem: Problem, parts: Splitting, omega: float, x: Tree) -> tuple[Field, Field]:
    """With the Hessian of `f`, and with `ωI + BᵀB`."""
    grad = flatten(lambda u: problem._evaluate(u).grad, x)
    gram = flatten(lambda u: tree.add_scaled(parts.adjoint(parts.image(u), u), omega, u), x)
    return jax.linearize(grad, tree.ravel_real(x)[0])[1], gram


def smooth_update(
    problem: Problem,
    parts: Splitting,
    omega: float,
    step: Array,
    targets: tuple[Tree, list[Tree]],
    start: Tree,
    factors: Factors | None,
) -> Tree:
    """Solved as a correction to `start`, so that an inexact solve does not move the fixed point."""
    a, b = targets

    def gradient(u: Tree) -> Tree:
        penalty = parts.adjoint(tree.sub(parts.image(u), b), u)
        penalty = tree.add_scaled(penalty, omega, tree.sub(u, a))
        point = problem._evaluate(u)
        # The formula for ∇f may go on past the edge of the domain, as 1/x does for log x.
        return tree.add_scaled(
            penalty, jnp.where(jnp.isfinite(point.value), step, jnp.nan), point.grad
        )

    v, unravel = tree.ravel_real(start)
    grad = flatten(gradient, start)
    if factors is not None:
        solve = lambda r: cho_solve((factors.cholesky, True), r)
        if not may_be_unrolled(problem):
            return unravel(v - solve(grad(v)))
        # The factors may be those of an earlier problem with equal values, so they are constants.
        product = lambda d: jax.jvp(grad, (v,), (d,))[1]
        move = lax.custom_linear_solve(product, grad(v), lambda _, r: solve(r), symmetric=True)
        return unravel(v - move)
    # The derivative is that of the minimiser, so a step that is unrolled must come close to it.
    rtol = tree.eps(v) ** 0.5 if may_be_unrolled(problem) else _REDUCTION
    u = detached(lambda: _newton_cg(grad, v, rtol))
    return unravel(implicit.fixed_point(u, grad))


def _at_step(hessian: Array, gram: Array, step: Array) -> Factors:
    matrix = step * hessian + gram
    margin = 8 * tree.eps(matrix) * len(matrix) ** 0.5  # keeps rounding from making it indefinite
    return Factors(
        hessian, gram, step, jnp.linalg.cholesky(matrix + jnp.diag(margin * jnp.diag(matrix)))
    )


def _newton_cg(grad: Field, x: Array, rtol: Any) -> Array:
    """Minimise a strongly convex function until its gradient is `rtol` of what it is at `x`."""
    first = grad(x)
    target = rtol * tree.norm(first)

    def step(carry: Any) -> Any:
        x, g, _ = carry
        hvp = jax.linearize(grad, x)[1]
        fraction = tree.ratio(target, tree.norm(g)) / 2
        direction = cg(hvp, -g, fraction, 50 + 2 * x.size, indefinite=True)[0]
        t = line_minimum(along(x, direction, grad), jnp.ones((), x.dtype), rtol=0.3)
        following = x + t * direction
        moved = tree.norm(following - x) > 8 * tree.eps(x) * tree.norm(x)
        return following, grad(following), moved

    unfinished = lambda carry: (tree.norm(carry[1]) > target) & carry[2]
    return iterate(step, (x, first, jnp.array(True)), unfinished, 50)[0][0]
