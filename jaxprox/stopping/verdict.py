"""Which test a solver's state gets, and what its figure counts for."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxprox.base import tree
from jaxprox.base.loop import iterate
from jaxprox.base.tree import Tree
from jaxprox.core.expansion import expand
from jaxprox.core.problem import Problem
from jaxprox.core.solver import Certificate, Solver
from jaxprox.linalg import reductions
from jaxprox.stopping import kkt, newton_step, scales

_LEAST_PRODUCTS = 12  # find the few flat directions of a large problem, even after a warm start
_BLUR = newton_step.NOISE * newton_step.ROUNDING  # of a curvature, in eps of its terms
_STEADY_STEPS = 8  # one may land where rounding happens to be the same


def default_tol(x: Tree) -> float:
    return 1e-9 if tree.eps(x) < 1e-10 else 5e-6


def certify(
    solver: Solver,
    problem: Problem,
    state: Any,
    start: Tree,
    tol: Array,
    products: Array,
    polish: Any = False,
) -> Certificate:
    """Test `state`, with about so many `products` with the Hessian if the problem is large."""
    if (own := solver._certify(problem, state)) is not None:
        return own
    eps, polish = tree.eps(start), polish & (tol > 0)
    tol = jnp.where(tol > 0, tol, default_tol(start))
    state, local = solver._local(problem, state) or (state, None)
    given, dual, problem = problem, solver._dual(problem, state), solver._restate(problem)
    if dual is not None and dual[1]:
        size = tree.size((state.x, dual[1]))
        found, better = kkt.certify(
            problem,
            dual[0],
            state.x,
            dual[1],
            step=solver._prox_step(problem, state),
            start=start,
            tol=tol,
            budget=_budget(size, products),
            polish=polish,
            local=local,
        )
        moved = solver._move(given, state, better.x, better.y)
        return found._replace(state=tree.where(better.moved, moved, state))
    x, unravel = tree.ravel_real(state.x)
    test = functools.partial(
        newton_step.certify,
        problem,
        step=solver._prox_step(problem, state),
        start=start,
        tol=tol,
        budget=_budget(len(x), solver._test_products(state, products)),
        finish=solver._learns(state),
    )
    if (known := solver._expansion(problem, state)) is not None:
        return test(state.x, *known)
    if len(x) > scales.FEW:
        f = expand(problem, state.x)
        return test(state.x, f, scales.measure(f, eps))

    def examine(x: Array) -> tuple[Certificate, Array]:
        f = expand(problem, unravel(x))
        units, hessian = scales.with_hessian(f, eps)
        units = scales.with_row_terms(units, problem.fun, unravel(x))
        return test(unravel(x), f, units, hessian), hessian

    return examine(x)[0] if problem._quadratic else _if_steady(examine, x, tol)


def _if_steady(
    examine: Callable[[Array], tuple[Certificate, Array]], x: Array, tol: Array
) -> Certificate:
    """The test at `x`. If the verdict hangs on `steady`, it runs again a few Newton steps on.

    Kantorovich's theorem asks that the curvature hold that far. In a curved valley the rounding of
    `x` alone can make it many times what it is on the floor. A loop holds `f` only once.
    """

    def look(carry: tuple[Certificate, Array, Array]) -> tuple[Certificate, Array, Array]:
        old, here, looks = carry
        d = old.newton_step
        found, there = examine(jnp.where(looks == 0, x, x + _STEADY_STEPS * d))
        along = d[:, None] * d[None]
        terms, changes = ((along * h).ravel() for h in (here, there - here))
        # Where the Hessian varies at all, the two may agree by the luck of their rounding.
        blur = jnp.where(changes == 0, 0, _BLUR * tree.eps(x) * jnp.abs(terms))
        curvature, change, rounding = reductions.sums(terms, changes, blur)
        steady = old.steady & (jnp.abs(change) + rounding <= jnp.abs(curvature) / 2)
        return tree.where(looks == 0, found, old._replace(steady=steady)), there, looks + 1

    def doubtful(carry: tuple[Certificate, Array, Array]) -> Array:
        return (carry[2] == 0) | ((carry[0].error > tol) & (carry[0].settled ** 2 <= tol))

    zero, blank, no = jnp.zeros((), x.dtype), jnp.zeros_like(x), jnp.array(False)
    start = Certificate(zero, zero, blank, zero, no, no, no, blank, blank, no, grad=blank)
    hessian = jnp.zeros((len(x), len(x)), x.dtype)
    return iterate(look, (start, hessian, jnp.int32(0)), doubtful, 2)[0][0]


def _budget(size: int, products: Array) -> Any:
    # Rounding makes a Krylov method take a few times the unknowns.
    return 4 * size if size <= scales.FEW else _LEAST_PRODUCTS + jnp.minimum(products, 4 * size)


def residual(certificate: Certificate, stuck: Array, eps: float) -> Array:
    """The error in `x`; or where rounding keeps it from falling, its square: the error in `f`."""
    error = jnp.where(stuck, certificate.settled, certificate.error)
    squared = jnp.minimum(error, jnp.maximum(error**2, eps))
    return jnp.where((stuck | certificate.at_rounding) & certificate.steady, squared, error)
