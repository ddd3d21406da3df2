"""Optimizers with one step size for all entries."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxprox.base import tree
from jaxprox.base.tree import Tree
from jaxprox.core.operator import Operator
from jaxprox.core.zero import Zero
from jaxprox.optim import _arguments as arguments
from jaxprox.optim._update import Move, filled, transformation, zero_count


class ProximalState(NamedTuple):
    count: Array  # type: ignore[assignment]


class MomentumState(NamedTuple):
    count: Array  # type: ignore[assignment]
    trace: Tree
    gain: Array  # what `trace` would be if every gradient were 1


@arguments.injectable
def proximal(
    operator: Operator, *, learning_rate: optax.ScalarOrSchedule | None = None
) -> optax.GradientTransformationExtraArgs:
    """`x ← operator(x + update, learning_rate)`, as the last link of an `optax.chain`.

    After plain `optax.sgd` with the same rate this is the proximal gradient method. With a set it
    keeps the parameters feasible after any optimizer.

    After momentum, Adam, Adagrad or RMSProp it does not find the minimiser of `f + g`, unless the
    set is a box: those take steps of other sizes than `learning_rate`. Use `proximal_sgd`,
    `proximal_adam`, `proximal_adagrad` or `proximal_rmsprop` instead.

    Args:
        operator: the penalty or constraint `g`.
        learning_rate: the number or schedule that scales the gradient earlier in the chain. A set
            needs none.

    Examples:
        >>> import optax
        >>> last = optim.proximal(prox.l1(1.0), learning_rate=0.5)
        >>> optimizer = optax.chain(optax.sgd(0.5), last)
        >>> x = jnp.array([3.0, 0.5])
        >>> updates, state = optimizer.update(x, optimizer.init(x), x)  # f(x) = ½‖x‖²
        >>> print(optax.apply_updates(x, updates))
        [1. 0.]
    """
    g = arguments.checked_operator(operator)
    if learning_rate is None and not (g._is_set or isinstance(g, Zero)):
        raise ValueError(
            f"`learning_rate` is needed, as {g._name} is not a set. After plain optax.sgd, pass "
            "its rate. After momentum or an adaptive optimizer no rate is right: replace the chain "
            "by proximal_sgd, proximal_adam (which has `weight_decay`, for adamw), "
            "proximal_adagrad or proximal_rmsprop."
        )
    schedule = arguments.as_schedule(1.0 if learning_rate is None else learning_rate)

    def propose(updates: Tree, state: ProximalState) -> tuple[Move, ProximalState]:
        rate = schedule(state.count)
        # A projection ignores its step, so a NaN rate must reach the answer another way.
        move = Move(tree.scale(1 + 0 * rate, updates), rate)
        return move, ProximalState(optax.safe_increment(state.count))

    return transformation(g, lambda _: ProximalState(zero_count()), propose)


@arguments.injectable
def proximal_sgd(
    learning_rate: optax.ScalarOrSchedule,
    operator: Operator,
    momentum: Any = None,
    nesterov: bool = False,
    accumulator_dtype: Any = None,
) -> optax.GradientTransformationExtraArgs:
    """`optax.sgd` for `f + g`: `x ← operator(x − rate·trace, rate·gain)`.

    Without momentum `trace` is the gradient and `gain` is 1. With it, `trace` adds up past
    gradients with weights whose sum is `gain`, in the end `1 / (1 − momentum)`.

    Args:
        learning_rate: a number or a schedule.
        operator: the penalty or constraint `g`.
        momentum: the decay of `trace`, in `[0, 1)`.
        nesterov: whether to use Nesterov's momentum.
        accumulator_dtype: the dtype of `trace`; by default that of the parameters, and at least
            float32.

    Examples:
        >>> import optax
        >>> optimizer = optim.proximal_sgd(0.5, prox.l1(1.0), momentum=0.9)
        >>> x = jnp.array([3.0, 0.5])
        >>> updates, state = optimizer.update(x, optimizer.init(x), x)  # f(x) = ½‖x‖²
        >>> print(optax.apply_updates(x, updates))
        [1. 0.]
    """
    schedule = arguments.as_schedule(learning_rate)
    if momentum is not None:
        momentum = arguments.decay_rate(momentum, "momentum")

    def init(params: Tree) -> ProximalState | MomentumState:
        if momentum is None:
            return ProximalState(zero_count())
        return MomentumState(zero_count(), filled(params, 0, accumulator_dtype), zero_gain(params))

    def propose(grads: Tree, state: Any) -> tuple[Move, Any]:
        rate, count = schedule(state.count), optax.safe_increment(state.count)
        if momentum is None:
            return Move(tree.scale(-rate, grads), rate), ProximalState(count)
        new, old = (grads, jnp.ones_like(state.gain)), (state.trace, state.gain)
        (direction, gain), kept = accumulate(new, old, momentum, nesterov)
        return Move(tree.scale(-rate, direction), rate * gain), MomentumState(count, *kept)

    return transformation(operator, init, propose)


def accumulate(new: Tree, old: Tree, momentum: Array, nesterov: bool) -> tuple[Tree, Tree]:
    """The sum to step along, and the sum to keep."""
    kept = tree.add_scaled(new, momentum, tree.cast(old, new))
    return tree.add_scaled(new, momentum, kept) if nesterov else kept, kept


def zero_gain(params: Tree) -> Array:
    return jnp.zeros((), jnp.finfo(jnp.result_type(jnp.float32, *jax.tree.leaves(params))).dtype)
