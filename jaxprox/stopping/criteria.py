"""What the check is asked, and the rules that its two forms share."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox._jax import control
from jaxprox._jax.closure import inexact, lift
from jaxprox.core.scales import FEW
from jaxprox.core.tolerances import ROUNDING
from jaxprox.linalg import reductions

T = TypeVar("T")

# The budget of a Krylov solve grows with the steps taken, so a warm start needs a minimum.
_LEAST_PRODUCTS = 12
_PRODUCTS_PER_UNKNOWN = 4  # in exact arithmetic 1 would do
_MARGIN = 2  # an error that rounding limits is known only to about this factor


class Criteria(NamedTuple):
    """How closely to judge.

    Attributes:
        tol: the error that passes; positive.
        start: the flat `x0`. It is the only scale for a solution at 0.
        products: about how many products with the Hessian a large problem may take.
        last_chance: no more steps will help, so an error that rounding can explain is excused.
        whole_step: solve for the Newton step even once it is known to be too long.
    """

    tol: Array
    start: Array
    products: Array
    last_chance: Array
    whole_step: Array

    def krylov_budget(self, unknowns: int) -> Any:
        most = _PRODUCTS_PER_UNKNOWN * unknowns
        return most if unknowns <= FEW else _LEAST_PRODUCTS + jnp.minimum(self.products, most)


def only_if(worthwhile: Array, x: Array, stage: Callable[[], T]) -> T:
    """`stage()`; or on a long `x`, if it is not `worthwhile`, NaN for its floats and else false.

    A branch also keeps XLA from interleaving the stages, and so from holding all their vectors.
    """
    if len(x) < reductions.LONG:
        return stage()
    fn, constants = lift(stage)
    blank = lambda v: jnp.full(v.shape, jnp.nan if inexact(v) else 0, v.dtype)
    skip = lambda constants: jax.tree.map(blank, jax.eval_shape(fn, constants))
    return control.cond(worthwhile, fn, skip, constants)


def zero_threshold(x: Array, criteria: Criteria, other_start: Any = 0) -> Array:
    """For each entry that is so small that it counts as 0, that threshold; for the others 0.

    The relative error of an entry whose solution is 0 never falls. So it counts as 0 within `tol²`
    of its start, or within `tol` once the solve has stalled. `other_start` serves for a start at 0.
    """
    start = jnp.where(criteria.start != 0, jnp.abs(criteria.start), other_start)
    threshold = jnp.where(criteria.last_chance, 1, criteria.tol) * criteria.tol * start
    return jnp.where(jnp.abs(x) <= threshold, threshold, 0)


def vanished_start(x: Array, criteria: Criteria) -> Array:
    """The start of each entry that now counts as 0."""
    return jnp.where(zero_threshold(x, criteria) > 0, criteria.start, 0)


def square_if_rounding_limited(
    error: Array, backward_error: Array, criteria: Criteria, eps: float
) -> Array:
    """Where rounding keeps an error in `x` from falling, its square: the error in the objective.

    A stall with a gradient far above its rounding is the solver's fault, and excuses nothing.
    Such an error is itself measured with rounding, and a slow solver would stop just where it is
    first underestimated. So until the solve has stalled it must pass with a margin.
    """
    limited = backward_error <= jnp.where(criteria.last_chance, eps**0.5, ROUNDING * eps)
    squared = jnp.where(criteria.last_chance, error, _MARGIN * error) ** 2
    return jnp.where(limited, jnp.minimum(error, jnp.maximum(squared, eps)), error)


def shrink(v: Array, rounding: Any) -> Array:
    """What is left of `v` beyond its rounding."""
    return v - jnp.clip(v, -rounding, rounding)
