"""Proximal AdaGrad."""

from typing import Any, NamedTuple

import optax
from jax import Array

from jaxprox.base import tree
from jaxprox.base.tree import Tree
from jaxprox.core.operator import Operator
from jaxprox.optim import _arguments as arguments
from jaxprox.optim._adaptive import root, squared
from jaxprox.optim._update import Move, filled, transformation, zero_count


class AdagradState(NamedTuple):
    count: Array  # type: ignore[assignment]
    sum_of_squares: Tree


@arguments.injectable
def proximal_adagrad(
    learning_rate: optax.ScalarOrSchedule,
    operator: Operator,
    initial_accumulator_value: Any = 0.1,
    eps: Any = 1e-7,
) -> optax.GradientTransformationExtraArgs:
    """`optax.adagrad` for `f + g`: `x ← operator(x − t·∇f, t)` with `t = rate / √(s + eps)`.

    `s` is the sum of the squared gradients. Entries that the operator couples share one `t`.

    Args:
        learning_rate: a number or a schedule.
        operator: the penalty or constraint `g`.
        initial_accumulator_value: where `s` starts.
        eps: added inside the root.

    Examples:
        >>> import optax
        >>> optimizer = optim.proximal_adagrad(1.0, prox.l1(1.0), initial_accumulator_value=0.0)
        >>> x = jnp.array([4.0, 0.5])
        >>> updates, state = optimizer.update(x, optimizer.init(x), x)  # f(x) = ½‖x‖²
        >>> print(optax.apply_updates(x, updates).round(4))
        [2.75 0.  ]
    """
    schedule = arguments.as_schedule(learning_rate)
    start = arguments.non_negative(initial_accumulator_value, "initial_accumulator_value")
    eps = arguments.non_negative(eps, "eps")

    def propose(grads: Tree, state: AdagradState) -> tuple[Move, AdagradState]:
        rate, count = schedule(state.count), optax.safe_increment(state.count)
        squares = squared(grads)
        total = tree.add(tree.cast(state.sum_of_squares, squares), squares)
        move = Move(tree.scale(-rate, grads), rate, root(total, eps, 0))
        return move, AdagradState(count, total)

    return transformation(operator, lambda x: AdagradState(zero_count(), filled(x, start)), propose)
