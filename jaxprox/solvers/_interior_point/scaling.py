"""Units for the entries of `x` and for the rows, whatever units they were given in."""

import jax.numpy as jnp
from jax import Array

from jaxprox._jax import control
from jaxprox.base.loop import iterate
from jaxprox.linalg import entries, reductions
from jaxprox.linalg.entries import Entries
from jaxprox.solvers._equilibrate import power_of_two
from jaxprox.solvers._interior_point.rows import Rows

_SWEEPS = 50  # at most: a dense matrix needs 2, and a chain of rows more
_SETTLED = 0.05  # a change in the logarithms that ends them
_BALANCING = 4
_DUST = -10  # log₂ of an entry over its fitted size, below which it counts as 0
_REFITS = 6


def units(rows: Rows, curvature: Array, slope: Array) -> tuple[Array, Array]:
    """Powers of 2 for the columns, and for the rows so that they have length about 1.

    The logarithms of the non-zeros are first fitted by least squares (Curtis and Reid, 1972), which
    has one answer in any units. Tiny entries count too much in that, so a few of Sinkhorn's sweeps
    follow. `f` enters as two more rows. The bounds do not, as data often has 1e-16 for 0 there.
    """
    sizes = abs(entries.with_rows(rows.A, jnp.stack([jnp.sqrt(jnp.abs(curvature)), slope])))
    down, across = map(jnp.exp2, _fit_without_dust(sizes))
    squares = sizes.scaled(down, across).squared()
    weights = _balance(squares)
    columns = _rounded(across * jnp.sqrt(weights))
    lengths = jnp.sqrt(squares.times(weights)) / down
    return columns, _rounded(1 / _or_1(rows.join(lengths[:-2], columns)))


def _rounded(sizes: Array) -> Array:
    return power_of_two(jnp.round(jnp.log2(sizes)))


def _fit_without_dust(sizes: Entries) -> tuple[Array, Array]:
    """Fit again without the entries that are far below the fit, such as 1e-17 in place of 0."""
    (m, n), logs, nonzero = sizes.shape, jnp.log2(_or_1(sizes.values)), sizes.values > 0
    is_of_f = sizes.of_row(jnp.arange(m) >= m - 2)  # beside a huge cost all others look like 0

    def refit(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        kept = carry[2]
        down, across = _fit(*map(sizes.with_values, (kept * logs, kept.astype(logs.dtype))))
        is_dust = logs + sizes.of_row(down) + sizes.of_column(across) <= _DUST
        counts = nonzero & (is_of_f | ~is_dust)
        return down, across, counts, jnp.any(counts != kept)

    start = jnp.zeros(m, logs.dtype), jnp.zeros(n, logs.dtype), nonzero, jnp.array(True)
    return iterate(refit, start, lambda carry: carry[3], _REFITS)[0][:2]


def _fit(logs: Entries, known: Entries) -> tuple[Array, Array]:
    """`down` and `across` that minimise `Σ (logs + down + across)²` over the `known` entries."""
    ones_down, ones_across = (jnp.ones(size, logs.values.dtype) for size in logs.shape)
    by_row, in_row = logs.times(ones_across), known.times(ones_across)
    by_column, in_column = logs.adjoint(ones_down), known.adjoint(ones_down)

    def sweep(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        down = -(by_row + known.times(carry[1])) / _or_1(in_row)
        across = -(by_column + known.adjoint(down)) / _or_1(in_column)
        return down, across, reductions.peaks(across - carry[1], across)[0]

    start = 0 * by_row, 0 * by_column, jnp.ones((), by_row.dtype)
    return iterate(sweep, start, lambda carry: carry[2] > _SETTLED, _SWEEPS)[0][:2]


def _balance(squares: Entries) -> Array:
    """Weights for the columns, with which rows of equal sums give columns of equal sums."""
    m, n = squares.shape

    def sweep(_: int, weights: Array) -> Array:
        sums = squares.adjoint(1 / _or_1(squares.times(weights)))
        return jnp.where(sums > 0, m / n / sums, 1)

    return control.fori_loop(0, _BALANCING, sweep, jnp.ones(n, squares.values.dtype))


def _or_1(sizes: Array) -> Array:
    return jnp.where(sizes > 0, sizes, 1)
