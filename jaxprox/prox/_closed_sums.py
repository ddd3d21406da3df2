"""Sums whose prox is that of one part, then that of the other."""

from typing import Any

from jaxprox.core.algebra import ClosedSum
from jaxprox.core.operator import Operator


class Composed(ClosedSum):
    """A closed sum whose multiples keep their parts in view, for later sums to find."""

    def __mul__(self, factor: Any) -> Operator:
        return self.replace(parts=tuple(g * factor for g in self.parts), positions=())

    __rmul__ = __mul__
