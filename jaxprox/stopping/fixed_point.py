"""The check for `x = T(x)`: one Newton step, `(I − J)d = T(x) − x`, estimates `x* − x`.

The error is `maxᵢ |dᵢ| / sizeᵢ`. The size of an entry is its magnitude, plus that of the terms that
the others add to it, so an entry whose solution is 0 has one too.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.base import tree
from jaxprox.base.loop import iterate
from jaxprox.core.candidate import Candidate, Verdict
from jaxprox.linalg import reductions
from jaxprox.linalg.equilibration import uneven_signs
from jaxprox.linalg.krylov import solve_unsymmetric
from jaxprox.stopping.criteria import Criteria, shrink, zero_threshold

_NOISE = 2  # of `T(x) − x`, in eps of the size
_MARGIN = 4  # a residual above `tol / _MARGIN` may give a Newton step above `tol`
_MORE_PROBES = 6
_REDUCTION = 0.01  # of Newton's residual. The step needs to be right only in its size
_WEAK = 0.6  # a row of `I − J` below eps to this power magnifies rounding past any default `tol`
_UNSOLVED = 0.5  # with more than this left, Newton's equation counts as having no solution


def judge(candidate: Candidate, criteria: Criteria) -> Verdict:
    x, unravel = tree.ravel_real(candidate.x)
    eps, mapping = tree.eps(candidate.x), candidate.mapping
    assert mapping is not None
    image, J = jax.linearize(lambda v: tree.ravel_real(mapping(unravel(v)))[0], x)
    # Where the map has an infinite slope, the residual alone must decide.
    known = lambda v: jnp.where(jnp.isfinite(v), v, 0)
    probe = lambda seed: uneven_signs(x, seed) * x
    directions = jnp.stack([probe(0), probe(1), x - criteria.start])
    products = jax.vmap(J)(directions)
    size = jnp.maximum(abs(x), abs(image)) + zero_threshold(x, criteria) / criteria.tol
    size += abs(known(products[0])) + abs(known(products[1]))

    # The terms of some entry cancel by chance, so a close verdict takes more probes.
    def in_doubt(carry: tuple[Array, Array]) -> Array:
        (worst,) = reductions.peaks(tree.ratio(image - x, carry[0]))
        return (criteria.tol / _MARGIN < worst) & (worst < _MARGIN**2 * criteria.tol)

    add_probe = lambda carry: (carry[0] + abs(known(J(probe(carry[1])))), carry[1] + 1)
    size = iterate(add_probe, (size, jnp.uint32(2)), in_doubt, _MORE_PROBES)[0][0]

    residual = tree.ratio(image - x, size)
    d, left = solve_unsymmetric(
        lambda u: u - tree.ratio(known(J(size * u)), size),
        shrink(residual, _NOISE * eps),
        rtol=_REDUCTION,
        max_steps=criteria.krylov_budget(len(x)),
    )
    backward_error, length = reductions.peaks(residual, d)
    refused = (left > _UNSOLVED) | _has_drifted(directions, directions - products, eps)
    error = jnp.where(refused, 1, jnp.fmin(jnp.maximum(backward_error, length), 1))
    return Verdict(
        error=jnp.where(tree.all_finite(image), error, jnp.nan),
        backward_error=backward_error,
        value=jnp.zeros((), x.dtype),
        grad=None,
        prox_step=jnp.ones_like(x),
    )


def _has_drifted(probes: Array, changes: Array, eps: float) -> Array:
    """Whether an entry has moved to where `I − J` nearly vanishes, as under `x + exp(−x)`.

    `changes` are `I − J` times the `probes`, of which the last is `x − x0`.

    Its residual is then lost in rounding with no fixed point near. A row that is exactly 0 is
    another matter: the map leaves that entry alone, as a projection does inside its set.
    """
    is_weak = jnp.all(abs(changes) <= eps**_WEAK * abs(probes), axis=0)
    return jnp.any(is_weak & (abs(changes[-1]) > 0))
