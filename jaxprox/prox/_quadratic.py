"""A convex quadratic."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox._jax import control
from jaxprox._jax.modes import at_least_float32
from jaxprox.base import inputs, tree
from jaxprox.base.labels import paired
from jaxprox.base.tree import Tree
from jaxprox.core.operator import Operator, rounding
from jaxprox.linalg.linear_maps import dot
from jaxprox.linalg.spectral import hermitian_part


class Quadratic(Operator):
    Q: Array
    b: Tree
    # `Q = vectors·diag(values)·vectorsᴴ`, which serves every step. Derivatives go through `Q`.
    values: Array
    vectors: Array

    _takes_complex = True

    def _check(self, x: Tree) -> None:
        if tree.size(x) != len(self.Q):
            raise ValueError(
                f"`Q` has shape {self.Q.shape}, so x must have {len(self.Q)} entries, got "
                f"{tree.size(x)}."
            )
        if jnp.iscomplexobj(self.Q) and not tree.is_complex(x):
            raise TypeError("`Q` is complex but x is real: pass a complex x.")
        self._linear(x)

    def _linear(self, x: Tree) -> Array:
        if getattr(self.b, "shape", None) == (len(self.Q),):
            return inputs.broadcast(self.b, tree.ravel(x)[0], "b")
        return tree.ravel(tree.fill(inputs.broadcast(self.b, x, "b"), x))[0]

    def _prox(self, x: Tree, step: Tree) -> Tree:
        v, unravel = tree.ravel(x)
        Q, values, V = (tree.cast_leaf(a, v) for a in (self.Q, self.values, self.vectors))
        solve = lambda _, r: dot(V, dot(r.conj(), V).conj() / (1 + step * values))
        transposed = lambda _, r: solve(_, r.conj()).conj()
        matvec = lambda z: z + step * dot(Q, z)
        return unravel(
            lax.custom_linear_solve(matvec, v - step * self._linear(x), solve, transposed)
        )

    def _value(self, x: Tree) -> Array:
        v = tree.ravel(x)[0]
        return tree.vdot(v, dot(tree.cast_leaf(self.Q, v), v) / 2 + self._linear(x))


@jax.jit
def _factorise(Q: Array) -> tuple[Array, Array]:
    # LAPACK may never return from a matrix that is not finite.
    finite = tree.all_finite(Q)
    values, vectors = jnp.linalg.eigh(jnp.where(finite, Q, 0))
    noise = (values < 0) & (values >= -rounding(Q) * tree.max_abs(values))
    return jnp.where(finite, jnp.where(noise, 0, values), jnp.nan), vectors


@paired(x="Q.columns Q b")
def quadratic(Q: Any, b: Any = None) -> Operator:
    """`g(x) = ½xᵀQx + bᵀx`, whose prox is `(I + step·Q)⁻¹(x − step·b)`.

    `Q` is factorised here, once, and a call at any step then costs two matrix products.

    Args:
        Q: a dense positive semidefinite matrix with a row for each entry of `x`. Only its
            symmetric part counts. For a sparse one or a linear function, use `losses.quadratic`.
        b: a vector, or a pytree that matches `x`; 0 by default.

    Examples:
        >>> print(prox.quadratic([[1.0, 0.0], [0.0, 3.0]], [1.0, 0.0])([3.0, 2.0]))
        [1.  0.5]
    """
    if callable(Q) or hasattr(Q, "tocoo") or hasattr(Q, "nse"):
        raise TypeError(f"`Q` must be dense, got a {type(Q).__name__}: use losses.quadratic.")
    Q = inputs.finite(inputs.as_array(Q, "Q"), "Q")
    if Q.ndim != 2 or Q.shape[0] != Q.shape[1]:
        raise ValueError(f"`Q` must be a square matrix, got shape {Q.shape}.")
    b = inputs.finite(inputs.as_tree(0.0 if b is None else b, "b"), "b")
    with control.eagerly(Q):
        Q = hermitian_part(Q.astype(at_least_float32(Q.dtype)))
        values, vectors = _factorise(lax.stop_gradient(Q))
        condition = "positive semidefinite, with no eigenvalue below 0"
        values = inputs.require(values, "Q", condition, lambda v: v >= 0)
        return Quadratic(Q + 0 * jnp.sum(values), b, values, vectors)
