"""The ends of the Hessian's spectrum, from products with it alone."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox._jax import control
from jaxprox._jax.closure import detached
from jaxprox._jax.modes import plain_modes
from jaxprox._jax.program_cache import compiled
from jaxprox.base import inputs, limits, tree
from jaxprox.base.struct import Struct, static
from jaxprox.base.tree import Tree
from jaxprox.core import implicit
from jaxprox.core.problem import Problem, as_point
from jaxprox.linalg import hessian


class Curvature(NamedTuple):
    """Estimates of `L` and `μ`."""

    lipschitz: Array
    strong_convexity: Array


class Lanczos(Struct):
    length: int = static()

    def extremes(self, matvec: hessian.Field, like: Array) -> tuple[Array, Array]:
        """The least and the greatest Ritz value of a symmetric map.

        The basis is not kept, so it loses orthogonality. That repeats Ritz values, but leaves them
        inside the spectrum up to rounding (Paige, 1980).
        """

        def step(carry: Any, _: Any) -> Any:
            older, v, coupling = carry
            w, diagonal = matvec(v) - coupling * older, jnp.zeros_like(coupling)
            for _ in range(2):  # one pass lets the Ritz values drift ten times as far
                overlap = tree.vdot(v, w)
                w, diagonal = w - overlap * v, diagonal + overlap
            coupling = tree.norm(w)
            # Once the space is exhausted, starting again from `v` adds nothing false.
            return (v, jnp.where(coupling > 0, w / coupling, v), coupling), (diagonal, coupling)

        v = tree.scatter_like(like) - 0.5
        start = (jnp.zeros_like(v), v / tree.norm(v), jnp.zeros((), v.dtype))
        diagonal, coupling = control.scan(step, start, length=self.length)[1]
        matrix = jnp.diag(diagonal) + jnp.diag(coupling[:-1], 1) + jnp.diag(coupling[:-1], -1)
        unit = tree.max_abs(matrix)
        values = unit * jnp.linalg.eigvalsh(tree.ratio(matrix, unit))
        return values[0], values[-1]


@plain_modes
def curvature(
    fun: Callable[..., Any] | None, x: Tree, *, args: Any = (), num_steps: int = 100
) -> Curvature:
    """Estimate the Lipschitz constant `L` of `∇f` and the strong convexity `μ` of `f`, at `x`.

    These are the largest eigenvalue in size, and the least, of the Hessian. Lanczos' method needs
    only products with it, and memory linear in `x`. Both estimates err on the hopeful side:
    `lipschitz` from below, and `strong_convexity` from above. The first settles within tens of
    steps. The second can take several times `√(L/μ)`, so trust it once more steps leave it alone.
    They hold away from `x` only if `f` is quadratic. Their derivative is NaN: stop the gradient.

    Args:
        fun: a twice differentiable `f`, as for `minimize`.
        x: the point: a pytree of real or complex arrays.
        args: further arguments of `fun`.
        num_steps: the number of products with the Hessian.

    Returns:
        The named pair `(lipschitz, strong_convexity)`. The second is negative where `f` is not
        convex, and 0 where rounding cannot tell it from 0.

    Examples:
        >>> L, mu = diagnostics.curvature(lambda x: 2 * x[0] ** 2 + x[1] ** 2 / 2, [1.0, 1.0])
        >>> print(L.round(6), mu.round(6))
        4.0 1.0
    """
    problem, length = Problem(fun, None, args), inputs.as_count(num_steps, "num_steps", 1)
    if not problem._smooth:
        raise ValueError(
            "`fun` has kinks, so its gradient has no Lipschitz constant. Pass a smooth loss."
        )
    limits.reserve(8 * length**2, f"The Lanczos matrix of {length} steps", "Lower `num_steps`")
    return _curvature(problem, as_point(x, "x"), Lanczos(length))


@compiled
def _curvature(problem: Problem, x: Tree, lanczos: Lanczos) -> Curvature:
    def extremes() -> tuple[Array, Array]:
        flat = tree.ravel_real(x)[0]
        grad = hessian.flatten(lambda v: problem._evaluate(v).grad, x)
        return lanczos.extremes(jax.linearize(grad, flat)[1], flat)

    problem._check(x)
    with jax.default_matmul_precision("highest"):
        value, (least, greatest) = problem._f(x), detached(extremes)
    lipschitz = jnp.maximum(jnp.abs(least), jnp.abs(greatest))
    noise = 2 * math.sqrt(lanczos.length) * tree.eps(x) * lipschitz
    found = Curvature(lipschitz, jnp.where(jnp.abs(least) <= noise, 0, least))
    found = jax.tree.map(lambda v: jnp.where(jnp.isnan(value), jnp.nan, v), found)
    return implicit.without_derivative(found, value)
