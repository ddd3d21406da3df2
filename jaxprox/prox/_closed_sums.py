"""Sums whose prox is that of one part, then that of the other."""

from typing import Any

from jaxprox.base import labels
from jaxprox.core.algebra import ClosedSum
from jaxprox.core.operator import Operator


class Composed(ClosedSum):
    """A closed sum whose multiples keep their parts in view, for later sums to find."""

    def __mul__(self, factor: Any) -> Operator:
        scaled = self.replace(parts=tuple(g * factor for g in self.parts), positions=())
        return labels.attach(scaled, labels.of(self, "g"))

    __rmul__ = __mul__
