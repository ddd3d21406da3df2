"""See the structure of a plain function: `Σᵢ ℓᵢ((Ax)ᵢ)`, as most people write a regression."""

from jax import Array

from jaxprox._jax.jaxpr import Tail, as_row_sum
from jaxprox.base.struct import static
from jaxprox.base.tree import Tree
from jaxprox.core.loss import LinearLoss, Loss
from jaxprox.core.problem import Problem
from jaxprox.linalg.linear_maps import Dense

LARGE_MATRIX = 2**16  # entries; a smaller problem is solved sooner than more code is compiled


class Recognised(LinearLoss):
    """`tail(Ax)`, where `tail` is the rest of the user's function."""

    constants: list[Array]
    tail: Tail = static()
    degree: int = static()

    _quadratic = property(lambda self: self.degree == 2)

    def _outer(self, z: Array) -> Array:
        return self.tail(z.astype(self.target.dtype), self.constants)


def recognise(problem: Problem, x: Tree) -> Recognised | None:
    """`f` as a structured loss, if `x` only enters through one product with a large matrix."""
    if problem.fun is None or isinstance(problem.fun, Loss) or getattr(x, "ndim", 0) != 1:
        return None
    found = as_row_sum(problem._f, x, LARGE_MATRIX)
    if found is None:
        return None
    return Recognised(Dense(found.A), found.image, None, found.constants, found.tail, found.degree)
