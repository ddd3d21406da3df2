"""`fixed_point`: solve `x = fun(x)` with the driver and the implicit rule of `minimize`."""

from collections.abc import Callable
from typing import Any

from jaxprox.base import inputs
from jaxprox.base.function import as_function, hide_objects
from jaxprox.base.tree import Tree
from jaxprox.core.problem import Problem
from jaxprox.core.result import Result, Status
from jaxprox.driver.minimize import solve
from jaxprox.driver.settings import as_settings
from jaxprox.driver.warning import warn_if_failed, watched
from jaxprox.solvers._anderson import Anderson

_DAMPING = "try the damped map x + t·(fun(x) − x) with t < 1, or another `x0`"
_ADVICE = {
    Status.MAX_STEPS: f"the steps ran out. Raise `max_steps` or `memory`, or {_DAMPING}",
    Status.STALLED: "x no longer moves, yet is not known to be within `tol` of a fixed point. If "
    "the residual is small, rounding is the cause: set `tol` above it, or use float64",
    Status.DIVERGED: f"the iterates grew without bound. If there is a fixed point, {_DAMPING}",
    Status.NON_FINITE: "`fun` gave NaN or infinity. Check `x0` and `args`",
}


def fixed_point(
    fun: Callable[..., Tree],
    x0: Tree,
    *,
    args: Any = (),
    tol: Any = None,
    max_steps: int = 1000,
    memory: int = 5,
    diff_fallback: str = "nan",
) -> Result:
    """Solve `x = fun(x, *args)` in one compiled loop that `jit`, `vmap` and `grad` pass through.

    The steps are those of Anderson acceleration, or plain ones where those would raise the
    residual. Derivatives are implicit, `dx = (I − ∂fun/∂x)⁻¹·dfun`, for any Jacobian. The result is
    as that of `minimize`, with a `value` of 0.

    Args:
        fun: returns a pytree like `x`.
        x0: the start: any pytree of real or complex arrays.
        args: further arguments of `fun`.
        tol: the bound on each entry's relative distance from a fixed point, beyond what the
            rounding of `fun` hides: 1e-9 in float64 and 5e-6 in float32 by default. 0 runs exactly
            `max_steps` steps, with no warning.
        max_steps: the limit on steps. With 0, it judges and differentiates `x0`.
        memory: how many earlier steps each one combines. 0 is plain iteration.
        diff_fallback: as for `minimize`.

    Examples:
        >>> root = lambda a: jaxprox.fixed_point(lambda x: (x + a / x) / 2, 1.0).x
        >>> print(root(4.0).round(6), jax.grad(root)(4.0).round(6))
        2.0 0.25
    """
    solver = Anderson(
        fun=as_function(fun, "fun"),
        args=hide_objects(args if isinstance(args, tuple) else (args,)),
        memory=inputs.as_count(memory, "memory"),
    )
    settings = as_settings(solver=solver, tol=tol, max_steps=max_steps, diff_fallback=diff_fallback)
    result = solve(Problem(None), x0, settings)
    warn_if_failed(result, settings, stacklevel=2, advice=_ADVICE)
    return watched(result.replace(multipliers=None, state=None), "x")
