"""`g(x) = direct(x) + Σ gᵢ(Aᵢx + bᵢ)` in primal-dual form."""

import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox._jax.closure import detached
from jaxprox.base import tree
from jaxprox.base.function import own_function
from jaxprox.base.struct import Struct
from jaxprox.base.tree import Tree
from jaxprox.core import implicit
from jaxprox.core.loss import Loss, Point
from jaxprox.core.operator import Operator, Term
from jaxprox.core.problem import Problem
from jaxprox.core.zero import Zero
from jaxprox.linalg.hessian import Field
from jaxprox.linalg.linear_maps import Identity, LinearMap, Tangent

NO_PROJECTION = (
    "projections.constraint has no projection. Pass it to `minimize` as `prox`, alone or in a sum, "
    "with solver=None or solvers.augmented_lagrangian()."
)


class Units(NamedTuple):
    """`x = Du` and `Bᵢ = RᵢAᵢD`, for diagonal `D` and `Rᵢ`."""

    columns: Tree  # `D`, in powers of 2 so that bounds and zeros stay exact; or `None` for 1
    rows: list[Tree]  # each `Rᵢ`: a scalar, for a separable term one for each row, or `None` for 1


class Splitting(Struct):
    """The terms of `g` as functions of `u = x/D`, with maps whose stack `B` has norm about 1.

    For a step `t`, the dual variables `w` are `t` times the multipliers of `Bu`, which gives them
    the units of `u`. At a minimiser of `f + g`,

        u = direct_prox(u − t∇f(u) − Bᵀw, t)    and    w = dual_prox(w + Bu, t).
    """

    direct: Operator
    terms: list[Term]
    units: Units

    def inward(self, x: Tree) -> Tree:
        """`u = x/D`"""
        return times(inverse(self.units.columns), x)

    def outward(self, u: Tree) -> Tree:
        """`x = Du`"""
        return times(self.units.columns, u)

    def smooth(self, problem: Problem) -> Problem:
        """`problem`, with its `f` as a function of `u`."""
        if self.units.columns is None or problem.fun is None:
            return problem
        return problem._with(fun=_InUnits(problem, self.units.columns), _args=(), _has_aux=False)

    def image(self, u: Tree) -> list[Tree]:
        """`Bu`"""
        x = self.outward(u)
        return [times(c, term.A(x)) for term, c in zip(self.terms, self.units.rows, strict=True)]

    def adjoint(self, w: list[Tree], like: Tree) -> Tree:
        """`Bᵀw`"""
        total, like = tree.zeros_like(like), self.outward(like)
        for term, c, part in zip(self.terms, self.units.rows, w, strict=True):
            if _is_scalar(c):
                total = tree.add_scaled(total, c, term.A.adjoint(part, like))
            else:
                total = tree.add(total, term.A.adjoint(times(c, part), like))
        return self.outward(total)

    def flat_maps(self, like: Tree) -> tuple[Field, Field]:
        """`B` and `Bᵀ` on flat real vectors."""
        (x, unravel), rows = tree.ravel_real(like), tree.ravel_real(self._blank(like))[1]
        return (
            lambda u: tree.ravel_real(self.image(unravel(u)))[0].astype(x.dtype),
            lambda w: tree.ravel_real(self.adjoint(rows(w), like))[0],
        )

    def direct_prox(self, v: Tree, step: Tree) -> Tree:
        """The prox of `direct` as a function of `u`."""
        if (columns := self.units.columns) is not None:
            step = times(step, times(columns, columns))
        return self.inward(tree.cast(self.direct._prox(self.outward(v), step), v))

    def prox(self, v: list[Tree], step: Array) -> list[Tree]:
        """The prox of the terms as functions of `Bu`."""

        def back(term: Term, c: Tree, part: Tree, arguments: tuple[Tree, Tree]) -> Tree:
            before, z = arguments
            scaled = tree.cast(times(c, tree.sub(z, term.shift(tree.zeros_like(z)))), part)
            # A row that the prox leaves alone must not pick up the rounding of a large offset.
            return jax.tree.map(_unless_equal, before, z, part, scaled)

        return list(map(back, self.terms, self.units.rows, v, self._arguments(v, step)))

    def dual_prox(self, v: list[Tree], step: Array) -> list[Tree]:
        """`v − prox(v)`, and exactly 0 for a row that the prox leaves alone."""
        rows = zip(self.units.rows, self._arguments(v, step), strict=True)
        return tree.cast([times(c, tree.sub(*pair)) for c, pair in rows], v)

    def envelope(self, v: Tree, w: list[Tree], step: Array) -> Array:
        """The Moreau envelope of `direct` at `v`, plus that of the terms at `w`."""
        u, rows = self.direct_prox(v, step), zip(self.terms, self._arguments(w, step), strict=True)
        values = [self.direct._value(self.outward(u)), *(t.g._value(z) for t, (_, z) in rows)]
        distance = tree.squared_norm([tree.sub(u, v), self.dual_prox(w, step)])
        return tree.total(values) + distance / (2 * step)

    def _arguments(self, v: list[Tree], step: Array) -> list[tuple[Tree, Tree]]:
        """The argument of each term's operator, before and after its prox."""
        pairs = []
        for term, c, part in zip(self.terms, self.units.rows, v, strict=True):
            before = term.shift(times(inverse(c), part))
            pairs.append((before, term.g._prox(before, jax.tree.map(lambda r: step / r / r, c))))
        return pairs

    def normalised(self, like: Tree, rows: list[Tree]) -> "Splitting":
        """With a multiple of each of `rows`, such that `‖B‖` is about 1."""

        def normalise(term: Term, c: Tree) -> Tree:
            if self.units.columns is None and _is_scalar(c):
                norm = c * term.A.norm(like)
            else:
                norm = _Block(Splitting(self.direct, [term], Units(self.units.columns, [c]))).norm(
                    like
                )
            return tree.scale(1 / (jnp.where(norm == 0, 1, norm) * math.sqrt(len(rows))), c)

        scaled = list(map(normalise, self.terms, rows))
        return self.replace(units=self.units._replace(rows=scaled))

    def pooled(self, sizes: Array, like: Tree) -> Array:
        """Flat `sizes` of the rows, where those of a term that couples them all get the largest."""
        blocks = zip(self.terms, self._blocks(sizes, like), strict=True)
        return jnp.concatenate(
            [v if t.g._separable else jnp.full_like(v, tree.max_abs(v)) for t, v in blocks]
        )

    def flat_units(self, like: Tree) -> tuple[Array, Array]:
        """`D` for each entry of the flat `x`, and `R` for each flat row."""

        def flat(factor: Tree, zeros: Tree) -> Array:
            ones, unravel = tree.ravel_real(zeros)
            return tree.ravel_real(times(factor, unravel(jnp.ones_like(ones))))[0]

        rows = jnp.concatenate(list(map(flat, self.units.rows, self._blank(like))))
        return flat(self.units.columns, like), rows.astype(tree.real_dtype(like))

    def _blank(self, like: Tree) -> list[Tree]:
        return tree.zeros_like(jax.eval_shape(lambda u: self.image(u), like))

    def _counts(self, like: Tree) -> list[int]:
        return [len(tree.ravel_real(part)[0]) for part in self._blank(like)]

    def _blocks(self, flat: Array, like: Tree) -> list[Array]:
        return jnp.split(flat, list(itertools.accumulate(self._counts(like)))[:-1])

    def attach(
        self, x: Tree, w: list[Tree], step: Array, pull: Callable[[Tree], Tree], **options: Any
    ) -> tuple[Tree, list[Tree]]:
        """The solution `(x, w)` with its implicit derivatives; `pull` is `step·∇f`."""

        def field(point: Any) -> Any:
            x, w = point
            return tree.add(pull(x), self.adjoint(w, x)), tree.scale(-1, self.image(x))

        def resolvent(point: Any) -> Any:
            return self.direct_prox(point[0], step), self.dual_prox(point[1], step)

        return implicit.fixed_point((x, w), field, resolvent, saddle=bool(self.terms), **options)


