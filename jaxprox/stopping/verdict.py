"""Which test a solver's state gets, and what its figure counts for."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxprox.base import tree
from jaxprox.base.tree import Tree
from jaxprox.core.expansion import expand
from jaxprox.core.problem import Problem
from jaxprox.core.solver import Certificate, Solver
from jaxprox.stopping import kkt, newton_step, scales

_LEAST_PRODUCTS = 12  # find the few flat directions of a large problem, even after a warm start


def default_tol(x: Tree) -> float:
    return 1e-9 if tree.eps(x) < 1e-10 else 5e-6


def certify(
    solver: Solver,
    problem: Problem,
    state: Any,
    start: Tree,
    tol: Array,
    products: Array,
    polish: bool = False,
) -> Certificate:
    """Test `state`, with about so many `products` with the Hessian if the problem is large."""
    if (own := solver._certify(problem, state)) is not None:
        return own
    dual, problem = solver._dual(problem, state), solver._restate(problem)
    if dual is not None and dual[1]:
        size = tree.size((state.x, dual[1]))
        found, better = kkt.certify(
            problem,
            dual[0],
            state.x,
            dual[1],
            step=state.step_size,
            start=start,
            tol=jnp.where(tol > 0, tol, default_tol(start)),
            budget=_budget(size, products),
            polish=polish & (tol > 0),
        )
        moved = solver._move(problem, state, better.x, better.y)
        return found._replace(state=tree.where(better.moved, moved, state))
    f, known = solver._expansion(problem, state) or (expand(problem, state.x), None)
    products += solver._extra_products(state)
    return newton_step.certify(
        problem,
        state.x,
        f,
        known or scales.measure(f, tree.eps(start)),
        step=solver._prox_step(problem, state),
        start=start,
        tol=jnp.where(tol > 0, tol, default_tol(start)),
        budget=_budget(len(f.x), products),
        finish=solver._learns(state),
    )


def _budget(size: int, products: Array) -> Any:
    # Rounding makes a Krylov method take a few times the unknowns.
    return 4 * size if size <= scales.FEW else _LEAST_PRODUCTS + jnp.minimum(products, 4 * size)


def residual(certificate: Certificate, stuck: Array, eps: float) -> Array:
    """The error in `x`; or where rounding keeps it from falling, its square: the error in `f`."""
    error = jnp.where(stuck, certificate.settled, certificate.error)
    squared = jnp.minimum(error, jnp.maximum(error**2, eps))
    return jnp.where((stuck | certificate.at_rounding) & certificate.steady, squared, error)
