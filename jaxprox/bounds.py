"""What theory guarantees after `k` steps, and how many steps guarantee an accuracy.

Each bound holds for a convex problem `F = f + g`, and is named after its solver. `k` may be an
array, and counts as `result.history` does. A bound is `inf` where its theorem says nothing.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import xlog1py

from jaxprox.base import inputs, tree
from jaxprox.steps._polyak import Polyak
from jaxprox.steps._rule import Rule
from jaxprox.steps._schedules import Diminishing, Fixed, Geometric, Schedule, as_rule

__all__ = [
    "fista",
    "gradient_descent",
    "proximal_gradient",
    "squared_distance",
    "steps_needed",
    "subgradient",
]

_EXACT_TERMS = 1024  # of a sum of powers; Euler and Maclaurin give the rest to 13 digits
_LONGEST_SCHEDULE = 2**24
_MOST_STEPS = 2**53  # float64 cannot count further


def gradient_descent(k: Any, *, radius: Any, step_size: Any, strong_convexity: Any = 0.0) -> Array:
    """`f(xₖ) − f* ≤ R²/(2γ) · min(1/k, (1 − γμ)ᵏ)`, without momentum.

    Args:
        k: the number of steps, or an array of them.
        radius: `R`, at least the distance from `x0` to a minimiser.
        step_size: the fixed step `γ ≤ 1/L`, where `L` is the Lipschitz constant of `∇f`.
        strong_convexity: `μ`, at most the least curvature of `f`.

    Examples:
        >>> print(bounds.gradient_descent([1, 10, 100], radius=2.0, step_size=0.5))
        [4.   0.4  0.04]
    """
    k, radius, step, rate = _smooth_case(k, radius, step_size, strong_convexity)
    return radius * (radius / step) / 2 * jnp.minimum(1 / k, _decay(rate, k))


def proximal_gradient(k: Any, *, radius: Any, step_size: Any, strong_convexity: Any = 0.0) -> Array:
    """`F(xₖ) − F* ≤ R²/(2γ) · min(1/k, (1 − γμ)ᵏ)` for `k ≥ 1`; for `projected_gradient` too.

    Args:
        k: as for `gradient_descent`, like the rest.

    Examples:
        >>> print(bounds.proximal_gradient([0, 1, 10], radius=2.0, step_size=0.5))
        [inf 4.  0.4]
    """
    bound = gradient_descent(
        k, radius=radius, step_size=step_size, strong_convexity=strong_convexity
    )
    return _after_a_step(_as_steps(k), bound)


def squared_distance(k: Any, *, radius: Any, step_size: Any, strong_convexity: Any) -> Array:
    """`‖xₖ − x*‖² ≤ (1 − γμ)ᵏ R²`, for gradient descent and its proximal and projected forms.

    Args:
        k: as for `gradient_descent`, like the rest.

    Examples:
        >>> print(bounds.squared_distance([0, 1, 2], radius=2, step_size=0.5, strong_convexity=1))
        [4. 2. 1.]
    """
    k, radius, _, rate = _smooth_case(k, radius, step_size, strong_convexity)
    return radius**2 * _decay(rate, k)


def fista(k: Any, *, radius: Any, step_size: Any, strong_convexity: Any = 0.0) -> Array:
    """`F(xₖ) − F* ≤ 2R²/(γ(k + 1)²)` for `k ≥ 1`, with `restart=False`.

    Args:
        k: as for `gradient_descent`, like `radius` and `step_size`.
        strong_convexity: the `μ` that the solver was given. If it is positive, the momentum is
            constant and the bound is `2R²/γ · (1 − √(γμ))ᵏ`.

    Examples:
        >>> print(bounds.fista([1, 9], radius=2.0, step_size=0.5))
        [4.   0.16]
    """
    k, radius, step, rate = _smooth_case(k, radius, step_size, strong_convexity)
    factor = jnp.where(rate == 0, 1 / (k + 1) ** 2, _decay(tree.safe_sqrt(rate), k))
    return _after_a_step(k, 2 * radius * (radius / step) * factor)


def subgradient(
    k: Any,
    *,
    max_slope: Any,
    radius: Any = None,
    step_size: Any = None,
    normalize: bool = False,
    strong_convexity: Any = None,
) -> Array:
    """`f − f* ≤ (R² + G²Σγ²)/(2Σγ)` at the best or average iterate, where `g` is 0 or a set.

    Args:
        k: as for `gradient_descent`, like `radius`.
        max_slope: `G`, at least the norm of every subgradient on the way.
        step_size: the solver's number, schedule or rule. With `steps.polyak` the bound is `GR/√k`,
            for the best iterate.
        normalize: as the solver was given it. The bound is then `G(R² + Σγ²)/(2Σγ)`.
        strong_convexity: `μ > 0`, in place of `radius` and `step_size`. The bound is then
            `2G²/(μ(k + 1))`, for the best iterate of `steps.diminishing(2/μ, power=1)`.

    Examples:
        >>> print(bounds.subgradient(16, max_slope=1.0, radius=1.0, step_size=0.25))
        0.25
        >>> print(bounds.subgradient(99, max_slope=1.0, strong_convexity=2.0))
        0.01
    """
    k, slope = _as_steps(k), inputs.positive(max_slope, "max_slope", scalar=True)
    if strong_convexity is not None:
        if radius is not None or step_size is not None or normalize:
            raise TypeError(
                "With `strong_convexity` the bound is for steps.diminishing(2/μ, power=1) from any "
                "start: leave out `radius`, `step_size` and `normalize`."
            )
        mu = inputs.positive(strong_convexity, "strong_convexity", scalar=True)
        return 2 * slope * (slope / mu) / (k + 1)
    if radius is None or step_size is None:
        raise TypeError("Give both `radius` and `step_size`, or else `strong_convexity`.")
    radius, rule = _as_size(radius, "radius"), as_rule(step_size)
    if isinstance(rule, Polyak):
        return _after_a_step(k, slope * radius / jnp.sqrt(jnp.maximum(k, 1)))
    if not isinstance(rule, Schedule):
        raise ValueError(
            f"`step_size` must be a number, a schedule or steps.polyak, got {rule._name}."
        )
    unit, some = 1 if normalize else slope, jnp.maximum(k, 1)
    travel, squares = (_sum_of_moves(rule, unit, some, power) for power in (1, 2))
    return _after_a_step(k, slope * ((radius**2 + squares) / (2 * travel)))


def steps_needed(bound: Callable[..., Any], accuracy: Any, **constants: Any) -> int:
    """The least `k` with `bound(k, **constants) ≤ accuracy`, as an integer for `max_steps`.

    Args:
        bound: a function of this module, or your own that does not rise with `k`.
        accuracy: the error to reach.
        **constants: the keyword arguments of `bound`. None of them may be traced.

    Examples:
        >>> for bound in (bounds.proximal_gradient, bounds.fista):
        ...     print(bounds.steps_needed(bound, 3e-6, radius=1.0, step_size=1.0))
        166667
        816
    """
    if not callable(bound) or getattr(bound, "__module__", "").startswith("jaxprox.solvers"):
        raise TypeError(
            f"`bound` must be a function such as bounds.fista, got {inputs.describe(bound)}."
        )
    if inputs.is_traced((accuracy, constants)):
        raise TypeError("`steps_needed` gives a Python integer: call it outside `jit` and `vmap`.")
    with jax.enable_x64(True), jax.ensure_compile_time_eval():
        target = float(inputs.positive(accuracy, "accuracy", scalar=True))
        error = lambda k: float(bound(np.float64(k), **constants))
        low, high = -1, 0
        while not error(high) <= target:
            if high == _MOST_STEPS:
                raise ValueError(
                    f"The bound is still {error(high):.3g} after {high:.0e} steps, above the "
                    f"`accuracy` of {target:.3g}. Ask for less, or change the step size."
                )
            low, high = high, max(2 * high, 1)
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (low, middle) if error(middle) <= target else (middle, high)
    return high


def _as_steps(k: Any) -> Array:
    k = _as_size(inputs.as_array(k, "k"), "k", scalar=False)
    return inputs.require(k, "k", "a whole number of steps", lambda v: v % 1 == 0)


def _as_size(value: Any, name: str, scalar: bool = True) -> Array:
    return inputs.finite(inputs.non_negative(value, name, scalar=scalar), name)


def _smooth_case(k: Any, radius: Any, step_size: Any, mu: Any) -> tuple[Array, Array, Array, Array]:
    """`k`, `R`, `γ` and `γμ`."""
    if step_size is None or callable(step_size) or isinstance(step_size, Rule):
        raise TypeError(
            f"`step_size` must be a number up to 1/L, got {inputs.describe(step_size)}: this bound "
            "is for a fixed step. diagnostics.curvature estimates L."
        )
    step = inputs.positive(step_size, "step_size", scalar=True)
    rate = step * _as_size(mu, "strong_convexity")
    name, condition = "step_size * strong_convexity", "at most 1, since γ ≤ 1/L ≤ 1/μ"
    rate = inputs.require(rate, name, condition, lambda v: v <= 1 + 1e-6)
    return _as_steps(k), _as_size(radius, "radius"), step, jnp.minimum(rate, 1)


@jax.jit
def _decay(rate: Array, k: Array) -> Array:
    """`(1 − rate)ᵏ`, for a rate below the rounding of 1 too."""
    return jnp.exp(xlog1py(k, -rate))


@jax.jit
def _after_a_step(k: Array, bound: Array) -> Array:
    """`R` alone does not limit the error at `x0`."""
    return bound + jnp.where(k == 0, jnp.inf, 0 * k)


def _sum_of_moves(rule: Schedule, unit: Any, k: Array, power: int) -> Array:
    """`Σ (unit·γⱼ)^power` over the first `k ≥ 1` steps."""
    if isinstance(rule, Fixed):
        return (unit * rule.size) ** power * k
    if isinstance(rule, Diminishing):
        return (unit * rule.scale) ** power * _harmonic(k, power * rule.power)
    if isinstance(rule, Geometric):
        log = power * jnp.log(rule.ratio)
        return (unit * rule.scale) ** power * k * _mean_exp(k * log) / _mean_exp(log)
    if inputs.is_traced(k) or k.max(initial=1) > _LONGEST_SCHEDULE:
        raise ValueError(
            f"A schedule is summed step by step, so `k` must be concrete and at most "
            f"{_LONGEST_SCHEDULE}. A number or a rule from `steps` has no such limit."
        )
    length = 1 << int(k.max(initial=1) - 1).bit_length()  # few shapes, so few compilations
    sizes = jax.vmap(rule)(jnp.arange(length))
    return jnp.cumsum((unit * sizes) ** power)[k.astype(int) - 1]


@jax.jit
def _harmonic(k: Array, p: Array) -> Array:
    """`Σ j⁻ᵖ` for `j = 1, …, k`."""
    n = float(_EXACT_TERMS)
    head = jnp.cumsum(jnp.arange(1, n + 1) ** -p)[jnp.minimum(k, n).astype(int) - 1]
    end = jnp.maximum(k, n)
    span = jnp.log(end / n)
    integral = n ** (1 - p) * span * _mean_exp((1 - p) * span)
    correction = lambda t: t**-p * (1 / 2 - p / (12 * t))
    return head + integral + (correction(end) - correction(n))


def _mean_exp(a: Array) -> Array:
    """`(eᵃ − 1)/a`, the mean of `exp` from 0 to `a`."""
    safe = jnp.where(a == 0, 1, a)
    return jnp.where(a == 0, 1 + a / 2, jnp.expm1(safe) / safe)
