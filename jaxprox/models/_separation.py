"""Whether classes are separable, so that an unpenalised logistic loss has no minimum."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.base import tree
from jaxprox.linalg.krylov import cg
from jaxprox.linalg.linear_maps import Matrix

_SURE = 4  # a margin beyond which the rival class has under 2% of the odds


def separates(design: Matrix, x: Array, free: Array, y: Array, w: Array, present: Array) -> Array:
    """Whether the fit `x` shows a direction that raises some margins and lowers none.

    A solver cannot tell: the slope along that direction sinks below the rounding of the others.
    It is the part of `x` that leaves every row in doubt as it is (Albert and Anderson, 1984).

    Args:
        design: the scores as a function of `x`.
        x: where the solver ended.
        free: the entries of `x` that have no penalty.
        y: the number of each row's class.
        w: the weights of the rows.
        present: for each class, whether it has a row that counts.
    """
    to_margins = _margins(y, w, present)
    margins = lambda v: to_margins(design(free * v.reshape(x.shape)))
    eps, flat = tree.eps(x), x.ravel()
    fitted, pull = jax.vjp(to_margins, design(x))
    doubtful = (fitted < _SURE) & jnp.any(fitted < 0)
    normal = lambda m: (free * design.adjoint(pull(jnp.where(doubtful, m, 0))[0], x)).ravel()
    held = cg(lambda v: normal(margins(v)), normal(margins(flat)), eps**0.75, 20 + 8 * len(flat))[0]
    along = margins(flat - held)
    rounding = eps**0.5 * _SURE + eps * jnp.sum(jnp.abs(flat))
    raised = ~doubtful & (along > jnp.maximum(fitted / 2, rounding))
    return jnp.any(raised) & jnp.all(along >= -rounding)


def _margins(y: Array, w: Array, present: Array) -> Callable[[Array], Array]:
    """From scores to each row's lead over each rival class; 0 where either does not count."""
    if len(present) == 2:
        return lambda scores: jnp.where(w > 0, (2 * y - 1) * scores, 0)
    own = jax.nn.one_hot(y.astype(int), len(present), dtype=y.dtype)
    counts = jnp.reshape(w > 0, (-1, 1)) & present[None]
    return lambda scores: jnp.where(counts, jnp.sum(own * scores, 1, keepdims=True) - scores, 0)
