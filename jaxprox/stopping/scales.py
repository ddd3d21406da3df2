"""The units of each entry, read off `f` at the point."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprox.base import tree
from jaxprox.core.expansion import Expansion
from jaxprox.core.solver import Scales
from jaxprox.linalg.equilibration import equilibrate, signs

FEW = 32  # up to so many unknowns, a product for each gives the exact diagonal of the Hessian
_FACTORS = (0.7, 1 / 3, 0.9)  # none is a power of 2, so each rounds the gradient's terms anew


def measure(f: Expansion, eps: float) -> Scales:
    """From one batch of products with the Hessian, and for many unknowns a few more."""
    x, count = f.x, len(_FACTORS)
    few, factors, moves = len(x) <= FEW, np.array(_FACTORS, x.dtype), signs(x, 2) * x[None]
    probes = [jnp.zeros((count, len(x)), x.dtype), factors[:, None] * moves[:1]]
    probes = jnp.concatenate([*probes, jnp.eye(len(x), dtype=x.dtype) if few else moves[1:]])
    rows = jax.vmap(f.pull)(np.pad(factors, (0, len(probes) - count)).astype(f.value.dtype), probes)

    def rounding(first: int) -> Array:
        a, b, c = (rows[first + i] / factor for i, factor in enumerate(_FACTORS))
        return jnp.maximum(jnp.abs(a - b), jnp.abs(b - c))

    # Terms of `Hx` that cancel, as those of orthogonal columns do, still show in its rounding.
    hidden = rounding(count) / eps if f.exact else 0
    if few:
        hessian = jnp.abs(rows[2 * count :])
        coupling = jnp.maximum(hidden, jnp.sum(hessian * jnp.abs(x)[None], axis=1))
        return Scales(jnp.diagonal(hessian), coupling, rounding(0))
    coupling = jnp.maximum(hidden, jnp.abs(rows[count]) + jnp.abs(rows[-1]))
    return Scales(equilibrate(jax.vmap(f.product), x), coupling, rounding(0))


def typical_size(x: Array, curvature: Array) -> Array:
    """The largest entry of `x`, in the units of each entry: equal ones change `f` alike."""
    root = jnp.sqrt(curvature)
    return jnp.where(curvature > 0, tree.max_abs(root * x) / root, jnp.abs(x))
