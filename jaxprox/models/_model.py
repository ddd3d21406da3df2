"""What each model supplies, so that one fit, a path and cross-validation share their code."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox.base.struct import Struct, static
from jaxprox.core.result import Result, Status
from jaxprox.linalg.linear_maps import Matrix
from jaxprox.models._options import Options


class Estimate(NamedTuple):
    coef: Array
    intercept: Array
    result: Result  # its `x` is in the model's own coordinates
    primal: Array | None = None  # coefficients on the columns of `X`, where `coef` is not that


class Model(Struct):
    """The hooks run inside the compiled program, on one target `y`.

    The weights `w` sum to 1 over the rows; equal ones are a scalar. `setup` is what `prepare` made.
    """

    fit_intercept: bool = static()

    needs_alpha: ClassVar[bool] = False  # it has no solution at `alpha = 0`
    probabilistic: ClassVar[bool] = False
    log_link: ClassVar[bool] = False  # a score is the logarithm of the prediction
    advice: ClassVar[dict[Status, str]] = {}  # where it knows a failure's cause better

    def knowing(self, positive: bool) -> "Model":
        """The model, once it is known whether every alpha is sure to be `positive`."""
        return self

    def targets(self, y: Array) -> Array:
        """A vector, or a column for each of several separate problems."""
        return y

    def prepare(self, X: Matrix, w: Array) -> Any:
        """The work that all targets and all alphas share."""
        raise NotImplementedError

    def for_many(self, setup: Any, w: Array) -> Any:
        """`setup`, with the work that only pays over many alphas."""
        return setup

    def start(self, setup: Any, y: Array, w: Array) -> Array | None:
        """The first point in the model's own coordinates, unless it has no use for one."""
        return None

    def solve(
        self, setup: Any, y: Array, w: Array, alpha: Array, x0: Any, options: Options
    ) -> Estimate:
        raise NotImplementedError

    def alpha_range(self, setup: Any, y: Array, w: Array) -> tuple[Array, Array]:
        """The largest and the smallest alpha of the default grid."""
        raise NotImplementedError

    def predictor(self, X: Matrix, solution: Estimate) -> Callable[[Matrix], Array] | None:
        """What stands in for `X @ coef` on new rows, if anything."""
        return None

    def fitted(self, setup: Any, X: Matrix, solution: Estimate) -> Array:
        """The scores of the training rows."""
        return X(solution.coef) + solution.intercept[None]

    def loss(self, scores: Array, y: Array) -> Array:
        """The loss of each row."""
        return jnp.square(scores - y) / 2
