"""The units of each entry, read off `f` at the point."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprox.base.loop import iterate
from jaxprox.core.expansion import Expansion, Outer
from jaxprox.core.solver import Scales
from jaxprox.linalg import equilibration, reductions
from jaxprox.linalg.linear_maps import norms_by_class

FEW = 32  # up to so many unknowns, a product for each gives the exact diagonal of the Hessian
# Each probe is `c·∇f + t·H(±x)`. No factor is a power of 2, so each rounds the terms anew.
_C = 0.7, 1 / 3, 0.9, 0.0, 0.0, 0.0
_T = 0.0, 0.0, 0.0, 0.7, 1 / 3, 0.9


def measure(f: Expansion, eps: float) -> Scales:
    """From one batch of products with the Hessian, and for many unknowns a few more."""
    if len(f.x) <= FEW:
        return with_hessian(f, eps)[0]
    return _estimate(f, eps) if f.outer is None else _from_columns(f, f.outer)


def with_hessian(f: Expansion, eps: float) -> tuple[Scales, Array]:
    """For few unknowns: their scales, and the Hessian."""
    (c, moves), eye = _probes(f), np.eye(len(f.x), dtype=f.x.dtype)
    rows = jax.vmap(f.pull)(jnp.asarray(np.pad(c, (0, len(eye)))), jnp.concatenate([moves, eye]))
    (noise, hidden), hessian = _rounding(f, rows, eps), rows[len(c) :]
    parts = jnp.abs(jnp.where(eye > 0, hessian, 0)), jnp.abs(hessian * f.x[None])
    diagonal, terms = reductions.sums(*(part.T for part in parts))
    if f.outer is not None:
        # On symmetric data the rows' terms cancel with no rounding, so that no probe shows them.
        own = norms_by_class(f.outer.A, f.outer.slope**2).astype(f.x.dtype)
        terms = jnp.maximum(terms, jnp.where(own < jnp.inf, own, 0))
    return Scales(diagonal, jnp.maximum(hidden, terms), noise), hessian


def _from_columns(f: Expansion, outer: Outer) -> Scales:
    """The columns give the diagonal, in far fewer passes over the data than probes take."""
    A, slope, like = outer.A, outer.slope, f.x.reshape(-1, *outer.slope.shape[1:])
    # The ratio is exact if `ℓ` acts entry by entry, and of the right size for a softmax.
    seed = np.uint32(1)  # so that the probe is no constant, as the rows may be sharded
    probe = jnp.ones_like(slope) if slope.ndim == 1 else equilibration.uneven_signs(slope, seed)
    norms = norms_by_class(A, jnp.abs(outer.product(probe) / probe)).astype(f.x.dtype)
    again = jax.vmap(lambda c: A.adjoint(c * slope, like).ravel() / c.astype(f.x.dtype))
    noise = _spread(f.grad, *again(np.array(_C[:2], slope.dtype)))
    # Even orthogonal columns share the rounding of `Ax`.
    shared = norms * reductions.norms(norms * f.x)[0] / len(slope) ** 0.5
    coupling = 2 * jnp.abs(f.product(equilibration.signs(f.x, 1)[0] * f.x))
    return Scales(norms**2, jnp.maximum(shared, coupling), noise)


def _estimate(f: Expansion, eps: float) -> Scales:
    """The probes go first, then Ruiz's rounds. One loop serves both, to hold `f` only once."""

    def round_(carry: tuple[Scales, Array, Array]) -> tuple[Scales, Array, Array]:
        old, _, count = carry
        first, d = count == 0, old.curvature
        c, moves = _probes(f, count.astype(jnp.uint32))  # with a fixed seed XLA would store them
        probes = jnp.where(first, moves, equilibration.probes(d, count))
        rows = jax.vmap(f.pull)(jnp.where(first, c, 0), probes)
        (noise, hidden), (following, even) = _rounding(f, rows, eps), equilibration.rescale(d, rows)
        coupling = jnp.maximum(hidden, 2 * jnp.abs(rows[-1]))
        pairs = zip((d, coupling, noise), (following, *old[1:]), strict=True)
        return Scales(*(jnp.where(first, *pair) for pair in pairs)), even & ~first, count + 1

    ones = jnp.ones_like(f.x)
    start = Scales(ones, ones, ones), jnp.array(False), jnp.int32(0)
    return iterate(round_, start, lambda carry: ~carry[1], 1 + equilibration.ROUNDS)[0][0]


def _probes(f: Expansion, seed: Any = 0) -> tuple[np.ndarray, Array]:
    signs = equilibration.signs(f.x, 1, seed)
    return np.array(_C, f.value.dtype), np.array(_T, f.x.dtype)[:, None] * signs * f.x[None]


def _rounding(f: Expansion, rows: Array, eps: float) -> tuple[Array, Any]:
    """That of the gradient, and the size of the terms of `Hx` that its rounding reveals."""
    plain = [rows[i] * (1 / (_C[i] + _T[i])) for i in range(len(_C))]
    # Terms that cancel, as those of orthogonal columns do, show in no other way.
    return _spread(*plain[:3]), _spread(*plain[3:]) * (1 / eps) if f.exact else 0


def _spread(a: Array, b: Array, c: Array) -> Array:
    return jnp.maximum(jnp.abs(a - b), jnp.abs(b - c))
