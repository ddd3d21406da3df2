"""Rules for the `step_size` of a solver, beside a plain number or an optax schedule."""

from typing import Any

from jaxprox.core import inputs, rules
from jaxprox.core.rules import Rule

__all__ = ["backtracking", "barzilai_borwein", "diminishing", "exact", "geometric", "polyak"]


def backtracking(
    initial: Any = None, *, shrink: Any = 0.5, grow: Any = 1.1, sufficient_decrease: Any = 0.5
) -> Rule:
    """The default: shrink the step until it passes Armijo's test, and let it grow again after.

    A move `d` of step `γ` passes if `f(x + d) ≤ f(x) + ⟨∇f, d⟩ + (1 − c)‖d‖²/γ`. For `g = 0` that
    is `f(x + d) ≤ f(x) − cγ‖∇f‖²`. Where rounding drowns the values, gradients decide. A trial
    point where `f` is NaN or infinite fails.

    Args:
        initial: the first step; by default from a probe of the curvature.
        shrink: the factor after a failure, in `(0, 1)`; less if the failure was gross.
        grow: the factor after a success; more while the step is far too short. 1 is no growth.
        sufficient_decrease: `c`, in `(0, 1)`. Momentum and a non-convex `g` use at least ½.

    Examples:
        >>> solver = solvers.gradient_descent(steps.backtracking(1.0, sufficient_decrease=0.1))
        >>> print(minimize(lambda x: jnp.exp(x) - 2 * x, 5.0, solver=solver).x.round(6))
        0.693147
    """
    grow = inputs.positive(grow, "grow", scalar=True)
    return rules.Backtracking(
        None if initial is None else inputs.positive(initial, "initial", scalar=True),
        _fraction(shrink, "shrink"),
        inputs.require(grow, "grow", "at least 1", lambda v: v >= 1),
        _fraction(sufficient_decrease, "sufficient_decrease"),
    )


def exact() -> Rule:
    """The step that minimises the objective along the direction `d`.

    That is `‖d‖² / dᵀHd` for `losses.least_squares` and `losses.quadratic`, and a 1-D search
    otherwise. For `gradient_descent`, and for `subgradient` with `min_norm=True`.

    Examples:
        >>> solver = solvers.gradient_descent(steps.exact())
        >>> print(minimize(losses.least_squares([[2.0]], [6.0]), [0.0], solver=solver).num_steps)
        1
    """
    return rules.Exact()


def barzilai_borwein() -> Rule:
    """`‖Δx‖² / ⟨Δx, Δ∇f⟩` from the last move, safeguarded by a non-monotone line search.

    For `gradient_descent`, `proximal_gradient` and `projected_gradient`.

    Examples:
        >>> solver = solvers.gradient_descent(steps.barzilai_borwein())
        >>> print(minimize(lambda x: jnp.cosh(x - 1), 4.0, solver=solver).x.round(6))
        1.0
    """
    return rules.BarzilaiBorwein()


def diminishing(scale: Any, power: Any = 0.5) -> Rule:
    """`scale / (k + 1)^power` at step `k = 0, 1, …`.

    Args:
        scale: the first step.
        power: 0.5 suits a convex problem, and 1 a strongly convex one.

    Examples:
        >>> print(steps.diminishing(1.0)(3))
        0.5
    """
    scale = inputs.positive(scale, "scale", scalar=True)
    return rules.Diminishing(scale, inputs.non_negative(power, "power", scalar=True))


def geometric(scale: Any, ratio: Any) -> Rule:
    """`scale · ratio^k` at step `k = 0, 1, …`.

    Args:
        scale: the first step.
        ratio: in `(0, 1]`. The steps add up to `scale / (1 − ratio)`, which must be far enough.

    Examples:
        >>> print(steps.geometric(1.0, 0.5)(2))
        0.25
    """
    ratio = inputs.positive(ratio, "ratio", scalar=True)
    ratio = inputs.require(ratio, "ratio", "at most 1", lambda v: v <= 1)
    return rules.Geometric(inputs.positive(scale, "scale", scalar=True), ratio)


def polyak(f_star: Any) -> Rule:
    """`(F(x) − f_star) / ‖d‖²` along the unnormalised subgradient `d` of `F = f + g`.

    For `subgradient`, which has converged when it reaches `f_star`, and for `gradient_descent`.

    Args:
        f_star: the least value of `F`.

    Examples:
        >>> solver = solvers.subgradient(steps.polyak(0.0))
        >>> print(minimize(lambda x: jnp.abs(x - 2), 5.0, solver=solver).x)
        2.0
    """
    return rules.Polyak(inputs.finite(inputs.as_parameter(f_star, "f_star", scalar=True), "f_star"))


def _fraction(value: Any, name: str) -> Any:
    value = inputs.positive(value, name, scalar=True)
    return inputs.require(value, name, "below 1", lambda v: v < 1)
