"""`result.multipliers`: from those of the terms that a solver saw, to those that the user wrote."""

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox._jax.closure import detached
from jaxprox.base import tree
from jaxprox.base.tree import Tree
from jaxprox.core.algebra import ClosedSum, Sum
from jaxprox.core.candidate import Candidate
from jaxprox.core.dual_ascent import prox_and_dual
from jaxprox.core.operator import Operator, Term, is_whole
from jaxprox.core.problem import Problem
from jaxprox.core.splitting import direct_index, times
from jaxprox.core.written import count_terms, positions_of
from jaxprox.driver.flat import OnLeaves, restored
from jaxprox.linalg.linear_maps import Identity, image_like
from jaxprox.projections._affine import AffineSet
from jaxprox.projections._box import Clipped
from jaxprox.projections._box_hyperplane import Section
from jaxprox.projections._constraint import Constraint
from jaxprox.projections._hyperplane import Plane
from jaxprox.projections._polyhedron import Polyhedron
from jaxprox.prox._compose import Compose
from jaxprox.prox._elastic_net import Ridged
from jaxprox.prox._linear import Tilted
from jaxprox.prox._tree import Blocks
from jaxprox.solvers._interior_point.terms import row_terms

_WITH_ROWS = AffineSet, Compose, Constraint, Plane, Polyhedron


class Contribution(NamedTuple):
    """That of one summand."""

    force: Tree  # a subgradient, in the shape of `x`
    rows: Tree = None  # the multipliers of its rows, if it has any


def as_written(
    problem: Problem, candidate: Candidate, grad: Callable[[], Tree] | None = None
) -> tuple[Tree, ...] | None:
    """One for each term of the user's `g`. `grad` gives `∇f(x)`, if that is known."""
    if candidate.own_measure is not None:
        return None
    if isinstance(problem.prox, OnLeaves):
        slope = restored(problem._evaluate(candidate.x).grad if grad is None else grad())
        return from_gradient(problem.prox.g, problem.prox.g, restored(candidate.x), slope)
    given, stated, x, y = (
        problem.prox,
        problem._with_kinks_in_g(),
        candidate.x,
        candidate.multipliers,
    )
    if given._is_zero:
        return ()
    if candidate.implicit_rule is not None:
        return _from_rows(given, stated.prox, x, y or [])
    slope = stated._evaluate(x).grad if grad is None else grad()
    if candidate.splitting is None or not y:
        return from_gradient(given, stated.prox, x, slope)
    return _from_splitting(given, stated.prox, candidate.splitting.terms, x, y, slope)


def from_gradient(given: Operator, stated: Operator, x: Tree, grad: Tree) -> tuple[Tree, ...]:
    """For a solver that took `stated` whole, so that `−∇f` is a subgradient of it."""
    force, summands = tree.scale(-1, grad), stated._summands()
    if count_terms(stated) <= 1 and not (len(summands) == 1 and _has_rows(summands[0])):
        return (force,) * count_terms(given)
    if is_whole(stated, x):
        return _by_term(given, stated, _divide(stated, x, force))
    step = _step(x, force)
    _, parts, w = prox_and_dual(stated, tree.add_scaled(x, step, force), step)
    y = tree.scale(1 / step, list(map(times, parts.units.rows, w)))
    return _from_splitting(given, stated, parts.terms, x, y, grad)


def _from_splitting(
    given: Operator, stated: Operator, terms: list[Term], x: Tree, y: list[Tree], grad: Tree
) -> tuple[Tree, ...]:
    """For the multipliers `y` of `terms`: all of `stated` but the one that acts on `x` itself."""
    values = list(y)
    if (index := direct_index(stated._terms(x))) is not None:
        values.insert(index, tree.scale(-1, tree.add(grad, _pull(terms, y, x))))
    return _by_term(given, stated, _contributions(stated, x, iter(values)))


def _from_rows(given: Operator, stated: Operator, x: Tree, y: list[Tree]) -> tuple[Tree, ...]:
    """For the multipliers `y` of `row_terms`, as the interior point method has them."""
    values, contributions = iter(y), []
    for summand in stated._summands():
        contribution = _gather(summand.g, summand.A(x), row_terms, values)
        contributions.append(
            contribution if isinstance(summand.A, Identity) else _lifted(summand, contribution, x)
        )
    return _by_term(given, stated, contributions)


def _by_term(
    given: Operator, stated: Operator, contributions: list[Contribution]
) -> tuple[Tree, ...]:
    def entry(position: int) -> Tree:
        own = [s for s, k in zip(contributions, positions_of(stated), strict=True) if k == position]
        if len(own) == 1 and own[0].rows is not None:
            return own[0].rows
        return functools.reduce(tree.add, (contribution.force for contribution in own))

    return tuple(map(entry, range(count_terms(given))))


