"""The Barzilai-Borwein step, with a non-monotone line search."""

import jax.numpy as jnp
from jax import Array, lax

from jaxprox.core.problem import Problem
from jaxprox.core.unrolling import piecewise_constant
from jaxprox.steps._backtracking import after_trial, shrinkage
from jaxprox.steps._rule import Memory, Rule, Trial


class BarzilaiBorwein(Rule):
    _searches = True

    def _decide(
        self, problem: Problem, memory: Memory, trial: Trial, cautious: bool, lenient: bool
    ) -> tuple[Array, Memory]:
        gamma_l = jnp.where(
            jnp.isnan(trial.gamma_l_by_values), trial.gamma_l, trial.gamma_l_by_values
        )
        # The prox step guarantees this decrease of f + g, so no value of g is needed.
        decrease = trial.gain * ((0.5 if cautious else 1) - 1e-4 - gamma_l / 2)
        accept = (trial.gamma_l < jnp.inf) & (memory.credit + decrease >= 0)
        secant = jnp.where(trial.gamma_l > 0, jnp.minimum(1 / trial.gamma_l, 1e6), 2)
        secant = piecewise_constant(problem, secant)
        factor = jnp.where(
            accept, jnp.where(trial.may_grow, secant, 1), shrinkage(problem, memory, gamma_l, 0.5)
        )
        credit = jnp.where(accept, 0.85 * (memory.credit + decrease), memory.credit)
        return accept, after_trial(memory, accept, factor)._replace(
            credit=lax.stop_gradient(credit)
        )


def barzilai_borwein() -> Rule:
    """`‖Δx‖² / ⟨Δx, Δ∇f⟩` from the last move, safeguarded by a non-monotone line search.

    For `gradient_descent`, `proximal_gradient` and `projected_gradient`.

    Examples:
        >>> solver = solvers.gradient_descent(steps.barzilai_borwein())
        >>> print(minimize(lambda x: jnp.cosh(x - 1), 4.0, solver=solver).x.round(6))
        1.0
    """
    return BarzilaiBorwein()
