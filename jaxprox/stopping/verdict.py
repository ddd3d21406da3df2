"""Which test a solver's state gets, and what its figure counts for."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxprox.base import tree
from jaxprox.base.loop import iterate
from jaxprox.base.tree import Tree
from jaxprox.core.expansion import Expansion, expand
from jaxprox.core.problem import Problem
from jaxprox.core.solver import Certificate, Scales, Solver
from jaxprox.stopping import kkt, newton_step, scales

_LEAST_PRODUCTS = 12  # find the few flat directions of a large problem, even after a warm start

_Local = tuple[Expansion, Scales, Array]  # `f` near a point, with its Hessian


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

    def examine(x: Array) -> _Local:
        f = expand(problem, unravel(x))
        return f, *scales.with_hessian(f, eps)

    test = functools.partial(test, state.x)
    return test(*examine(x)) if problem._quadratic else _if_steady(examine, test, x, tol)


def _if_steady(
    examine: Callable[[Array], _Local], test: Callable[..., Certificate], x: Array, tol: Array
) -> Certificate:
    """The test at `x`, and if its verdict is close, again with the Hessian from one step back.

    Kantorovich's theorem asks that the two give about the same step. In a curved valley the
    rounding of `x` alone can make the curvature many times what it is on the floor. Then the
    Hessian gives no entry a size, and rounding excuses nothing. A loop holds `f` only once.
    """

    def look(carry: tuple[Certificate, Scales, Array]) -> tuple[Certificate, Scales, Array]:
        old, here, first = carry
        d = old.newton_step
        f, there, hessian = examine(x - d)
        value, grad, here = tree.where(first, (f.value, f.grad, there), (old.value, old.grad, here))
        found = test(f._replace(x=x, value=value, grad=grad), here, hessian)
        holds = jnp.all(jnp.abs(found.newton_step - d) <= (jnp.abs(d) + tol * jnp.abs(x)) / 2)
        error, settled = (jnp.maximum(e, ~holds * old.alone) for e in (old.error, old.settled))
        old = old._replace(error=error, settled=settled, steady=old.steady & holds)
        return tree.where(first, found, old), here, no

    def close(carry: tuple[Certificate, Scales, Array]) -> Array:
        found, _, first = carry
        return first | ((jnp.maximum(found.error, found.alone) > tol) & (found.settled**2 <= tol))

    zero, blank, no = jnp.zeros((), x.dtype), jnp.zeros_like(x), jnp.array(False)
    start = Certificate(zero, zero, blank, zero, no, no, no, blank, blank, no, None, blank, zero)
    return iterate(look, (start, Scales(blank, blank, blank), ~no), close, 2)[0][0]


def _budget(size: int, products: Array) -> Any:
    # Rounding makes a Krylov method take a few times the unknowns.
    return 4 * size if size <= scales.FEW else _LEAST_PRODUCTS + jnp.minimum(products, 4 * size)


def residual(certificate: Certificate, stuck: Array, eps: float) -> Array:
    """The error in `x`; or where rounding keeps it from falling, its square: the error in `f`."""
    error = jnp.where(stuck, certificate.settled, certificate.error)
    squared = jnp.minimum(error, jnp.maximum(error**2, eps))
    return jnp.where((stuck | certificate.at_rounding) & certificate.steady, squared, error)