def _contributions(g: Operator, x: Tree, values: Iterator[Tree]) -> list[Contribution]:
    """One for each summand, from the `values` of `g._terms(x)`."""
    if is_whole(g, x):
        return _divide(g, x, next(values))
    if isinstance(g, Sum):
        return [
            contribution for part in g.parts for contribution in _contributions(part, x, values)
        ]
    if isinstance(g, Blocks):
        direct = g._split(next(values))

        def of_block(part: Operator, block: Tree, own: Tree) -> list[Contribution]:
            terms = part._terms(block)
            mine = [own if i == direct_index(terms) else next(values) for i in range(len(terms))]
            return _contributions(part, block, iter(mine))

        return _in_blocks(g, x, g._each(of_block, x, direct))
    if isinstance(g, Polyhedron):
        return _by_rows(g, x, next(values))
    return [_gather(g, x, lambda h, v: h._terms(v), values)]


def _gather(
    g: Operator, x: Tree, terms_of: Callable[[Operator, Tree], list[Term]], values: Iterator[Tree]
) -> Contribution:
    """The contribution of one summand that was taken apart into terms."""
    terms = terms_of(g, x)
    own = list(itertools.islice(values, len(terms)))
    force = _pull(terms, own, x)
    if isinstance(g, Compose):
        image = image_like(g.A, x)
        return Contribution(force, _pull(terms_of(g.g, image), own, image))
    if isinstance(g, Plane):
        return Contribution(force, g._as_written(own[0][0]))
    if isinstance(g, Polyhedron):
        return Contribution(force, g._as_written(own[0]))
    return Contribution(force, own[0] if isinstance(g, AffineSet | Constraint) else None)


def _divide(g: Operator, x: Tree, force: Tree) -> list[Contribution]:
    """A subgradient of an operator that has a closed form, shared among its summands."""
    if g._is_zero:
        return []
    match g:
        case ClosedSum():
            first, second = g.parts
            own = _of_first(g, x, force)
            return _divide(first, x, own) + _divide(second, x, tree.sub(force, own))
        case Blocks():
            return _in_blocks(g, x, g._each(_divide, x, g._split(force)))
        case Section():
            own = tree.scale(g._plane_multiplier(x, force), g.plane._normal(x))
            return _divide(g.box, x, tree.sub(force, own)) + _divide(g.plane, x, own)
        case Plane():
            a = g._normal(x)
            y = tree.ratio(tree.vdot(a, force), tree.squared_norm(a))
            return [Contribution(force, g._as_written(y))]
        case Polyhedron():
            point, push = tree.ravel(x)[0], tree.ravel(force)[0]
            return _by_rows(g, x, g._fitted(point)._row_multipliers(point, push, _step(x, force)))
        case AffineSet():
            push = tree.ravel(force)[0]
            return [Contribution(force, g._fitted(push)._row_multipliers(push))]
        case Compose(tight=tight) if tight is not None:
            return [Contribution(force, tree.scale(1 / tight, g.A(force)))]
    return [Contribution(force)]


def _of_first(g: ClosedSum, x: Tree, force: Tree) -> Tree:
    first, step = g.parts[0], _step(x, force)
    if isinstance(g, Ridged | Tilted):
        return first._subgradient(x)
    if isinstance(g, Clipped):
        try:
            return jax.tree.map(jnp.clip, force, *first._subdifferential(x))
        except (TypeError, NotImplementedError):  # a short prox step finds about the same point
            step *= tree.eps(x) ** 0.5
    # The second prox keeps the subgradients of the first, which is why the sum is closed.
    v = tree.add_scaled(x, step, force)
    return tree.scale(1 / step, tree.sub(v, tree.cast(first._prox(v, step), v)))


def _by_rows(g: Polyhedron, x: Tree, y: Array) -> list[Contribution]:
    flat, unravel = tree.ravel(x)
    parts: list[Any] = [term.g for term in g._summands()]
    values = jnp.split(y, list(itertools.accumulate(g.sizes))[:-1])
    pairs = zip(parts, values, strict=True)
    return [
        Contribution(unravel(part.A.adjoint(v, flat)), part._as_written(v)) for part, v in pairs
    ]


def _in_blocks(g: Blocks, x: Tree, contributions: list[list[Contribution]]) -> list[Contribution]:
    blank = tree.zeros_like(g._split(x))
    spread = lambda i, force: g.prefix.unflatten([*blank[:i], force, *blank[i + 1 :]])
    return [
        Contribution(spread(i, contribution.force))
        for i, own in enumerate(contributions)
        for contribution in own
    ]


def _lifted(summand: Term, contribution: Contribution, x: Tree) -> Contribution:
    return Contribution(summand.A.adjoint(contribution.force, x))


def _has_rows(summand: Term) -> bool:
    return isinstance(summand.g, _WITH_ROWS) and isinstance(summand.A, Identity)


def _pull(terms: list[Term], values: list[Tree], x: Tree) -> Tree:
    """`Σ Aᵢᵀyᵢ`"""
    forces = (term.A.adjoint(y, x) for term, y in zip(terms, values, strict=True))
    return functools.reduce(tree.add, forces, tree.zeros_like(x))


def _step(x: Tree, force: Tree) -> Array:
    """A prox step at which neither `x` nor the `force` rounds the other away."""
    step = detached(lambda: tree.norm(x) / tree.norm(force))
    return tree.or_one(step)