class _Block(LinearMap):
    """`B` as a map."""

    parts: Splitting

    def __call__(self, x: Tree) -> Tree:
        return self.parts.image(x)

    def adjoint(self, y: Tree, like: Tree) -> Tree:
        return self.parts.adjoint(y, like)


class _InUnits(Loss):
    """`f(Du)`"""

    problem: Problem
    columns: Tree

    _quadratic = property(lambda self: self.problem._quadratic)

    def _value(self, x: Tree) -> Array:
        return self.problem._f(times(self.columns, x))

    def _evaluate(self, x: Tree) -> Point:
        point = self.problem._evaluate(times(self.columns, x))
        return point._replace(x=x, grad=times(self.columns, point.grad))


def times(factor: Tree, x: Tree) -> Tree:
    """`factor·x`, for a scalar, a factor for each entry, or `None` for 1."""
    if factor is None:
        return x
    if _is_scalar(factor):
        return tree.scale(factor, x)
    return jax.tree.map(lambda c, v: tree.cast_leaf(c, v) * v, factor, x)


def inverse(factor: Tree) -> Tree:
    return jax.tree.map(lambda c: 1 / c, factor)


def _unless_equal(a: Array, b: Array, same: Array, different: Array) -> Array:
    """`different`, with its derivatives, but with the value of `same` where `a == b`."""
    exact = jax.lax.stop_gradient(jnp.where(a == b, same, different))
    return exact + (different - jax.lax.stop_gradient(different))


