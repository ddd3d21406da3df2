"""The Moreau envelope, which makes an operator smooth."""

from typing import Any

from jax import Array

from jaxprox.base import inputs, tree
from jaxprox.base.labels import paired
from jaxprox.base.tree import Tree
from jaxprox.core.loss import Loss, Point
from jaxprox.core.operator import Operator, as_operator


class MoreauEnvelope(Loss):
    g: Operator
    step: Array

    def _value(self, x: Tree) -> Array:
        return self._evaluate(x).value

    def _evaluate(self, x: Tree) -> Point:
        step = self.step.astype(tree.real_dtype(x))
        z = tree.cast(self.g._prox(x, step), x)
        gap = tree.sub(x, z)
        value = self.g._value(z) + tree.squared_norm(gap) / (2 * step)
        return Point(x, value, tree.scale(1 / step, gap))

    def _check(self, x: Tree) -> None:
        self.g._accept(x)


@paired(x="g")
def moreau_envelope(g: Operator, step: Any = 1.0) -> Loss:
    """`min_z g(z) + ‖z − x‖²/(2·step)`: a smooth `g`, with gradient `(x − g(x, step))/step`.

    Args:
        g: an operator that has a value. For a set this is the squared distance over `2·step`.
        step: positive; the gradient's Lipschitz constant is `1/step`.

    Examples:
        >>> print(losses.moreau_envelope(prox.l1(1.0), 1.0)([3.0, 0.5]))
        2.625
    """
    if not as_operator(g, "g")._has_value:
        raise TypeError("`g` must have a value: pass `value=` to prox.custom.")
    return MoreauEnvelope(g, inputs.positive(step, "step", scalar=True))
