"""Sets of matrices that restrict only the eigenvalues or singular values."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.base import inputs, tree
from jaxprox.base.struct import static
from jaxprox.base.tree import Tree
from jaxprox.core.operator import Operator, Set
from jaxprox.linalg import spectral
from jaxprox.linalg.linear_maps import dot
from jaxprox.projections._accuracy import within
from jaxprox.projections._threshold import project_l1


class MatrixSet(Set):
    """Holds each matrix of a pytree or of a stack on its own."""

    _takes_complex = True

    def _project_matrix(self, X: Array) -> Array:
        raise NotImplementedError

    def _contains_matrix(self, X: Array, tol: Any) -> Array:
        raise NotImplementedError

    def _check(self, x: Tree) -> None:
        for leaf in jax.tree.leaves(x):
            if leaf.ndim < 2:
                raise ValueError(
                    f"`x` must hold matrices for {self._name}, got shape {leaf.shape}. Leave other "
                    "parts free with prox.tree."
                )

    def _project(self, x: Tree) -> Tree:
        return jax.tree.map(jnp.vectorize(self._project_matrix, signature="(m,n)->(m,n)"), x)

    def _contains(self, x: Tree, tol: Any) -> Array:
        test = jnp.vectorize(lambda X: self._contains_matrix(X, tol), signature="(m,n)->()")
        return tree.every(jax.tree.map(test, x))


class PsdCone(MatrixSet):
    def _check(self, x: Tree) -> None:
        super()._check(x)
        for leaf in jax.tree.leaves(x):
            if leaf.shape[-1] != leaf.shape[-2]:
                raise ValueError(f"`x` must be square for psd_cone, got shape {leaf.shape}.")

    def _project_matrix(self, X: Array) -> Array:
        return spectral.map_eigenvalues(lambda v: jnp.where(v < 0, 0, v), X)

    def _contains_matrix(self, X: Array, tol: Any) -> Array:
        values = spectral.eigenvalues(X)
        slack = tol * tree.max_abs(values)
        return within(-values, slack) & within(abs(X - X.conj().T), slack)


class NuclearBall(MatrixSet):
    radius: Array

    def _project_matrix(self, X: Array) -> Array:
        return spectral.map_singular_values(lambda s: project_l1(s, self.radius)[0], X)

    def _contains_matrix(self, X: Array, tol: Any) -> Array:
        norm = jnp.sum(spectral.singular_values(X))
        return within(norm - self.radius, tol * norm)


class LowRank(MatrixSet):
    k: int = static()

    _convex = False

    def _project_matrix(self, X: Array) -> Array:
        if self.k >= min(X.shape):
            return X
        return spectral.map_singular_values(lambda s: s.at[self.k :].set(0), X)

    def _contains_matrix(self, X: Array, tol: Any) -> Array:
        values = spectral.singular_values(X)
        return within(values[self.k :], tol * tree.max_abs(values)) & tree.all_finite(X)


class Stiefel(MatrixSet):
    _convex = False

    def _project_matrix(self, X: Array) -> Array:
        return spectral.map_singular_values(jnp.ones_like, X)

    def _contains_matrix(self, X: Array, tol: Any) -> Array:
        X = X.T if X.shape[0] < X.shape[1] else X
        return within(abs(dot(X.conj().T, X) - jnp.eye(X.shape[1], dtype=X.dtype)), tol)


def psd_cone() -> Operator:
    """The symmetric (or Hermitian) matrices with no negative eigenvalue.

    The projection clips the eigenvalues of the symmetric part, in `O(n³)`. Each matrix of a pytree
    or a stack is projected on its own. Second derivatives are NaN where eigenvalues nearly repeat.

    Examples:
        >>> print(projections.psd_cone()([[1.0, 2.0], [2.0, 1.0]]))
        [[1.5 1.5]
         [1.5 1.5]]
    """
    return PsdCone()


def nuclear_ball(radius: Any = 1.0) -> Operator:
    """The real or complex matrices whose singular values sum to at most `radius`.

    The projection costs one SVD. Each matrix of a pytree or a stack has a ball of its own. Second
    derivatives are NaN where singular values nearly repeat or vanish.

    Args:
        radius: a scalar in `[0, inf]`.

    Examples:
        >>> print(projections.nuclear_ball(2.0)([[3.0, 0.0], [0.0, 2.0]]))
        [[1.5 0. ]
         [0.  0.5]]
    """
    return NuclearBall(inputs.non_negative(radius, "radius", scalar=True))


def low_rank(k: int) -> Operator:
    """The real or complex matrices of rank at most `k`. Not convex.

    The projection keeps the `k` largest singular values, for one SVD. It jumps where the next one
    ties with them, and the derivative there is only a finite stand-in. Each matrix of a pytree or a
    stack is projected on its own.

    Args:
        k: a Python integer, at least 0.

    Examples:
        >>> print(projections.low_rank(1)([[3.0, 0.0], [0.0, 2.0]]))
        [[3. 0.]
         [0. 0.]]
    """
    return LowRank(inputs.as_count(k, "k"))


def stiefel() -> Operator:
    """The real or complex matrices with orthonormal columns, or rows if wide. Not convex.

    The projection is the polar factor `UVᴴ`, for one SVD. It jumps at a matrix that lacks full
    rank, and the derivative there is only a finite stand-in. Each matrix of a pytree or a stack is
    projected on its own.

    Examples:
        >>> print(projections.stiefel()([[3.0, 0.0], [0.0, 2.0]]))
        [[1. 0.]
         [0. 1.]]
    """
    return Stiefel()
