"""The Hessian of a regression loss: its products, and its Gram matrix on a few columns."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox._jax import control
from jaxprox._jax.batching import across_batch
from jaxprox.linalg.linear_maps import Dense, Matrix, dot
from jaxprox.solvers._working_set.classes import ByClass
from jaxprox.solvers._working_set.columns import positions

_FEW = 16  # to gather one column in so many costs about one pass over a dense matrix


class Hessian(NamedTuple):
    """`AᵀCA`, where `C` has the diagonal `curvature`.

    In a softmax the classes of a row compete, so that `C` is `−uₖuₗ` off its diagonal.
    """

    A: Any
    curvature: Array
    u: Array | None = None

    def of_rows(self, z: Array) -> Array:
        """`Cz`"""
        if self.u is None:
            return self.curvature * z
        return self.curvature * z - self.u * others(self.u * z)

    def product(self, v: Array) -> Array:
        return self.A.adjoint(self.of_rows(self.A(v)), v)

    def on(self, indices: Array) -> "Hessian":
        A: Matrix = self.A
        part = A.part(indices) if isinstance(A, ByClass) else Dense(A.columns(indices))
        return self._replace(A=part)

    def gram(self, root: Array, unit: Array, dtype: Any, *, convex: bool, whole: bool) -> Array:
        """The matrix, for dense columns times `unit`. `root` is `√|curvature|`."""
        # On CPU, a product of rows with rows is twice as fast as one of columns with columns.
        if self.u is None:
            rows = (self.A.array.T * root[None] * unit[:, None]).astype(dtype)
            return _gram(rows, None if convex else jnp.sign(self.curvature), whole)
        own, across = (
            _gram((self.A.weighted_rows(factors) * unit[:, None]).astype(dtype), None, False)
            for factors in (root, self.u)
        )
        return jnp.where(self.A.classes[:, None] == self.A.classes[None], own, -across)

    def among(self, chosen: Array, hard: Array) -> Callable[[Array], Array]:
        """The product, where only the `chosen` entries matter."""
        A = self.A
        if A.gram is not None:
            # Its rounding hides the flattest directions, which only a `hard` problem has.
            hard = across_batch(jnp.any, hard)
            return lambda v: control.cond(hard, self.product, lambda v: dot(A.gram, v), v)
        (n, p), size = A.shape, getattr(A, "matrix", A).shape[1] // _FEW
        if A.is_small or A.stored < n * (p - getattr(A, "count", 1)) or size < _FEW:
            return self.product
        indices, few = positions(chosen, size), across_batch(jnp.all, jnp.sum(chosen) <= size)
        part = self.on(indices)

        def on_few(v: Array) -> Array:
            u = v.at[indices].get(mode="fill", fill_value=0)
            return jnp.zeros_like(v).at[indices].set(part.product(u), mode="drop")

        return lambda v: control.cond(few, on_few, self.product, v)


def others(values: Array) -> Array:
    """For each class, the sum over the others. A difference would lose it beside a sure class."""
    return dot(values, 1 - jnp.eye(values.shape[1], dtype=values.dtype))


def _gram(rows: Array, signs: Array | None, whole: bool) -> Array:
    if signs is not None:
        return dot(rows * signs.astype(rows.dtype)[None], rows.T)
    if not whole or len(rows) < 512:
        return dot(rows, rows.T)
    # Symmetry saves a quarter, unless the rows are gathered: XLA then copies them again.
    a, b = jnp.split(rows, [len(rows) // 32 * 16])
    corner = dot(a, b.T)
    return jnp.block([[dot(a, a.T), corner], [corner.T, dot(b, b.T)]])
