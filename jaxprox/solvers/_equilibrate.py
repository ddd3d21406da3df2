"""Units for the entries of `x` and the rows of each map, in which one step suits them all."""

import math
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox._jax.closure import detached
from jaxprox.base import tree
from jaxprox.base.loop import iterate
from jaxprox.base.tree import Tree
from jaxprox.core.expansion import by_entry, expand
from jaxprox.core.problem import Problem
from jaxprox.core.scales import measure
from jaxprox.core.splitting import Splitting, Units, split, units_by_term
from jaxprox.linalg import reductions
from jaxprox.linalg.linear_maps import Identity
from jaxprox.linalg.row_norms import row_norms

_ROUNDS = 16  # of Sinkhorn's iteration, which needs about 4 on a dense matrix
_EVEN = 1.5  # sizes that scatter by less than this factor may differ through the probes alone
_OUTLIER = 16  # but none by this one


def equilibrate(problem: Problem, x: Tree, parts: Splitting | None = None) -> Units:
    """Columns that give the Hessian an even diagonal, and then rows of equal length.

    Each is a power of 2, so the change of units is exact. Those that are even already are 1.
    `parts` stands in for the terms of `g`, if those are curved.
    """
    parts = parts or split(problem.prox, x, Units(None, []))
    if tree.is_complex(x):
        return units_by_term(problem.prox, x)
    # A prox that couples entries needs one step for them all.
    free = by_entry(problem._with(prox=parts.direct), x)
    free = free and not any(term.A.uniform_units for term in parts.terms)
    parts = parts.replace(units=Units(None, [jnp.ones((), tree.real_dtype(x))] * len(parts.terms)))
    # Powers of 2 are piecewise constant, so only the norm of each map has a derivative.
    columns = detached(partial(_columns, problem, parts, x)) if free else None
    parts = parts.replace(units=parts.units._replace(columns=columns))
    rows = detached(lambda: [_rows(parts, i, x) for i in range(len(parts.terms))])
    return parts.normalised(x, rows).units


def _columns(problem: Problem, parts: Splitting, x: Tree) -> Tree:
    """`1/√Hⱼⱼ`. An entry with no curvature gets a column as long as the others."""
    flat, unravel = tree.ravel_real(x)
    curvature = (
        0 * flat if problem.fun is None else measure(expand(problem, x), tree.eps(x)).curvature
    )
    given = _inverse(jnp.sqrt(curvature))
    if not parts.terms:
        return unravel(_rounded(given))
    forward, backward = parts.flat_maps(x)

    # 0 is a unit not yet known. Units spread from the known ones, and so depend on no others.
    def sweep(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        old = carry[0]
        lengths = row_norms(backward, _inverse(parts.pooled(row_norms(forward, old), x)))
        total, count = reductions.sums((old * lengths) ** 2, jnp.sign(old * lengths))
        new = jnp.where(given > 0, given, jnp.sqrt(tree.ratio(total, count)) * _inverse(lengths))
        spreading = jnp.any((new > 0) & (old == 0))
        new = jnp.where(new > 0, new, jnp.where(spreading | (old > 0), old, 1))
        return new, jnp.any(jnp.abs(new - old) > old / _ROUNDS)

    start = given, jnp.any(given == 0)
    return unravel(_rounded(iterate(sweep, start, lambda carry: carry[1], _ROUNDS)[0][0]))


def _rows(parts: Splitting, index: int, x: Tree) -> Tree:
    """The inverse length of each row of one term, or 1 if they must or do share a scale."""
    term, columns = parts.terms[index], parts.units.columns
    even = columns is None and (isinstance(term.A, Identity) or term.A.uniform_units)
    if even or not term.g._separable:
        return parts.units.rows[index]
    alone = Splitting(parts.direct, [term], Units(columns, [parts.units.rows[index]]))
    image = tree.zeros_like(jax.eval_shape(alone.image, x)[0])
    if tree.is_complex(image):
        return parts.units.rows[index]
    lengths = row_norms(alone.flat_maps(x)[0], jnp.ones_like(tree.ravel_real(x)[0]))
    return tree.ravel_real(image)[1](_rounded(_inverse(lengths)))


def _inverse(sizes: Array) -> Array:
    return jnp.where(sizes > 0, 1 / sizes, 0)


def _rounded(units: Array) -> Array:
    """The nearest powers of 2, beside their geometric mean, which also stands in for a 0."""
    known = (units > 0) & (units < jnp.inf)
    logs = jnp.log2(jnp.where(known, units, 1))
    count = jnp.maximum(jnp.sum(known), 1).astype(units.dtype)
    logs = jnp.where(known, logs - jnp.sum(logs) / count, 0)
    even = jnp.sum(logs**2) <= count * math.log2(_EVEN) ** 2
    even &= tree.max_abs(logs) < math.log2(_OUTLIER)
    return power_of_two(jnp.where(even, 0, jnp.round(logs)))


def power_of_two(exponent: Array) -> Array:
    """From its bits, as `exp2` is not exact."""
    info = jnp.finfo(exponent.dtype)
    biased = jnp.clip(exponent, info.minexp, info.maxexp - 1) + (info.maxexp - 1)
    return jax.lax.bitcast_convert_type(biased.astype(f"int{info.bits}") << info.nmant, info.dtype)
