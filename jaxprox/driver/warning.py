"""Tell the user, outside `jit`, that a solve did not converge or that its derivative failed."""

import warnings
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxprox._jax.batching import across_batch
from jaxprox._jax.eager import is_differentiated_at_once
from jaxprox._jax.program_cache import compiled
from jaxprox._jax.watch import watch
from jaxprox.base import inputs, tree
from jaxprox.base.function import functions_in
from jaxprox.base.struct import Struct
from jaxprox.base.tree import Tree
from jaxprox.core.problem import Problem, as_point
from jaxprox.core.result import ConvergenceWarning, Result, Status
from jaxprox.core.tolerances import default_tol
from jaxprox.driver.settings import Settings
from jaxprox.prox._compose import Compose
from jaxprox.solvers._subgradient import Subgradient

Answer = TypeVar("Answer", bound=Struct)

_GRADIENT_IS_NOT_FINITE = (
    "the gradient of `fun` is NaN or infinite at or beside x, where its value is finite. Look for "
    "a power, a root, a norm or a jnp.where that is taken at 0, and guard or shift its argument"
)


def _explain(status: Status, result: Result, settings: Settings) -> str:
    """The cause of a failure, and what would help."""
    rule = getattr(settings.solver, "rule", None)
    fixed_step = rule is not None and not rule._searches
    eps = jnp.finfo(result.residual.dtype).eps
    wider = ", or use float64" if eps > 1e-10 else ""
    curvature = (
        "" if settings.solver is None else "; `solver=None` uses curvature and may do better"
    )
    if status == Status.MAX_STEPS:
        return (
            "the steps ran out. Raise `max_steps`, go on with `state=result.state`, or loosen `tol`"
            + wider
            + curvature
        )
    if status == Status.STALLED:
        if not inputs.is_traced(result.residual) and result.residual <= eps**0.5:
            return f"rounding stops further progress. Set `tol` above the residual{wider}"
        if fixed_step:
            return "x no longer moves. Take a longer `step_size`, or leave it to backtracking"
        return (
            "x no longer moves, yet is not known to be near a minimum. If `fun` has a kink, move "
            "that term into `prox`; if the variables are nearly dependent, centre the data, add a "
            f"small prox.squared_l2{wider}; on a plateau, try another `x0`{curvature}"
        )
    if status == Status.DIVERGED:
        if fixed_step:
            return (
                "the iterates grew without bound. Take a shorter `step_size` or leave it to "
                "backtracking, and check that the problem is bounded below"
            )
        return (
            "the objective keeps falling as x grows, so it has no minimum in that direction. Add "
            "bounds or a penalty, or try another `x0`"
        )
    if status == Status.INFEASIBLE:
        return "no point meets all the constraints. Check them, or relax one"
    return (
        "the loss, its gradient or the prox gave NaN or infinity. Check the data, the parameters, "
        "and that `fun` and its gradient are finite at `x0`"
    )


def warn_if_failed(
    result: Result,
    settings: Settings,
    stacklevel: int,
    advice: dict[Status, str] | None = None,
    problem: Problem | None = None,
    x0: Tree = None,
) -> None:
    """Warn unless the solve converged, or used up its steps as its solver normally does."""
    status, finishes = result.status, not isinstance(settings.solver, Subgradient)
    tol = default_tol(result.residual) if settings.tol is None else settings.tol
    if inputs.is_traced((status, tol)):
        # Under a bare `vmap` or `grad` the worst status is still known. Under `jit` it is not.
        largest = across_batch(
            lambda v, axis: jnp.max(v, axis, initial=0), jnp.where(tol == 0, 0, status)
        )
        try:
            worst, where = Status(int(largest)), " for at least one problem"
        except jax.errors.ConcretizationTypeError:
            return
    else:
        worst = Status(int(status) if np.asarray(tol) != 0 else Status.CONVERGED)
        where = f" after {result.num_steps} steps" if worst != Status.CONVERGED else ""
        if where and not inputs.is_traced(result.residual):
            where += f" (residual {float(result.residual):.2g}, tol {float(tol):.2g})"
    if worst != Status.CONVERGED and (finishes or worst != Status.MAX_STEPS):
        cause = (advice or {}).get(worst) or _explain(worst, result, settings)
        if _may_be_the_gradient(worst, result, problem) and _gradient_fails(problem, result.x):
            cause = _GRADIENT_IS_NOT_FINITE
        if worst == Status.STALLED and problem is not None and not problem.prox._has_value:
            cause += ". If `prox` is no true prox, as a denoiser is not, use jaxprox.fixed_point"
        if worst == Status.NON_FINITE and problem is not None:
            start = x0 if settings.state is None else settings.state.x
            cause = _bad_input(problem, start) or cause
        message = f"The solve did not converge: {worst.name}{where}, as {cause}."
        warnings.warn(message, ConvergenceWarning, stacklevel=stacklevel + 1)


def warn_of_nan_derivative() -> None:
    warnings.warn(
        "A derivative through a solve is NaN. If the solve converged, its linear system is "
        "singular or ill-conditioned, as with dependent columns in the support: add a small "
        'prox.squared_l2, use float64, or pass diff_fallback="zero" to leave such a problem out.',
        ConvergenceWarning,
        stacklevel=1,  # the user's call may have returned long ago
    )


def watched(answer: Answer, *fields: str) -> Answer:
    """`answer`, which outside `jit` warns if forward mode gives those fields a NaN derivative.

    Reverse mode is watched at the arguments, by `on_nan_derivative` of `compiled_on_mesh`.
    """
    if not is_differentiated_at_once():
        return answer
    values = {name: getattr(answer, name) for name in fields}
    return answer.replace(**watch(values, warn_of_nan_derivative, reverse=False))


def _bad_input(problem: Problem, x0: Tree) -> str | None:
    """Which argument is to blame for `NON_FINITE`, if one can be seen to be."""
    if x0 is None or inputs.is_traced((problem, x0)):
        return None
    x0 = as_point(x0, "x0")
    for path, leaf in jax.tree.leaves_with_path(x0):
        if not jnp.isfinite(leaf).all():
            return f"`x0{jax.tree_util.keystr(path)}` holds NaN or infinity"
    g = problem.prox
    if _claims_tight(g) and not g._curved and not tree.all_finite(g(x0)):
        return (
            "the prox is NaN at `x0`, which is what a wrong `tight` in prox.compose gives. "
            "A @ A.T must be `tight` times the identity; if it is not, leave `tight` out"
        )
    return None


def _claims_tight(g: Any) -> bool:
    nodes = jax.tree.leaves(g, is_leaf=lambda node: isinstance(node, Compose))
    composed = (node for node in nodes if isinstance(node, Compose))
    return any(node.tight is not None or _claims_tight(node.g) for node in composed)


def _may_be_the_gradient(status: Status, result: Result, problem: Problem | None) -> bool:
    """Whether `fun` holds a function of the user's, which can be called now."""
    if problem is None or inputs.is_traced((result.x, problem)):
        return False
    return status in (Status.STALLED, Status.NON_FINITE) and bool(functions_in(problem.fun))


@compiled
def _gradient_fails(problem: Problem, x: Tree) -> jax.Array:
    """Whether `f` is finite and its gradient is not, at `x` or a little way downhill."""
    here = problem._evaluate(x)
    nudge = lambda v, slope: v - tree.eps(x) ** 0.5 * jnp.abs(v) * jnp.sign(slope)
    beside = problem._evaluate(jax.tree.map(nudge, x, here.grad))
    fails = lambda point: jnp.isfinite(point.value) & ~tree.all_finite(point.grad)
    return fails(here) | fails(beside)
