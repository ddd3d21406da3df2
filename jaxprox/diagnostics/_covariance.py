"""The covariance of an estimate, from the curvature of its loss."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprox._jax.batching import across_batch
from jaxprox._jax.closure import detached
from jaxprox._jax.modes import plain_modes
from jaxprox._jax.program_cache import compiled
from jaxprox._jax.tracers import is_traced
from jaxprox.base import limits, tree
from jaxprox.base.held import Holder
from jaxprox.base.tree import Tree
from jaxprox.core.expansion import has_second_derivative
from jaxprox.core.problem import Problem, as_point
from jaxprox.diagnostics._identification import Directions, of_hessian, of_jacobian
from jaxprox.linalg import hessian
from jaxprox.losses._regression import LeastSquares
from jaxprox.losses._residuals import Residuals

_LISTED = 10  # entries that a warning names


@plain_modes
def covariance(fun: Callable[..., Any], x: Tree, args: Any = ()) -> Array:
    """The covariance of a fitted `x`: `s²(JᵀWJ)⁻¹` for a sum of squares, and else `∇²f(x)⁻¹`.

    The first is for `losses.residuals` and `losses.least_squares`, and is what SciPy's `curve_fit`
    gives. `J` is the Jacobian of the residuals `r`, `W` holds their weights, and
    `s² = Σ wᵢrᵢ² / (m − rank J)`, where `m` counts the residuals of positive weight. The second is
    right if `f` is a negative log-likelihood: a sum over the data, and not a mean. Neither knows of
    a penalty or a bound in `prox`.

    An entry that can change with no rise in `f`, alone or with others, is not identified. Its row
    and column are `inf`, the other entries keep their values, and outside `jit` there is a
    `RuntimeWarning`. With no more residuals than the rank of `J`, all are `inf`.

    Args:
        fun: `f`, as for `minimize`.
        x: its minimiser: a pytree of arrays.
        args: further arguments of `fun`.

    Returns:
        A matrix with a row for each entry of `x`, in the order of `jax.flatten_util.ravel_pytree`.
        A complex leaf has rows for its real parts and then for its imaginary parts. The roots of
        the diagonal are the standard errors.

    Examples:
        >>> loss = losses.least_squares([[1.0, 0.0], [1.0, 1.0], [1.0, 2.0]], [0.0, 2.0, 1.0])
        >>> line = minimize(loss, jnp.zeros(2)).x
        >>> print(diagnostics.covariance(loss, line).round(6))
        [[ 1.25 -0.75]
         [-0.75  0.75]]
    """
    holder = Holder(x)
    problem = holder.adapt(Problem(fun, None, args))
    if not problem._smooth:
        raise ValueError("`fun` has kinks, so it has no Hessian to invert. Pass a smooth loss.")
    matrix, unknown = _covariance(problem, as_point(holder.hold(x), "x"))
    _warn_if_unknown(unknown)
    return matrix


@compiled
def _covariance(problem: Problem, x: Tree) -> tuple[Array, Array]:
    """The matrix, and which entries have no finite variance."""
    problem._check(x)
    flat = tree.ravel_real(x)[0]
    if not flat.size:
        return jnp.zeros((0, 0), flat.dtype), jnp.zeros(0, bool)
    is_squares = isinstance(problem.fun, Residuals | LeastSquares)
    with jax.default_matmul_precision("highest"):
        found, gram, deviation = (_from_jacobian if is_squares else _from_hessian)(problem, x)
        # In these directions the matrix is all but the identity. Inverting it there corrects their
        # rounding, and has a derivative where singular values repeat.
        inverse = jnp.linalg.inv(gram + jnp.diag(found.flat.astype(gram.dtype)))
        unbounded = jnp.isinf(deviation)
        basis = jnp.where(unbounded, 0, deviation) * found.basis
        matrix = basis @ inverse @ basis.T
    unknown = (found.unidentified | unbounded) & found.finite
    matrix = jnp.where(unknown[:, None] | unknown[None], jnp.inf, (matrix + matrix.T) / 2)
    return jnp.where(found.finite, matrix, jnp.nan).astype(flat.dtype), unknown


def _from_jacobian(problem: Problem, x: Tree) -> tuple[Directions, Array, Array]:
    """The directions, `JᵀWJ` in them, and `s`. `JᵀWJ` itself would lose twice the digits."""
    flat, unravel = tree.ravel_real(x)
    residuals = lambda v: _residuals(problem.fun, unravel(v))
    r, push, weights = jax.linearize(residuals, flat, has_aux=True)
    _reserve(max(r.size, flat.size), flat, "Jacobian")
    root = tree.safe_sqrt(jnp.broadcast_to(weights, r.shape))
    jacobian = root[:, None] * jax.vmap(push, out_axes=1)(jnp.eye(flat.size, dtype=flat.dtype))
    found = detached(lambda: of_jacobian(jacobian, tree.eps((x, r))))
    image = jacobian @ found.basis
    freedom = jnp.sum(root > 0) - jnp.sum(~found.flat)
    deviation = tree.norm(root * r) / jnp.sqrt(jnp.maximum(freedom, 1).astype(r.dtype))
    found = found._replace(finite=found.finite & jnp.isfinite(deviation))
    return found, image.T @ image, jnp.where(freedom > 0, deviation, jnp.inf)


def _residuals(loss: Any, x: Tree) -> tuple[Array, Array]:
    """The residuals as one real vector, and their weights."""
    if isinstance(loss, Residuals):
        return loss._residuals(x)
    r = loss.A(x) - loss.target
    weights = loss._weighted(jnp.ones_like(r.real)).ravel()
    return tree.ravel_real(r)[0], jnp.tile(weights, 1 + jnp.iscomplexobj(r))


def _from_hessian(problem: Problem, x: Tree) -> tuple[Directions, Array, Array]:
    """The directions, the Hessian in them, and 1."""
    flat, eps = tree.ravel_real(x)[0], tree.eps(x)
    _reserve(flat.size, flat, "Hessian")
    grad = hessian.flatten(lambda v: problem._evaluate(v).grad, x)
    accuracy = eps if has_second_derivative(problem, x) else math.sqrt(eps)
    found = detached(lambda: of_hessian(grad, flat, eps, accuracy))
    found = found._replace(finite=found.finite & jnp.isfinite(problem._f(x)))
    products = jax.vmap(jax.linearize(grad, flat)[1])(found.basis.T)
    return found, products @ found.basis, jnp.ones((), flat.dtype)


def _reserve(rows: int, flat: Array, name: str) -> None:
    what = f"A {name} of {rows} by {flat.size}"
    limits.reserve(rows * flat.size * flat.dtype.itemsize, what, "Fit fewer parameters")


def _warn_if_unknown(unknown: Array) -> None:
    """Under a bare `vmap` or `grad` the entries are still known. Under `jit` they are not."""
    where = ", for at least one problem" if is_traced(unknown) else ""
    unknown = across_batch(jnp.any, unknown) if is_traced(unknown) else unknown
    if is_traced(unknown) or not (entries := np.flatnonzero(unknown)).size:
        return
    listed = ", ".join(map(str, entries[:_LISTED])) + (", …" if entries.size > _LISTED else "")
    warnings.warn(
        f"The entries [{listed}] of the flattened x are not identified{where}, so their covariance "
        "is inf. To the precision of x they can change with no rise in `fun`, or there are too few "
        "residuals to estimate the noise. Check that x is a minimum, and fix or drop a parameter, "
        "add data, centre it, or use float64.",
        RuntimeWarning,
        stacklevel=4,
    )
