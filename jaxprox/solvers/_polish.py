"""What the splitting methods share: their candidate, and a polish by the check's Newton step."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.base import tree
from jaxprox.base.tree import Tree
from jaxprox.core.candidate import Candidate, Verdict
from jaxprox.core.problem import Problem
from jaxprox.core.solver import Solver
from jaxprox.core.splitting import Splitting, inverse, split, times
from jaxprox.core.tolerances import ROUNDING


class Splitter(Solver):
    """Its state has the `units` that it works in, and in those the multipliers `y` of the terms."""

    _unrolls = True

    def validate(self, problem: Problem, x: Tree) -> None:
        if problem.prox._curved:
            self._refuse(
                "projections.constraint", "its maps must be linear", "augmented_lagrangian"
            )
        if not problem.prox._convex:
            self._refuse(problem.prox._name, "it is not convex, so it has no dual", "fista")

    def candidate(self, problem: Problem, state: Any) -> Candidate:
        step, (columns, rows) = state.step_size, state.units
        if (
            not state.y and columns is not None
        ):  # with no terms, the check works in the user's units
            step = step * jnp.min(tree.ravel_real(columns)[0], initial=1) ** 2
        return Candidate(
            x=state.x,
            step_size=step,
            splitting=splitting_of(problem, state),
            multipliers=list(map(times, rows, state.y)),
        )


def splitting_of(problem: Problem, state: Any) -> Splitting:
    return split(problem._with_kinks_in_g().prox, state.x, state.units)


def can_polish(verdict: Verdict) -> bool:
    return verdict.newton_point is not None and bool(verdict.newton_point.multipliers)


def polished(problem: Problem, candidate: Any, verdict: Any) -> tuple[Tree, list[Tree], Array]:
    """The check's Newton point and multipliers in the splitting's units, and whether to take them.

    On a wrong active set the Newton step leads away, so it must halve the fixed-point residual of
    the splitting, or leave only rounding.
    """
    parts, newton = candidate.splitting, verdict.newton_point
    smooth = parts.smooth(problem._with_kinks_in_g())
    step = tree.max_abs(verdict.prox_step / parts.flat_units(candidate.x)[0] ** 2)

    def in_units(x: Tree, y: list[Tree]) -> tuple[Tree, list[Tree]]:
        return parts.inward(x), list(map(times, inverse(parts.units.rows), y))

    def residual(u: Tree, y: list[Tree]) -> Array:
        w = tree.scale(step, y)
        point = smooth._evaluate(u)
        forward = tree.sub(tree.add_scaled(u, -step, point.grad), parts.adjoint(w, u))
        following = (
            parts.direct_prox(forward, step),
            parts.dual_prox(tree.add(w, parts.image(u)), step),
        )
        length = tree.ratio(tree.norm(tree.sub(following, (u, w))), tree.norm((u, w)))
        return jnp.where(jnp.isfinite(point.value), length, jnp.nan)

    old, new = in_units(candidate.x, candidate.multipliers), in_units(newton.x, newton.multipliers)
    before, after = jax.vmap(residual)(*jax.tree.map(lambda *v: jnp.stack(v), old, new))
    better = after <= jnp.maximum(before / 2, ROUNDING * tree.eps(candidate.x))
    return *new, newton.exists & better
