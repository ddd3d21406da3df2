"""An operator behind a linear map."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.base import inputs, tree
from jaxprox.base.labels import paired
from jaxprox.base.tree import Tree
from jaxprox.core.dual_ascent import prox_by_splitting
from jaxprox.core.operator import Operator, Term, Wrapper, as_operator, is_whole
from jaxprox.linalg.convert import as_linear
from jaxprox.linalg.linear_maps import LinearFunction, LinearMap, Matrix, Tangent, image_like


class Compose(Wrapper):
    g: Operator
    A: LinearMap
    b: Tree
    tight: Array | None

    _separable = False
    _name = property(lambda self: f"compose({self.g._name}, A)")

    def _argument(self, x: Tree) -> Tree:
        return Term(self.g, self.A, self.b).shift(self.A(x))

    def _check(self, x: Tree) -> None:
        self.A.check(x, "A")
        jax.eval_shape(lambda v: self.g._accept(self._argument(v)), x)

    def _prox(self, x: Tree, step: Tree) -> Tree:
        if self.tight is None:
            return prox_by_splitting(self, x, step)
        v = self._argument(x)
        change = tree.sub(self.g._prox(v, self.tight * step), v)
        # XLA does not repeat a division, so it keeps the prox out of each term of the adjoint.
        return tree.add(x, self.A.adjoint(tree.divide(change, self._verified(x).tight), x))

    def _verified(self, x: Tree) -> Any:
        if self.tight is None or isinstance(self, _Verified):
            return self
        tight = jnp.where(_is_tight(self.A, self.tight, x), self.tight, jnp.nan)
        return _Verified(self.g, self.A, self.b, tight)

    def _value(self, x: Tree) -> Array:
        return self.g._value(self._argument(x))

    def _contains(self, x: Tree, tol: Any) -> Array:
        v = self._argument(x)
        inside = self.g._contains(v, tol)
        if not self.g._constrains:
            return inside
        # `Ax + b` may be all cancellation, so measure against the size of its terms.
        nearest = self.g._prox(v, jnp.zeros((), tree.real_dtype(v)))
        size = self.A.norm(x, steps=3) * tree.max_abs(x) + tree.max_abs(v)
        return inside | (self.g._is_set & (tree.max_abs(tree.sub(nearest, v)) <= tol * size))

    def _subgradient(self, x: Tree) -> Tree:
        return self.A.adjoint(self.g._subgradient(self._argument(x)), x)

    def _terms(self, x: Tree) -> list[Term]:
        image = image_like(self.A, x)
        if self.tight is not None and is_whole(self.g, image):
            return [Term(self)]
        return [term.after(*self._affine(x)) for term in self.g._terms(image)]

    def _affine(self, x: Tree) -> tuple[LinearMap, Tree]:
        """`A` and `b` in full. No trace shows whether a function adds a constant of its own."""
        zero = tree.zeros_like(x)
        if isinstance(self.A, LinearFunction):
            return Tangent(self.A, zero), self._argument(zero)
        return self.A, None if self.b is None else Term(self.g, b=self.b).shift(
            image_like(self.A, x)
        )


class _Verified(Compose):
    """Its `tight` is right, or else NaN."""


@paired(x="A.columns", rows="A b g")
def compose(g: Operator, A: Any, b: Any = None, tight: Any = None) -> Operator:
    """`g(Ax + b)`.

    If `AAᵀ = tight·I`, the prox is `x + Aᵀ(g(v, tight·step) − v)/tight` with `v = Ax + b`.
    Otherwise a solver splits the term, and a call runs an inner loop.

    Args:
        g: an operator; convex unless `tight` is given.
        A: a dense or sparse matrix, or a linear function.
        b: an offset.
        tight: the number in `AAᵀ = tight·I`, if there is one. A wrong one raises an error for a
            concrete matrix, and otherwise gives NaN.

    Examples:
        >>> fused = prox.compose(prox.l1(1.0), jnp.diff)
        >>> print(fused([0.0, 0.0, 4.0, 4.0]).round(6))
        [0.5 0.5 3.5 3.5]
    """
    g, A = as_operator(g, "g"), as_linear(A, "A")
    b = None if b is None else inputs.finite(inputs.as_tree(b, "b"), "b")
    if g._curved:
        raise ValueError("`g` is a constraint on a function: apply `A` inside that function.")
    if tight is None:
        if not g._convex:
            raise ValueError(
                f"`g` must be convex unless `tight` is given: {g._name} behind a general linear "
                "map has no exact prox."
            )
        return Compose(g, A, b, None)
    tight = inputs.positive(tight, "tight", scalar=True)
    if isinstance(A, Matrix) and not inputs.is_traced((A, tight)):
        with jax.ensure_compile_time_eval():
            if not _is_tight(A, tight, jnp.zeros(A.shape[1], jax.tree.leaves(A)[0].dtype)):
                raise ValueError(
                    f"`tight` is {tight}, but A @ A.T is not {tight} times the identity."
                )
    return Compose(g, A, b, tight)


def _is_tight(A: LinearMap, tight: Array, x: Tree) -> Array:
    # A vector in the range of A would pass for any orthonormal columns, so probe with another.
    image = jax.eval_shape(lambda v: A(v), x)
    probe = tree.cast(tree.scatter_like(image), image)
    error = tree.add_scaled(A(A.adjoint(probe, x)), -tight, probe)
    return tree.norm(error) <= max(tree.eps(x) ** 0.5, 1e-6) * tight * tree.norm(probe)
