"""`c * g` and `g + h`."""

import functools
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.base import inputs, tree
from jaxprox.base.struct import static
from jaxprox.base.tree import Tree
from jaxprox.core.dual_ascent import prox_by_splitting
from jaxprox.core.operator import ALGEBRA, Operator, Term, Wrapper, as_operator, is_whole, weighted
from jaxprox.core.written import count_terms, merged_positions, positions_of


class Scaled(Wrapper):
    factor: Array
    g: Operator

    _name = property(lambda self: self.g._name)
    _piecewise = property(lambda self: self.g._piecewise)

    def _check(self, x: Tree) -> None:
        self.g._check(x)

    def _prox(self, x: Tree, step: Tree) -> Tree:
        # A projection ignores its step, so a NaN factor must reach the answer another way.
        return tree.scale(1 + 0 * self.factor, self.g._prox(x, tree.scale(self.factor, step)))

    def _value(self, x: Tree) -> Array:
        return self.factor * self.g._value(x)

    def _contains(self, x: Tree, tol: Any) -> Array:
        return self.g._contains(x, tol)

    def _subdifferential(self, x: Tree) -> tuple[Tree, Tree]:
        times = lambda end: jnp.where(jnp.isinf(end), end, self.factor * end)
        return jax.tree.map(times, self.g._subdifferential(x))

    def _subgradient(self, x: Tree) -> Tree:
        return tree.scale(self.factor, self.g._subgradient(x))

    def _terms(self, x: Tree) -> list[Term]:
        if is_whole(self.g, x):
            return [Term(self)]
        return [term._replace(g=Scaled(self.factor, term.g)) for term in self.g._terms(x)]


class Sum(Wrapper):
    """A sum with no closed form: a solver splits it, and a call runs an inner loop."""

    parts: tuple[Operator, ...]
    positions: tuple[int, ...] = static(default=())  # see `written`

    _separable = False
    _name = property(lambda self: " + ".join(g._name for g in self.parts))

    def _check(self, x: Tree) -> None:
        for g in self.parts:
            g._check(x)

    def _prox(self, x: Tree, step: Tree) -> Tree:
        return prox_by_splitting(self, x, step)

    def _value(self, x: Tree) -> Array:
        return tree.total([g._value(x) for g in self.parts])

    def _contains(self, x: Tree, tol: Any) -> Array:
        return tree.every([g._contains(x, tol) for g in self.parts])

    def _subdifferential(self, x: Tree) -> tuple[Tree, Tree]:
        return functools.reduce(tree.add, (g._subdifferential(x) for g in self.parts))

    def _subgradient(self, x: Tree) -> Tree:
        return functools.reduce(tree.add, (g._subgradient(x) for g in self.parts))

    def _terms(self, x: Tree) -> list[Term]:
        return [term for g in self.parts for term in g._terms(x)]

    def _summands(self) -> list[Term]:
        return [term for g in self.parts for term in g._summands()]


class ClosedSum(Sum):
    """Two parts for which a theorem says that the prox is the first's, then the second's."""

    _separable = Wrapper._separable
    _piecewise = property(lambda self: all(g._piecewise for g in self._inner))

    def _prox(self, x: Tree, step: Tree) -> Tree:
        first, second = self.parts
        return second._prox(first._prox(x, step), step)

    def _terms(self, x: Tree) -> list[Term]:
        return [Term(self)] if all(is_whole(g, x) for g in self.parts) else super()._terms(x)


SumRule: TypeAlias = Callable[[Operator, Operator], Operator | None]
_SUM_RULES: list[SumRule] = []


def sum_rule(rule: SumRule) -> SumRule:
    """Register a closed form that neither part's `_plus` can hold, as it builds on both classes."""
    _SUM_RULES.append(rule)
    return rule


def closed_sum(g: Operator, h: Operator) -> Operator | None:
    """`g + h` if it has a closed form."""
    rules = [lambda a, b: a._plus(b), *_SUM_RULES]
    return next((s for rule in rules if (s := rule(g, h) or rule(h, g))), None)


def scale(factor: Any, g: Operator) -> Operator:
    if isinstance(factor, Operator):
        raise TypeError("Operators cannot be multiplied; the factor of `c * g` is a number.")
    factor = inputs.in_interval(factor, "c", "[0, inf)")
    if not g._homogeneous:
        return Scaled(factor, g)
    times = lambda weight: weighted(weight, factor)
    return g.replace(**{name: jax.tree.map(times, getattr(g, name)) for name in g._homogeneous})


def add(g: Operator, h: Any) -> Operator:
    if type(h) is int and h == 0:  # the start of Python's `sum`
        return g
    placed: list[_Part] = []
    for part in (*_parts(g, 0), *_parts(as_operator(h, "h"), count_terms(g))):
        placed = _merge(placed, part)
    parts, positions = tuple(g for g, _ in placed), sum((own for _, own in placed), ())
    if len(parts) == 1:
        return parts[0].replace(positions=positions) if any(positions) else parts[0]
    total, straight = Sum(parts, positions), [part for part in parts if not part._curved]
    for term in straight:
        if not term._convex and len(straight) > 1:
            raise ValueError(
                f"{total._name} has no exact prox: {term._name} is not convex, and one prox after "
                "the other would be wrong. Move a smooth term into `fun`, or use prox.custom."
            )
    return total


_Part: TypeAlias = tuple[Operator, tuple[int, ...]]  # with the positions of its summands


def _parts(g: Operator, first: int) -> list[_Part]:
    positions = (first + position for position in positions_of(g))
    parts = g.parts if type(g) is Sum else (g,)
    return [(part, tuple(next(positions) for _ in part._summands())) for part in parts]


def _merge(parts: list[_Part], new: _Part) -> list[_Part]:
    for i, old in enumerate(parts):
        if (old[0]._curved or new[0]._curved) and not (old[0]._is_zero or new[0]._is_zero):
            continue
        if (merged := closed_sum(old[0], new[0])) is not None:
            # A closed sum takes the other operator in after its own parts.
            operands = (
                [new, old] if isinstance(new[0], Sum) > isinstance(old[0], Sum) else [old, new]
            )
            return _merge(parts[:i] + parts[i + 1 :], (merged, merged_positions(merged, operands)))
    return [*parts, new]


ALGEBRA.update(add=add, scale=scale)
