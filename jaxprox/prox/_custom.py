"""Users' own operators."""

from collections.abc import Callable
from typing import Any

from jaxprox.base.function import as_function, require_arguments
from jaxprox.base.tree import Tree
from jaxprox.core.custom import Custom
from jaxprox.core.operator import Operator


def custom(
    apply: Callable[[Tree, Any], Tree],
    value: Callable[[Tree], Any] | None = None,
    *,
    convex: bool = True,
    separable: bool = False,
) -> Operator:
    """Your own `g`, given by `apply(x, step) = argmin_z step·g(z) + ½‖z − x‖²`.

    Derivatives reach whatever the two functions close over. `diagnostics.check_prox` tests them.

    Args:
        apply: the prox, written with JAX.
        value: `g(x)`. Without it `g` counts as 0 in `result.value`.
        convex: say `False` if `g` is not, as its fixed points then depend on the step.
        separable: `g` acts entry by entry, and `apply` also takes a `step` shaped like `x`.

    Examples:
        >>> ridge = prox.custom(lambda x, step: x / (1 + step), lambda x: jnp.sum(x**2) / 2)
        >>> print(ridge([3.0, -1.0]))
        [ 1.5 -0.5]
    """
    require_arguments(apply, "apply", "x", "step")
    evaluate = None if value is None else as_function(value, "value")
    return Custom(as_function(apply, "apply"), evaluate, bool(convex), bool(separable))
