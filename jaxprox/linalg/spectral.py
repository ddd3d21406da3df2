"""Maps of a matrix that act on its eigenvalues or singular values.

Eigenvectors have no derivative where values repeat, but these maps do. In the basis of the vectors
it multiplies each entry by a divided difference of the map, which at a tie becomes a slope.

Second derivatives in the matrix do pass through the vectors. They are right where the values are
well apart (and, for singular values, well above 0), and NaN elsewhere.
"""

from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox._jax import control
from jaxprox._jax.closure import lift
from jaxprox._jax.modes import plain_modes
from jaxprox.base import tree
from jaxprox.linalg.linear_maps import dot

ValueMap: TypeAlias = Callable[[Array], Array]
Factors: TypeAlias = tuple[Array, Array, Array]  # X = U diag(values) Vᴴ, as (U, values, Vᴴ)


def map_eigenvalues(fn: ValueMap, X: Array) -> Array:
    """`U diag(fn(λ)) Uᴴ`, where `U diag(λ) Uᴴ` is the Hermitian part of the matrix `X`.

    `fn` gets the values in ascending order. It may couple them, if it commutes with permutations,
    and may close over traced values.
    """
    return hermitian_part(_map_values(fn, hermitian_part(X), hermitian=True))


def map_singular_values(fn: ValueMap, X: Array) -> Array:
    """`U diag(fn(σ)) Vᴴ`, where `U diag(σ) Vᴴ` is the matrix `X`.

    `fn` is as in `map_eigenvalues`, but gets the values in descending order. Its derivative at a
    value of 0 must be the one from the right.
    """
    if X.shape[0] < X.shape[1]:
        return _map_values(fn, X.T, hermitian=False).T
    return _map_values(fn, X, hermitian=False)


def eigenvalues(X: Array) -> Array:
    """The eigenvalues of the Hermitian part of `X`, ascending."""
    return _values(hermitian_part(X), hermitian=True)


def singular_values(X: Array) -> Array:
    """The singular values of `X`, descending."""
    return _values(X, hermitian=False)


def hermitian_part(X: Array) -> Array:
    return (X + X.conj().T) / 2


def _map_values(fn: ValueMap, X: Array, hermitian: bool) -> Array:
    if X.size == 0:
        return X
    example = control.widened(jnp.zeros(X.shape[1], tree.real_dtype(X)), X)
    pure, constants = lift(lambda values: fn(values).astype(values.dtype), example)

    @jax.custom_jvp
    def apply(X: Array, constants: list[Any]) -> Array:
        U, values, Vh = _factors(X, hermitian)
        return dot(U * pure(constants, values), Vh)

    @apply.defjvp
    @plain_modes
    def _(primals: Any, tangents: Any) -> tuple[Array, Array]:
        (X, constants), (dX, dconstants) = primals, tangents
        U, values, Vh = _guarded_factors(X, hermitian)
        dXV = dot(dX, Vh.conj().T)
        P = dot(U.conj().T, dXV)
        new, dnew = jax.jvp(pure, (constants, values), (dconstants, jnp.diagonal(P).real))

        J = jax.jacfwd(pure, 1)(constants, values)
        own = jnp.diagonal(J)
        divided = _divided_difference(new, values)
        slopes = own[:, None] - J
        across = divided(new[:, None] - new, values[:, None] - values, slopes, slopes.T)
        core = across * hermitian_part(P) + jnp.diag(dnew)  # `across` is 0 on its diagonal
        if not hermitian:
            turning = divided(new[:, None] + new, values[:, None] + values, own[:, None], own)
            core += turning * (P - hermitian_part(P))
        left = dot(U, core)
        if X.shape[0] > X.shape[1]:
            left += (dXV - dot(U, P)) * divided(new, values, own, own)
        return dot(U * new, Vh), dot(left, Vh)

    return apply(X, constants)


def _divided_difference(new: Array, values: Array) -> Callable[..., Array]:
    """`(rise, run, a, b) -> rise / run`, given the slopes `a` and `b` at the ends of the run."""
    eps, size = tree.eps(values), tree.max_abs(values)
    noise = 8 * eps * jnp.maximum(size, tree.max_abs(new))

    def divided(rise: Array, run: Array, a: Array, b: Array) -> Array:
        tied = abs(run) <= 4 * eps * size
        quotient = rise / jnp.where(tied, 1, run)
        # Over a short run the quotient is mostly rounding, unless a kink or a jump lies within.
        slope = jnp.clip(quotient, jnp.minimum(a, b), jnp.maximum(a, b))
        smooth = (abs(run) < _apart(values)) & (abs(rise - slope * run) <= noise)
        return jnp.where(tied, (a + b) / 2, jnp.where(smooth, slope, quotient))

    return divided


def _values(X: Array, hermitian: bool) -> Array:
    @jax.custom_jvp
    def values_of(X: Array) -> Array:
        clean, poison = _finite(X)
        return poison * (jnp.linalg.eigvalsh(clean) if hermitian else jnp.linalg.svdvals(clean))

    @values_of.defjvp
    @plain_modes
    def _(primals: Any, tangents: Any) -> tuple[Array, Array]:
        U, values, Vh = _guarded_factors(primals[0], hermitian)
        return values, jnp.sum(U.conj() * dot(tangents[0], Vh.conj().T), axis=0).real

    return values_of(X) if X.size else jnp.zeros(0, tree.real_dtype(X))


def _factors(X: Array, hermitian: bool) -> Factors:
    clean, poison = _finite(X)
    if hermitian:
        values, U = jnp.linalg.eigh(clean, symmetrize_input=False)
        return poison * U, poison * values, U.conj().T
    U, values, Vh = jnp.linalg.svd(clean, full_matrices=False)
    return poison * U, poison * values, Vh


def _guarded_factors(X: Array, hermitian: bool) -> Factors:
    """The factors, with NaN for the derivatives of vectors that rounding would spoil."""
    U, values, Vh = _factors(X, hermitian)
    fixed = lax.stop_gradient(values)
    gaps = jnp.diff(fixed) if hermitian else -jnp.diff(fixed, append=0)
    trust = jnp.where(jnp.all(gaps > _apart(fixed)), 1, jnp.nan).astype(values.dtype)
    return _scale_tangent(U, trust), values, _scale_tangent(Vh, trust)


def _apart(values: Array) -> Array:
    """The least gap over which a divided difference can be differentiated once more."""
    return tree.eps(values) ** (1 / 3) * tree.max_abs(values)


def _finite(X: Array) -> tuple[Array, Array]:
    """`X` and 1, or zeros and NaN: LAPACK may never return from a matrix that is not finite."""
    finite = tree.all_finite(X)
    return jnp.where(finite, X, 0), jnp.where(finite, 1, jnp.nan).astype(tree.real_dtype(X))


@jax.custom_jvp
def _scale_tangent(x: Array, factor: Array) -> Array:
    return x


_scale_tangent.defjvps(lambda dx, _, x, factor: factor * dx, None)
