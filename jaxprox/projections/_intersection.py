"""Several constraints at once."""

import functools
import operator

from jaxprox.core.operator import Operator, as_operator


def intersection(*sets: Operator) -> Operator:
    """The points in every one of `sets`, the same as `C + D + …`.

    A call gives the nearest such point, not just a feasible one, by an inner loop. If the sets do
    not meet, a call gives NaN and a solve `INFEASIBLE`.

    Args:
        *sets: convex sets.

    Examples:
        >>> both = projections.intersection(projections.box(0, 1), projections.l2_ball(0.5))
        >>> print(both([2.0, -1.0]).round(6))
        [0.5 0. ]
    """
    if not sets:
        raise ValueError("`sets` must hold at least one set, got none.")
    for i, C in enumerate(sets):
        if not as_operator(C, f"sets[{i}]")._is_set:
            raise TypeError(f"`sets[{i}]` must be a set, got the penalty {C._name}: add it with +.")
    return functools.reduce(operator.add, sets)
