"""Tell the user, outside `jit`, that a solve did not converge."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np

from jaxprox._jax.batching import across_batch
from jaxprox.base import inputs
from jaxprox.core.result import ConvergenceWarning, Result, Status
from jaxprox.driver.settings import Settings
from jaxprox.stopping.verdict import default_tol

_ADVICE = {
    Status.MAX_STEPS: "the steps ran out. Raise `max_steps`, loosen `tol`, go on with "
    "`state=result.state`, or put the variables on similar scales",
    Status.STALLED: "rounding stops further progress. Loosen `tol`, use float64, or take a longer "
    "step; if `fun` has a kink, move that term into `prox`",
    Status.DIVERGED: "the iterates grew without bound. Take a shorter `step_size` or leave it to "
    "backtracking, and check that the problem is bounded below",
    Status.NON_FINITE: "the loss, its gradient or the prox gave NaN or infinity. Check the data, "
    "the parameters, and that `fun` is finite at `x0`",
    Status.INFEASIBLE: "no point meets all the constraints. Check them, or relax one; if they "
    "meet only very far away, scale their rows alike or use float64",
}


def warn_if_failed(
    result: Result, settings: Settings, stacklevel: int, advice: dict[Status, str] | None = None
) -> None:
    """Warn unless the solve converged, or used up its steps as its solver normally does."""
    status, finishes = result.status, settings.solver is None or settings.solver._finishes
    tol = default_tol(result.residual) if settings.tol is None else settings.tol
    if inputs.is_traced((status, tol)):
        # Under a bare `vmap` or `grad` the worst status is still known. Under `jit` it is not.
        largest = across_batch(lambda v, axis: jnp.max(v, axis, initial=0), status * (tol != 0))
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
        cause = (_ADVICE | (advice or {}))[worst]
        message = f"The solve did not converge: {worst.name}{where}, as {cause}."
        warnings.warn(message, ConvergenceWarning, stacklevel=stacklevel + 1)
