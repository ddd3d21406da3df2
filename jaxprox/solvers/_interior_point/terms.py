"""`g` as a sum of terms that each act on one row at a time: intervals, kinks, or smooth."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.base import tree
from jaxprox.base.tree import Tree
from jaxprox.core.algebra import Scaled
from jaxprox.core.operator import Operator, Term
from jaxprox.linalg.linear_maps import Dense, Identity, Matrix, image_like
from jaxprox.losses._classification import Margin
from jaxprox.projections._affine import AffineSet
from jaxprox.projections._box import Box
from jaxprox.projections._hyperplane import Plane
from jaxprox.projections._polyhedron import Polyhedron
from jaxprox.projections._simplex import Simplex
from jaxprox.projections._vector_set import on_vector
from jaxprox.prox._barriers import OnHalfLine
from jaxprox.prox._compose import Compose
from jaxprox.prox._elastic_net import SquaredL2
from jaxprox.prox._l1 import L1
from jaxprox.prox._linear import Linear
from jaxprox.prox._piecewise import Kinked
from jaxprox.prox._total_variation import Differences, IsotropicVariation, TotalVariation


def row_terms(g: Operator, x: Tree) -> list[Term]:
    """Terms that add up to `g`. One that is not polyhedral stays whole, for `is_known` to find."""
    return [
        term if isinstance(summand.A, Identity) else term.after(summand.A)
        for summand in g._summands()
        for term in _of_summand(summand.g, image_like(summand.A, x))
    ]


def _of_summand(g: Operator, x: Tree) -> list[Term]:
    match g:
        case Scaled():
            scaled = lambda h: h if h._is_set else h * g.factor
            return [term._replace(g=scaled(term.g)) for term in row_terms(g.g, x)]
        case Compose():
            return [term.after(*g._affine(x)) for term in row_terms(g.g, image_like(g.A, x))]
        case TotalVariation() if not isinstance(g, IsotropicVariation):
            return [Term(L1(g.weight), Differences(g._axes(x)))]
        case Polyhedron():
            return [_on_vector(Box(jnp.array(-jnp.inf), g.b), g.A, x)]
        case AffineSet():
            A, b = g._equations
            return [_on_vector(Box(b, b), A, x)]
        case Plane():
            bounds = Box(jnp.array(-jnp.inf) if g.one_sided else g.b, g.b)
            return [_on_vector(bounds, Dense(tree.ravel(g._normal(x))[0][None]), x)]
        case OnHalfLine():
            upper = jax.tree.map(lambda weight: jnp.where(jnp.isinf(weight), 0, jnp.inf), g.weight)
            return [Term(Box(jnp.zeros(()), upper)), Term(g)]
        case Simplex():
            ones = Dense(jnp.ones((1, tree.size(x)), tree.real_dtype(x)))
            signs = Term(Box(jnp.zeros(()), jnp.array(jnp.inf)))
            return [signs, _on_vector(Box(g.total, g.total), ones, x)]
    return [Term(g)]


def smooth_value(g: Operator, x: Tree) -> Array:
    """Of a smooth term, with its true slope on the edge of its domain, which may be infinite."""
    if isinstance(g, OnHalfLine):
        return tree.total(g._by_leaf(type(g)._leaf_formula, x))
    return g._value(x)


def is_smooth(g: Operator) -> bool:
    return isinstance(g, Linear | SquaredL2 | OnHalfLine)


def is_kink(g: Operator) -> bool:
    return isinstance(g.g if isinstance(g, Scaled) else g, L1 | Kinked | Margin)


def corner_of(g: Any) -> Array:
    """Where the two lines of a kink meet."""
    g = g.g if isinstance(g, Scaled) else g
    return g.sign if isinstance(g, Margin) else jnp.asarray(getattr(g, "_corner", 0.0))


def _on_vector(g: Operator, A: Matrix, x: Tree) -> Term:
    return Term(g, on_vector(A, x))
