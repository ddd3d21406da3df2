"""The terms `hᵢ(Aᵢx + bᵢ)` of a split problem as rows, on flat vectors in the user's units."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprox.base import tree
from jaxprox.base.tree import Tree
from jaxprox.core.operator import Operator, Term
from jaxprox.core.splitting import Splitting, Units
from jaxprox.core.zero import Zero
from jaxprox.linalg.hessian import Field
from jaxprox.linalg.linear_maps import Chain, Identity, LinearMap, image_like
from jaxprox.linalg.row_norms import row_norms
from jaxprox.prox._tree import Select


class Rows(NamedTuple):
    operators: list[tuple[Operator, Tree]]  # each `hᵢ`, and zeros in the layout of its argument
    is_bound: np.ndarray  # for each row, whether it acts on one entry of `x` itself
    offset: Array  # b
    image: Field  # Ax
    adjoint: Field  # Aᵀy
    row_terms: Field  # about |A|·v, for v ≥ 0
    column_terms: Field  # about |A|ᵀ·v

    def where(self, holds: Callable[[Operator], bool]) -> np.ndarray:
        """For each row, whether that `holds` of its term."""
        return np.repeat([bool(holds(h)) for h, _ in self.operators], self._counts)

    def split(self, *vectors: Array) -> list[tuple[Array, ...]]:
        """For each term, its part of each vector."""
        ends = list(itertools.accumulate(self._counts))[:-1]
        return list(zip(*(jnp.split(v, ends) for v in vectors), strict=True))

    def value(self, argument: Array) -> Array:
        """`Σ hᵢ`, with every constraint counted as met."""
        return tree.total([h._value(v) for h, v in self._arguments(argument) if h._has_value])

    def distance_to_domain(self, argument: Array) -> Array:
        """For each row. A prox of step 0 projects on the domain."""
        zero = jnp.zeros((), argument.dtype)
        nearest = [h._prox(v, zero) if h._constrains else v for h, v in self._arguments(argument)]
        return argument - tree.ravel_real(nearest)[0]

    def _arguments(self, flat: Array) -> list[tuple[Operator, Tree]]:
        pairs = zip(self.operators, self.split(flat), strict=True)
        return [(h, tree.ravel_real(like)[1](part)) for (h, like), (part,) in pairs]

    @property
    def _counts(self) -> list[int]:
        return [len(tree.ravel_real(like)[0]) for _, like in self.operators]


def as_rows(terms: list[Term], x: Tree) -> Rows:
    """The sizes of the terms are exact where the maps show their entries, and else from probes."""

    def flat_maps(terms: list[Term]) -> tuple[Field, Field]:
        return Splitting(Zero(), terms, Units(None, [None] * len(terms))).flat_maps(x)

    likes, (image, adjoint) = [image_like(term.A, x) for term in terms], flat_maps(terms)
    absolute = [term._replace(A=term.A.absolute()) for term in terms]  # type: ignore[arg-type]
    if any(term.A is None for term in absolute) or tree.is_complex((x, likes)):
        row_terms, column_terms = lambda v: row_norms(image, v), lambda v: row_norms(adjoint, v)
    else:
        row_terms, column_terms = flat_maps(absolute)
    offset = tree.ravel_real([term.shift(like) for term, like in zip(terms, likes, strict=True)])[0]
    return Rows(
        operators=[(term.g, like) for term, like in zip(terms, likes, strict=True)],
        is_bound=np.repeat(
            [_is_selection(t.A) for t in terms], [len(tree.ravel_real(v)[0]) for v in likes]
        ),
        offset=offset.astype(tree.real_dtype(x)),
        image=image,
        adjoint=adjoint,
        row_terms=row_terms,
        column_terms=column_terms,
    )


def _is_selection(A: LinearMap) -> bool:
    if isinstance(A, Chain):
        return _is_selection(A.outer) and _is_selection(A.inner)
    return isinstance(A, Identity | Select)