def _is_scalar(factor: Tree) -> bool:
    return getattr(factor, "ndim", None) == 0


def direct_index(terms: list[Term]) -> int | None:
    """Which term to apply to `x` itself, so that the answer comes from its prox."""

    def priority(i: int) -> tuple[bool, ...]:
        """One with no dual, a constraint, one that makes exact zeros, and then a barrier."""
        g = terms[i].g
        return not g._convex, g._constrains and not g._is_barrier, g._makes_zeros, g._constrains

    plain = [i for i, t in enumerate(terms) if isinstance(t.A, Identity) and t.b is None]
    return max(plain, key=priority, default=None)


def separate(terms: list[Term]) -> tuple[Operator, list[Term]]:
    """That term, and the rest."""
    if (chosen := direct_index(terms)) is None:
        return Zero(), terms
    return terms[chosen].g, terms[:chosen] + terms[chosen + 1 :]


def linearised(
    problem: Problem, parts: Splitting, x: Tree, y: list[Tree]
) -> tuple[Problem, Splitting]:
    """With the same optimality conditions and Newton step at `(x, y)`, and only linear maps."""
    curves = [
        (term.A, part) for term, part in zip(parts.terms, y, strict=True) if not term.A.linear
    ]
    if not curves:
        return problem, parts

    def straight(term: Term) -> Term:
        tangent = Tangent(term.A, x)
        return Term(term.g, tangent, tree.sub(term.shift(term.A(x)), tangent(x)))

    def with_curvature(v: Tree) -> Array:
        """`f`, plus a term whose value and gradient at `x` are 0, and whose Hessian is `Σ y∇²c`."""
        lost = [tree.vdot(part, tree.sub(A(v), Tangent(A, x)(v))) for A, part in curves]
        return problem._f(v) + tree.total([value - jax.lax.stop_gradient(value) for value in lost])

    terms = [term if term.A.linear else straight(term) for term in parts.terms]
    return Problem(own_function(with_curvature), problem.prox), parts.replace(terms=terms)


def split(g: Operator, x: Tree, units: Units | None = None) -> Splitting:
    """`g` in primal-dual form, in the given `units` or else with one scale for each term."""
    units = units or detached(lambda: units_by_term(g, x))
    return Splitting(*separate(g._terms(x)), units)


def units_by_term(g: Operator, x: Tree) -> Units:
    """One scale for each term, as a function of its map."""
    if g._curved:
        raise TypeError(NO_PROJECTION)
    parts = split(g, x, Units(None, []))
    return parts.normalised(x, [jnp.ones((), tree.real_dtype(x))] * len(parts.terms)).units
