"""The quadratic model of one step, and what coordinate descent needs of its Hessian."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprox._jax import control
from jaxprox._jax.one_kernel import in_one_kernel
from jaxprox.base.indexing import get, put
from jaxprox.base.struct import Struct
from jaxprox.solvers._working_set.blocks import BlockPenalty, pick

T = TypeVar("T")


class QuadraticModel(Struct):
    """`⟨grad, z − x⟩ + ½⟨z − x, H(z − x)⟩ + penalty(z)`, all but for `H`."""

    x: Array
    grad: Array
    penalty: BlockPenalty
    metric: Array  # about the diagonal of `H`, and positive

    def take(self, indices: Array) -> "QuadraticModel":
        """On whole blocks. An index past the end is a filler."""
        return QuadraticModel(
            x=pick(self.x, indices, 0),
            grad=pick(self.grad, indices, 0),
            penalty=self.penalty.take(indices),
            metric=pick(self.metric, indices, 1),
        )


class Restricted(Struct):
    """`H` on the working set. An `image` is what it keeps of a move `d`, to give `(Hd)ⱼ` fast.

    Arrays have a fixed room, of which the first `count` places are in use. Loops run to that traced
    count, so one program serves a working set of any size.
    """

    count: Array
    diagonal: Array

    def image(self, d: Array) -> Any:
        raise NotImplementedError

    def moved(self, image: Any, j: Array, change: Array) -> Any:
        """The image after `dⱼ += change`."""
        raise NotImplementedError

    def slope(self, image: Any, j: Array) -> Array:
        """`(Hd)ⱼ`"""
        raise NotImplementedError

    def each(self, body: Callable[[Array, T], T], start: T) -> T:
        return control.fori_loop(np.int32(0), self.count, body, start)

    def product(self, d: Array, wanted: Array) -> Array:
        """The `wanted` entries of `Hd`, and 0 for the others."""
        return in_one_kernel(lambda: self.product_by_loops(d, wanted))

    def product_by_loops(self, d: Array, wanted: Array) -> Array:
        """The same, for a caller that is itself in one kernel."""
        image, zeros = self.image(d), jnp.zeros_like(self.diagonal)
        entry = lambda j: control.cond(
            get(wanted, j), lambda: self.slope(image, j), lambda: zeros[0]
        )
        return self.each(lambda j, product: put(product, entry(j), j), zeros)
