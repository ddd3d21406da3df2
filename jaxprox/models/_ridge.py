"""Least squares and ridge regression, solved in a basis that whitens them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox import losses
from jaxprox._jax.closure import inexact
from jaxprox.base.struct import static
from jaxprox.linalg.design import Design
from jaxprox.linalg.linear_maps import Chain, Dense, LinearMap, Matrix, dot
from jaxprox.models._data import as_features
from jaxprox.models._fit import Fit
from jaxprox.models._frames import check_rows
from jaxprox.models._model import Estimate, Model
from jaxprox.models._options import Options
from jaxprox.models._penalized import Penalized
from jaxprox.models._penalties import L2
from jaxprox.models._row_space import RowSpace, row_space
from jaxprox.models._standardize import Standard, standardize
from jaxprox.models._task import Task, fit_task, regression

_MOST_SPARSE_COLUMNS = 1024  # whitening a sparse matrix takes four products for each column


class Whitened(NamedTuple):
    columns: Standard
    space: RowSpace
    scores: LinearMap  # of the columns of the basis


class Augmented(LinearMap):
    """The scores followed by the coefficients, which makes a ridge part of the least squares."""

    scores: LinearMap
    basis: Array
    shrink: Array
    rows: int = static()  # how many coefficients follow: all, or with no ridge none

    def __call__(self, x: Array) -> Array:
        u = self.shrink * x[: len(self.shrink)]
        intercept = jnp.sum(x[len(self.shrink) :])
        return jnp.concatenate([self.scores(u) + intercept, dot(self.basis[: self.rows], u)])

    def coef(self, x: Array) -> Array:
        return dot(self.basis, self.shrink * x[: len(self.shrink)])


class Ridge(Model):
    penalized: bool = static(default=True)

    def prepare(self, X: Matrix, w: Array) -> Whitened:
        columns = standardize(X, w, self.fit_intercept, exact=True)
        space = row_space(columns, w)
        space = space.rotated() if self.penalized else space
        centred = columns.design.replace(scale=None, intercept=False)
        if isinstance(X, Dense):  # multiplied out, the rounding is the same in every step
            return Whitened(columns, space, Dense(centred(space.basis)))
        return Whitened(columns, space, Chain(centred, Dense(space.basis)))

    def solve(
        self, setup: Whitened, y: Array, w: Array, alpha: Array, x0: Any, options: Options
    ) -> Estimate:
        columns, space, scores = setup
        w, offset = jnp.broadcast_to(w, y.shape), columns.offset(y, w)
        none = jnp.zeros(len(space.basis) if self.penalized else 0, y.dtype)
        lengths = jnp.sum(space.basis[: len(none)] ** 2, axis=0)
        shrink = lax.rsqrt(1 + lax.stop_gradient(alpha) * lengths)
        A = Augmented(scores, space.basis, shrink, len(none))
        target, weights = jnp.append(y - offset, none), jnp.append(w, none + alpha)
        # The Hessian is the identity but for rounding, so this is the solution or close to it.
        x0 = A.adjoint(weights * target, columns.padded(shrink))
        result = options.minimize(
            losses.least_squares(A, target, weights=weights), x0, None, A.coef
        )
        coef = A.coef(result.x)
        coef += _drift(setup, y - offset, w, alpha, coef, (target - A(result.x))[: len(y)])
        x = columns.padded(coef * columns.scale, result.x[-1])
        return Estimate(coef, columns.intercept(x) + offset, result)

    def alpha_range(self, setup: Whitened, y: Array, w: Array) -> tuple[Array, Array]:
        return setup.columns.ridge_range()


class Unscaled(Penalized):
    """Steps from 0 keep to the span of the rows, and so reach the shortest solution."""

    def prepare(self, X: Matrix, w: Array) -> Standard:
        columns = super().prepare(X, w)
        scale = jnp.full_like(columns.scale, jnp.sqrt(jnp.mean(columns.scale**2)))
        return columns.replace(
            design=columns.design.replace(scale=scale, spreads=None), scale=scale
        )


def ridge_model(X: Matrix, fit_intercept: bool, penalized: bool) -> Model:
    """`Ridge`, or for a large sparse `X` a model that needs only its products."""
    if isinstance(X, Dense) or X.shape[1] <= _MOST_SPARSE_COLUMNS:
        return Ridge(fit_intercept, penalized)
    return (Penalized if penalized else Unscaled)(fit_intercept, L2())


def _drift(setup: Whitened, y: Array, w: Array, alpha: Array, coef: Array, errors: Array) -> Array:
    """0, whose derivative is the move of `coef` out of the row space as the data change.

    The solution is `Xᵀc` for `c = w·errors / alpha`, so that move is the part of `dXᵀc + Xᵀdc`
    outside the space. Only rows of weight 0 count in the second term. In the first, `c` is split
    into a part that the columns span and a rest, which keeps it exact as `alpha` goes to 0.
    """
    columns, space, scores = setup
    change = lambda v: v - lax.stop_gradient(v) if inexact(v) else v
    inverse = jnp.where(alpha > 0, 1 / jnp.where(alpha > 0, alpha, 1), 0)
    rest = y - scores(scores.adjoint(w * y, space.basis[0]))
    interpolates = space.rank + columns.design.intercept >= jnp.sum(w > 0)
    c = w * (scores(dot(coef, space.basis)) + jnp.where(interpolates, 0, inverse * rest))
    c = jnp.where(jnp.isfinite(c), c, 0)  # an overflow must not reach `coef`
    X = columns.design.matrix
    entering = jnp.where(w == 0, change(w) * errors * inverse, 0)
    move = jax.tree.map(change, X).adjoint(c, coef)
    return space.outside(move + Design(X, columns.design.center).adjoint(entering, coef))


def ridge(
    X: Any,
    y: Any,
    alpha: Any,
    *,
    fit_intercept: bool = True,
    sample_weight: Any = None,
    **options: Any,
) -> Fit:
    """Minimise `mean ½(y − Xw − b)² + alpha/2·‖w‖²`.

    Args:
        alpha: scikit-learn's `alpha` over the number of rows. The rest are as for `lasso`.

    Examples:
        >>> print(models.ridge([[1.0], [-1.0]], [4.0, 0.0], 3.0).coef.round(6))
        [0.5]
    """
    return fit_task(ridge_task(X, y, fit_intercept, sample_weight, **options), alpha)


def least_squares(
    X: Any, y: Any, *, fit_intercept: bool = True, sample_weight: Any = None, **options: Any
) -> Fit:
    """Minimise `mean ½(y − Xw − b)²`. Of several solutions, this gives the shortest `w`.

    Args:
        X: as for `lasso`, like the rest. Its columns may depend on one another.

    Examples:
        >>> fit = models.least_squares([[0.0, 0.0], [1.0, 1.0]], [1.0, 3.0])
        >>> print(fit.coef.round(6), fit.intercept.round(6))
        [1. 1.] 1.0
    """
    check_rows(X, y=y, sample_weight=sample_weight)
    X = as_features(X)
    model = ridge_model(X, bool(fit_intercept), False)
    return fit_task(regression(model, X, y, sample_weight, options), 0.0)


def ridge_task(X: Any, y: Any, fit_intercept: bool, sample_weight: Any, **options: Any) -> Task:
    check_rows(X, y=y, sample_weight=sample_weight)
    X = as_features(X)
    return regression(ridge_model(X, bool(fit_intercept), True), X, y, sample_weight, options)
