"""Proximal Adam."""

from typing import Any, NamedTuple

import optax
from jax import Array

from jaxprox.base import tree
from jaxprox.base.tree import Tree
from jaxprox.core.operator import Operator
from jaxprox.optim import _arguments as arguments
from jaxprox.optim._adaptive import moving_average, root, squared, unbiased
from jaxprox.optim._update import Move, filled, transformation, zero_count


class AdamState(NamedTuple):
    count: Array  # type: ignore[assignment]
    mu: Tree
    nu: Tree


@arguments.injectable
def proximal_adam(
    learning_rate: optax.ScalarOrSchedule,
    operator: Operator,
    b1: Any = 0.9,
    b2: Any = 0.999,
    eps: Any = 1e-8,
    eps_root: Any = 0.0,
    mu_dtype: Any = None,
    *,
    nesterov: bool = False,
    weight_decay: Any = 0.0,
) -> optax.GradientTransformationExtraArgs:
    """`optax.adam` for `f + g`: `x ← operator(x − t·m, t)` with `t = rate/(√(v + eps_root) + eps)`.

    `m` and `v` are the bias-corrected averages of the gradient and its square. Entries that the
    operator couples, such as a group, share one `t`. An entry whose gradients have all been 0 has
    `t = rate / eps`, so a penalty removes it at once.

    Args:
        learning_rate: a number or a schedule.
        operator: the penalty or constraint `g`.
        b1: the decay of `m`, in `[0, 1)`.
        b2: the decay of `v`, in `[0, 1)`.
        eps: added outside the root.
        eps_root: added inside the root.
        mu_dtype: the dtype in which `m` is stored; by default that of the parameters, and at least
            float32.
        nesterov: whether to use Nesterov's momentum.
        weight_decay: as in `optax.adamw`: each step also takes `rate·weight_decay·x` from `x`,
            before the operator. It enters neither `m` nor `v`.

    Examples:
        >>> import optax
        >>> optimizer = optim.proximal_adam(0.1, prox.l1(0.5))
        >>> x = jnp.zeros(2)
        >>> state, update = optimizer.init(x), jax.jit(optimizer.update)
        >>> for _ in range(400):  # f(x) = ½‖x − [3, 0.3]‖²
        ...     updates, state = update(x - jnp.array([3.0, 0.3]), state, x)
        ...     x = optax.apply_updates(x, updates)
        >>> print(x.round(4))
        [2.5 0. ]
    """
    schedule = arguments.as_schedule(learning_rate)
    b1, b2 = arguments.decay_rate(b1, "b1"), arguments.decay_rate(b2, "b2")
    eps, eps_root = arguments.non_negative(eps, "eps"), arguments.non_negative(eps_root, "eps_root")
    weight_decay = arguments.non_negative(weight_decay, "weight_decay")

    def init(params: Tree) -> AdamState:
        return AdamState(zero_count(), filled(params, 0, mu_dtype), filled(params))

    def propose(grads: Tree, state: AdamState) -> tuple[Move, AdamState]:
        rate, count = schedule(state.count), optax.safe_increment(state.count)
        mu, nu = moving_average(state.mu, grads, b1), moving_average(state.nu, squared(grads), b2)
        if nesterov:
            ahead = unbiased(mu, b1, optax.safe_increment(count))
            mean = moving_average(ahead, unbiased(grads, b1, count), b1)
        else:
            mean = unbiased(mu, b1, count)
        metric = root(unbiased(nu, b2, count), eps_root, eps)
        move = Move(tree.scale(-rate, mean), rate, metric, rate * weight_decay)
        return move, AdamState(count, mu, nu)

    return transformation(operator, init, propose)
