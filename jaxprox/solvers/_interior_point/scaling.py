"""Units for the entries of `x` and for the rows, whatever units they were given in."""

import jax.numpy as jnp
from jax import Array

from jaxprox._jax import control
from jaxprox.base.loop import iterate
from jaxprox.linalg import reductions
from jaxprox.linalg.linear_maps import dot
from jaxprox.solvers._equilibrate import power_of_two
from jaxprox.solvers._interior_point.rows import Rows

_SWEEPS = 50  # at most: a dense matrix needs 2, and a chain of rows more
_SETTLED = 0.05  # a change in the logarithms that ends them
_BALANCING = 4
_DUST = (
    -10
)  # powers of 2 below the fit. Dust pulls the first fit down, and so lies nearer than it is
_REFITS = 6


def units(rows: Rows, curvature: Array, slope: Array) -> tuple[Array, Array]:
    """Powers of 2 for the columns, and for the rows so that they have length about 1.

    The logarithms of the non-zeros are first fitted by least squares (Curtis and Reid, 1972), which
    has one answer in any units. Tiny entries count too much in that, so a few of Sinkhorn's sweeps
    follow. `f` enters as two more rows. The bounds do not, as data often has 1e-16 for 0 there.
    """
    sizes = jnp.abs(jnp.vstack([rows.A, jnp.sqrt(jnp.abs(curvature)), slope]))
    known = sizes > 0
    down, across = _fit_without_dust(jnp.log2(_or_1(sizes)), known)
    down, across = jnp.exp2(down), jnp.exp2(across)
    squares = (down[:, None] * sizes * across[None]) ** 2
    weights = _balance(squares)
    columns = _rounded(across * jnp.sqrt(weights))
    lengths = jnp.sqrt(dot(squares, weights)) / down
    return columns, _rounded(1 / _or_1(rows.join(lengths[:-2], columns)))


def _rounded(sizes: Array) -> Array:
    return power_of_two(jnp.round(jnp.log2(sizes)))


def _fit_without_dust(logs: Array, known: Array) -> tuple[Array, Array]:
    """Fit again without the entries that are far below the fit, such as 1e-17 in place of 0."""
    is_of_f = (jnp.arange(len(logs)) >= len(logs) - 2)[
        :, None
    ]  # beside a huge cost all would look so

    def refit(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        kept = carry[2]
        down, across = _fit(jnp.where(kept, logs, 0), kept.astype(logs.dtype))
        counts = known & (is_of_f | (logs + down[:, None] + across[None] > _DUST))
        return down, across, counts, jnp.any(counts != kept)

    start = 0 * logs[:, 0], 0 * logs[0], known, jnp.array(True)
    return iterate(refit, start, lambda carry: carry[3], _REFITS)[0][:2]


def _fit(logs: Array, known: Array) -> tuple[Array, Array]:
    """`down` and `across` that minimise `Σ (logs + down + across)²` over the `known` entries."""
    by_row, in_row = (dot(v, jnp.ones_like(v[0])) for v in (logs, known))
    by_column, in_column = (dot(jnp.ones_like(by_row), v) for v in (logs, known))

    def sweep(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        down = -(by_row + dot(known, carry[1])) / _or_1(in_row)
        across = -(by_column + dot(down, known)) / _or_1(in_column)
        return down, across, reductions.peaks(across - carry[1], across)[0]

    start = 0 * by_row, 0 * by_column, jnp.ones((), logs.dtype)
    return iterate(sweep, start, lambda carry: carry[2] > _SETTLED, _SWEEPS)[0][:2]


def _balance(squares: Array) -> Array:
    """Weights for the columns, with which rows of equal sums give columns of equal sums."""
    aspect = squares.shape[0] / squares.shape[1]

    def sweep(_: int, weights: Array) -> Array:
        sums = dot(1 / _or_1(dot(squares, weights)), squares)
        return jnp.where(sums > 0, aspect / sums, 1)

    return control.fori_loop(0, _BALANCING, sweep, jnp.ones_like(squares[0]))


def _or_1(sizes: Array) -> Array:
    return jnp.where(sizes > 0, sizes, 1)
