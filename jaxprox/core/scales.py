"""The units of each entry of `x`, read off the Hessian of `f` and the rounding of its gradient."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprox._jax import control
from jaxprox.base.loop import iterate
from jaxprox.core.expansion import Expansion, Outer
from jaxprox.linalg import equilibration, reductions
from jaxprox.linalg.linear_maps import norms_by_class

FEW = 32  # up to so many unknowns, the whole Hessian costs about what estimating its diagonal does

# A sum that is computed again with each term times one of these, and divided by it afterwards, is
# rounded anew, as none is a power of 2. The spread of the results is a sample of its rounding.
_FACTORS = np.array([0.7, 1 / 3, 0.9])


class Scales(NamedTuple):
    """Flat vectors, with an entry for each of `x`."""

    curvature: Array  # the size of the Hessian's diagonal
    coupling: Array  # about `Σⱼ|Hᵢⱼxⱼ|`: the terms of the gradient that depend on `x`
    noise: Array  # the rounding of the gradient


def measure(f: Expansion, eps: float) -> Scales:
    """Exact for few unknowns, and for many within a factor of about 2."""
    if len(f.x) <= FEW:
        return with_hessian(f, eps)[0]
    if f.outer is not None:
        return _from_columns(f, f.outer)
    found = (_from_probes if len(f.x) < reductions.LONG else _from_single_probes)(f, eps)
    most = 2 * _most_coupling(found.curvature, f.x)  # the diagonal may be off by that factor
    return found._replace(coupling=jnp.minimum(found.coupling, most))


def with_hessian(f: Expansion, eps: float) -> tuple[Scales, Array]:
    """The scales and the Hessian, from one batch of products."""
    (weights, directions), eye = _rounding_probes(f), np.eye(len(f.x), dtype=f.x.dtype)
    padded = jnp.asarray(np.pad(weights, (0, len(eye))))
    rows = jax.vmap(f.pull)(padded, jnp.concatenate([directions, eye]))
    (noise, cancelled), hessian = _rounding(f, rows, eps), rows[len(directions) :]
    diagonal, coupling = reductions.sums(
        jnp.abs(jnp.where(eye > 0, hessian, 0)).T, jnp.abs(hessian * f.x[None]).T
    )
    if f.outer is not None:
        # On symmetric data the rows' terms cancel with no rounding, so that no probe shows them.
        by_row = norms_by_class(f.outer.A, f.outer.slope**2).astype(f.x.dtype)
        coupling = jnp.maximum(coupling, jnp.where(by_row < jnp.inf, by_row, 0))
    cancelled = jnp.minimum(cancelled, _most_coupling(diagonal, f.x))
    return Scales(diagonal, jnp.maximum(cancelled, coupling), noise), hessian


def _most_coupling(diagonal: Array, x: Array) -> Array:
    """`√Hᵢᵢ·Σⱼ√Hⱼⱼ|xⱼ|`, which bounds the terms of `Hx` for a sum of squares.

    More rounding than those explain is noise inside `f`, and must not make an entry look large.
    """
    root = jnp.sqrt(jnp.where(diagonal < jnp.inf, diagonal, 0))
    return root * jnp.sum(root * jnp.abs(x))


def _from_columns(f: Expansion, outer: Outer) -> Scales:
    """For `ℓ(Ax)` the columns give the diagonal, in fewer passes over the data than probes take."""
    A, slope, like = outer.A, outer.slope, f.x.reshape(-1, *outer.slope.shape[1:])
    # The ratio below is ℓ″ if ℓ acts entry by entry, and of the right size for a softmax.
    seed = np.uint32(1)  # so that the probe is no constant, as the rows may be sharded
    probe = jnp.ones_like(slope) if slope.ndim == 1 else equilibration.uneven_signs(slope, seed)
    norms = norms_by_class(A, jnp.abs(outer.product(probe) / probe)).astype(f.x.dtype)
    gradient = lambda c: A.adjoint(c * slope, like).ravel() / c.astype(f.x.dtype)
    noise = _spread(f.grad, *jax.vmap(gradient)(_FACTORS[:2].astype(slope.dtype)))
    # Even orthogonal columns share the rounding of `Ax`.
    shared = norms * reductions.norms(norms * f.x)[0] / len(slope) ** 0.5
    coupling = 2 * jnp.abs(f.product(equilibration.signs(f.x, 1)[0] * f.x))
    return Scales(norms**2, jnp.maximum(shared, coupling), noise)


def _from_probes(f: Expansion, eps: float) -> Scales:
    """One round of probes for the rounding, then Ruiz's rounds for the diagonal.

    They share a loop so that the product with the Hessian is compiled only once.
    """

    def round_(carry: tuple[Scales, Array, Array]) -> tuple[Scales, Array, Array]:
        old, _, count = carry
        first = count == 0
        weights, directions = _rounding_probes(f, seed=count.astype(jnp.uint32))
        directions = jnp.where(first, directions, equilibration.probes(old.curvature, count))
        rows = jax.vmap(f.pull)(jnp.where(first, weights, 0), directions)
        noise, cancelled = _rounding(f, rows, eps)
        curvature, even = equilibration.rescale(old.curvature, sum(map(jnp.abs, rows)))
        new = Scales(
            curvature=jnp.where(first, old.curvature, curvature),
            coupling=jnp.where(first, jnp.maximum(cancelled, 2 * jnp.abs(rows[-1])), old.coupling),
            noise=jnp.where(first, noise, old.noise),
        )
        return new, even & ~first, count + 1

    ones = jnp.ones_like(f.x)
    start = Scales(ones, ones, ones), jnp.array(False), jnp.int32(0)
    return iterate(round_, start, lambda carry: ~carry[1], 1 + equilibration.ROUNDS)[0][0]


def _from_single_probes(f: Expansion, eps: float) -> Scales:
    """The same, one product at a time, as a batch would be most of a large solve's memory."""
    factors, zeros = jnp.asarray(_FACTORS, f.x.dtype), jnp.zeros_like(f.x)

    def with_spread(fn: Callable[[Array], Array]) -> tuple[Array, Array]:
        """`fn(1)` for a linear `fn`, and its rounding."""

        def sample(i: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            new = fn(factors[i]) / factors[i]
            return new, jnp.where(i > 0, jnp.maximum(carry[1], jnp.abs(new - carry[0])), 0)

        return control.fori_loop(0, len(factors), sample, (zeros, zeros))

    def round_(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        d, _, count = carry
        unit = lax.rsqrt(jnp.where(d > 0, d, 1))
        probe = lambda seed: unit * equilibration.uneven_signs(d, seed.astype(jnp.uint32))
        add = lambda i, total: total + jnp.abs(f.product(probe(equilibration.PROBES * count + i)))
        total = control.fori_loop(0, equilibration.PROBES, add, zeros)
        return *equilibration.rescale(d, total), count + 1

    noise = with_spread(lambda c: f.pull(c.astype(f.value.dtype), zeros))[1]
    terms, rounding = with_spread(lambda c: f.product(c * equilibration.signs(f.x, 1)[0] * f.x))
    start = zeros + 1, jnp.array(False), jnp.int32(0)
    return Scales(
        curvature=iterate(round_, start, lambda carry: ~carry[1], equilibration.ROUNDS)[0][0],
        coupling=jnp.maximum(f.exact * rounding * (1 / eps), 2 * jnp.abs(terms)),
        noise=noise,
    )


def _rounding_probes(f: Expansion, seed: Any = 0) -> tuple[np.ndarray, Array]:
    """Arguments of `f.pull` that give three multiples of `∇f`, and then three of `H(±x)`."""
    weights, lengths = np.append(_FACTORS, 0 * _FACTORS), np.append(0 * _FACTORS, _FACTORS)
    directions = lengths.astype(f.x.dtype)[:, None] * equilibration.signs(f.x, 1, seed) * f.x[None]
    return weights.astype(f.value.dtype), directions


def _rounding(f: Expansion, rows: Array, eps: float) -> tuple[Array, Any]:
    """The rounding of the gradient, and the size of the terms of `Hx` that its rounding reveals.

    Terms that cancel, as those of orthogonal columns do, show in no other way.
    """
    factors = [*_FACTORS.tolist(), *_FACTORS.tolist()]
    samples = [rows[i] * (1 / factor) for i, factor in enumerate(factors)]
    cancelled = _spread(*samples[3:]) * (1 / eps) if f.exact else 0
    return _spread(*samples[:3]), cancelled


def _spread(a: Array, b: Array, c: Array) -> Array:
    return jnp.maximum(jnp.abs(a - b), jnp.abs(b - c))
