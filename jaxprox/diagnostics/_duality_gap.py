"""A bound on the error in the objective, by weak duality."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import xlog1py, xlogy

from jaxprox._jax.modes import plain_modes
from jaxprox._jax.program_cache import compiled
from jaxprox.base import inputs, limits, tree
from jaxprox.core.operator import Operator, weighted
from jaxprox.core.problem import Problem, as_point
from jaxprox.core.zero import Zero
from jaxprox.linalg.linear_maps import Matrix, dot
from jaxprox.losses._classification import Logistic, softplus
from jaxprox.losses._regression import Huber, LeastSquares, Poisson
from jaxprox.prox._elastic_net import Ridged, SquaredL2
from jaxprox.prox._group_lasso import GroupNorms
from jaxprox.prox._l1 import L1

_TRACED_FREE = 8  # so many entries may be free when the weights are traced


@plain_modes
def duality_gap(fun: Any, x: Any, *, args: Any = (), prox: Any = None) -> Array:
    """An upper bound on `F(x) − min F` for `F = f + g`, at any `x`. It is 0 at a minimiser.

    With `f(x) = ℓ(Ax)` this is `F(x) + ℓ*(θ) + g*(−Aᵀθ)`, for a feasible `θ` near `∇ℓ(Ax)`.

    Args:
        fun: `losses.least_squares`, `logistic`, `poisson` or `huber`.
        x: a real array.
        args: as for `minimize`; these losses take none.
        prox: `l1`, `squared_l2`, `elastic_net`, `l2` or `group_lasso`. Weights may be `inf`, or 0
            as for an intercept. With weights of 0 the bound holds but stays loose unless `A` is a
            matrix, `x` is a vector, and at most 8 of them are traced.

    Examples:
        >>> f, g = losses.least_squares([[1.0]], [3.0]), prox.l1(1.0)
        >>> print([float(diagnostics.duality_gap(f, [x], prox=g).round(9)) for x in (0, 2)])
        [2.0, 0.0]
    """
    problem, x = Problem(fun, prox, args), as_point(x, "x")
    if not isinstance(fun, LeastSquares | Logistic | Poisson | Huber):
        raise TypeError(
            "`fun` must be losses.least_squares, logistic, poisson or huber, whose dual is known; "
            f"got {inputs.describe(fun)}. For any other, use diagnostics.optimality."
        )
    if not hasattr(x, "shape") or tree.is_complex((x, fun)):
        raise TypeError(
            f"`x` must be one array, and it and the data real; got {inputs.describe(x)}."
        )
    problem._check(x)
    norm, ridge = _parts(problem.prox)
    return _gap(fun, norm, ridge, x, _free_indices(fun.A, norm, ridge, x))


def _parts(g: Operator) -> tuple[Any, Any]:
    """`g` as a sum of norms, and the weight of a squared L2 norm."""
    zero = inputs.as_array(0.0, "weight")
    if isinstance(g, L1 | GroupNorms):
        return g, zero
    if isinstance(g, Zero | SquaredL2):
        return L1(zero), getattr(g, "weight", zero)
    if isinstance(g, Ridged) and isinstance(g.parts[1], L1 | GroupNorms):
        return g.parts[1], g.parts[0].weight  # type: ignore[attr-defined]
    raise TypeError(
        f"`prox` must be l1, squared_l2, elastic_net, l2 or group_lasso, got {g._name}. For any "
        "other, use diagnostics.optimality."
    )


def _blocks(norm: Any, x: Array) -> tuple[Array, Array]:
    """For each entry, the weight and the norm of its group."""
    if isinstance(norm, L1):
        pair: Any = inputs.broadcast(norm.weight, x, "weight"), jnp.abs(x)
    else:
        sizes = norm._norms(x)
        pair = (
            norm._spread(jnp.broadcast_to(v, sizes.shape), x) for v in (norm._weights(x), sizes)
        )
    weight, size = (jnp.broadcast_to(v, x.shape) for v in pair)
    return weight, size


def _free_indices(A: Any, norm: Any, ridge: Array, x: Array) -> Array | None:
    """The entries with no penalty, which the dual point must be made orthogonal to."""
    if not isinstance(A, Matrix) or x.ndim != 1 or 0 in A.shape:
        return None
    with jax.ensure_compile_time_eval():
        free = (_blocks(norm, jnp.zeros(x.shape, x.dtype))[0] == 0) & (ridge == 0)
        count = min(_TRACED_FREE, len(x)) if inputs.is_traced(free) else int(np.sum(free))
        size = 3 * count * A.shape[0] * x.dtype.itemsize
        limits.reserve(size, "The columns with no penalty", "Use diagnostics.optimality")
        return jnp.nonzero(free, size=count, fill_value=len(x))[0] if count else None


@compiled
def _gap(loss: Any, norm: Any, ridge: Array, x: Array, free: Array | None) -> Array:
    z, ridge = loss.A(x), jnp.broadcast_to(ridge, x.shape).astype(x.dtype)
    unweighted = loss.replace(weights=None)
    dual, curvature = jax.jvp(unweighted._slope, (z,), (jnp.ones_like(z),))
    pull = loss.A.adjoint(loss._weighted(dual), x)
    if free is not None:
        dual, noise = _orthogonal(loss, dual, curvature, loss.A.columns(free))
        pull = loss.A.adjoint(loss._weighted(dual), x)
        left = pull.at[free].get(mode="clip")
        pull = pull.at[free].set(jnp.where(jnp.abs(left) <= noise, 0, left), mode="drop")
    weight, size = _blocks(norm, pull)
    unit = tree.ratio(pull, size)  # the squares add up to 1 over a group

    def at(scale: Array) -> Array:
        # Two Fenchel-Young gaps, each never negative, in place of a difference of large numbers.
        over = jnp.maximum(scale * size - weight, 0) * unit
        conjugate = jnp.where(ridge > 0, over**2 / jnp.where(ridge > 0, 2 * ridge, 1), 0)
        value = norm.value(x) + jnp.sum(weighted(ridge, x * x)) / 2
        penalty = value + jnp.sum(conjugate + scale * pull * x)
        terms = jnp.maximum(_fenchel(loss, z, scale * dual), 0)
        rows = jnp.where(loss._weighted(jnp.ones_like(z)) == 0, 0, loss._weighted(terms))
        return jnp.sum(rows) + jnp.maximum(penalty, 0)

    # Scale the dual point to meet the constraints where they are hard, everywhere, or not at all.
    room = jnp.where(size > weight, weight / jnp.where(size > weight, size, 1), 1)
    hard = jnp.min(jnp.where(ridge > 0, 1, room), initial=1)
    scales = jnp.stack([hard, jnp.min(room, initial=1), jnp.zeros_like(hard)])
    gaps = jax.vmap(at)(scales)
    overflow = jnp.isinf(loss._outer(z))
    return jnp.where(overflow, jnp.inf, jnp.min(gaps)).astype(x.dtype)


def _orthogonal(loss: Any, dual: Array, curvature: Array, columns: Array) -> tuple[Array, Array]:
    """The slopes after a Newton step along `columns`, and the rounding in their products."""
    weights = loss._weighted(jnp.ones_like(dual))
    lengths = jnp.linalg.norm(columns, axis=0)
    units = tree.ratio(columns, lengths[None])
    inverse = jnp.linalg.pinv(jnp.sqrt(weights * curvature)[:, None] * units)
    noise = 16 * tree.eps(dual) * lengths * tree.norm(weights * dual)
    for _ in range(2):  # the second removes the rounding of the first
        dual = dual - curvature * dot(units, dot(inverse, dot(dot(weights * dual, units), inverse)))
    return dual, noise


def _fenchel(loss: Any, z: Array, dual: Array) -> Array:
    """`ℓ(z) + ℓ*(dual) − dual·z` for each sample."""
    if isinstance(loss, LeastSquares):
        return (z - loss.target - dual) ** 2 / 2
    if isinstance(loss, Huber):
        r = z - loss.target
        slope = jnp.clip(r, -loss.delta, loss.delta)
        gap = (slope - dual) * (r - (slope + dual) / 2)
        return jnp.where(jnp.abs(dual) > loss.delta * (1 + 4 * tree.eps(z)), jnp.inf, gap)
    if isinstance(loss, Poisson):
        mean = loss.target + dual
        return jnp.where(mean < 0, jnp.inf, xlogy(mean, mean) - mean * (1 + z) + jnp.exp(z))
    q, margin = -loss.target * dual, loss.target * z
    entropy = xlogy(q, q) + xlog1py(1 - q, -q)
    gap = entropy + q * softplus(margin) + (1 - q) * softplus(-margin)
    return jnp.where((q < 0) | (q > 1), jnp.inf, gap)
