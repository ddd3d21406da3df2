"""What a solve returns."""

import enum
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprox.base import inputs
from jaxprox.base.struct import Struct
from jaxprox.base.tree import Tree

RUNNING = -1  # the status of a solver's state that has nothing to report


class Status(enum.IntEnum):
    """Why a solve ended.

    Attributes:
        CONVERGED: the residual is at most `tol`.
        MAX_STEPS: the steps ran out first.
        STALLED: rounding stops progress above `tol`; in `train`, the validation loss stopped
            improving.
        DIVERGED: the iterates or the objective grew without bound.
        NON_FINITE: the data, a parameter, the loss or its gradient is NaN or infinite.
        INFEASIBLE: the constraints have no point in common.

    Examples:
        >>> Status(int(minimize(lambda x: (x - 1) ** 2, 0.0).status))
        <Status.CONVERGED: 0>
    """

    CONVERGED = 0
    MAX_STEPS = 1
    STALLED = 2
    DIVERGED = 3
    NON_FINITE = 4
    INFEASIBLE = 5


class ConvergenceWarning(RuntimeWarning):
    """Outside `jit`, a solve or its derivative failed. The message gives the cause and a remedy.

    Examples:
        >>> import warnings
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("ignore", jaxprox.ConvergenceWarning)
        ...     print(minimize(jnp.cosh, 5.0, max_steps=1).converged)
        False
    """


class History(Struct):
    """Metrics along the way: entry `k` is after `k` steps.

    Past the end it holds NaN, or under `jax.debug_nans` infinity.
    """

    value: Array
    residual: Array
    step_size: Array
    extra: Tree = None


def padding(shape: tuple[int, ...], dtype: Any, nans_raise: bool) -> Array:
    """What a history holds past its end."""
    return jnp.full(shape, jnp.inf if nans_raise else jnp.nan, dtype)


class Result(Struct):
    """The outcome of a solve, as a pytree.

    Attributes:
        x: the solution, with the structure and dtypes of `x0`.
        value: `f(x) + g(x)`. A constraint met to `tol` counts as 0.
        aux: the second output of `fun` at `x`, with `has_aux=True`.
        status: a `Status`, as an integer array.
        residual: how far `x` is from optimal, free of units.
        num_steps: the steps taken.
        history: `value`, `residual`, `step_size` and `extra` for each step, if asked for.
        state: pass it as `state=` to go on. Opaque, and valid for the release that made it.
        multipliers: a tuple with an entry for each term of `g`, in the order written, such that
            `∇f + Σ Aᵢᵀyᵢ = 0`. That of `compose`, `polyhedron`, `affine_set`, a plane or a
            `constraint` has one number for each row, and any other has the shape of `x`. It is
            `None` from a solver with no implicit derivative, from `train` and from a model.

    Examples:
        >>> result = minimize(lambda x: (x - 3) ** 2 / 2, 0.0, prox=prox.l1(1.0))
        >>> print(result.converged, result.x.round(6), result.value.round(6))
        True 2.0 2.5
        >>> print(result.multipliers[0].round(6))
        1.0
    """

    x: Tree
    value: Array
    aux: Any
    status: Array
    residual: Array
    num_steps: Array
    history: Any
    state: Any
    multipliers: Any = None

    @property
    def converged(self) -> Array:
        """Whether `status` is `CONVERGED`."""
        return self.status == int(Status.CONVERGED)

    def __repr__(self) -> str:
        metrics = (self.status, self.num_steps, self.value, self.residual)
        if inputs.is_traced(metrics) or not all(isinstance(v, Array | np.ndarray) for v in metrics):
            return "Result(traced)"
        status, steps, value, residual = jax.device_get(metrics)
        if status.ndim == 0:
            return (
                f"Result({Status(int(status)).name}, num_steps={steps}, value={value:.8g}, "
                f"residual={residual:.2g})"
            )
        counts = ", ".join(f"{n} {s.name}" for s in Status if (n := np.sum(status == s)))
        return f"Result(batch of {status.shape}: {counts}, num_steps up to {steps.max(initial=0)})"
