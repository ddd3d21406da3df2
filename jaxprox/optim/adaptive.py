"""Optimizers with a step size for each entry, whose prox is taken in that same metric."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxprox.core import tree
from jaxprox.core.operator import Operator
from jaxprox.core.tree import Tree
from jaxprox.optim import arguments
from jaxprox.optim.plain import accumulate, zero_gain
from jaxprox.optim.update import Move, filled, transformation, zero_count


class AdamState(NamedTuple):
    count: Array  # type: ignore[assignment]
    mu: Tree
    nu: Tree


class AdagradState(NamedTuple):
    count: Array  # type: ignore[assignment]
    sum_of_squares: Tree


class RMSPropState(NamedTuple):
    count: Array  # type: ignore[assignment]
    mu: Tree  # `None` unless centered
    nu: Tree
    # With momentum: the decayed sums of the scaled gradients, of their steps, and of the rates.
    trace: Tree
    steps: Tree
    gain: Array | None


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
        mu_dtype: the dtype in which `m` is stored; that of the parameters by default.
        nesterov: whether to use Nesterov's momentum.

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

    def init(params: Tree) -> AdamState:
        return AdamState(zero_count(), filled(params, 0, mu_dtype), filled(params))

    def propose(grads: Tree, state: AdamState) -> tuple[Move, AdamState]:
        rate, count = schedule(state.count), optax.safe_increment(state.count)
        mu, nu = _average(state.mu, grads, b1), _average(state.nu, _squares(grads), b2)
        if nesterov:
            ahead = _unbiased(mu, b1, optax.safe_increment(count))
            mean = _average(ahead, _unbiased(grads, b1, count), b1)
        else:
            mean = _unbiased(mu, b1, count)
        metric = _root(_unbiased(nu, b2, count), eps_root, eps)
        return Move(tree.scale(-rate, mean), rate, metric), AdamState(count, mu, nu)

    return transformation(operator, init, propose)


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
        squares = _squares(grads)
        total = tree.add(tree.cast(state.sum_of_squares, squares), squares)
        move = Move(tree.scale(-rate, grads), rate, _root(total, eps, 0))
        return move, AdagradState(count, total)

    return transformation(operator, lambda x: AdagradState(zero_count(), filled(x, start)), propose)


@arguments.injectable
def proximal_rmsprop(
    learning_rate: optax.ScalarOrSchedule,
    operator: Operator,
    decay: Any = 0.9,
    eps: Any = 1e-8,
    initial_scale: Any = 0.0,
    eps_in_sqrt: bool = True,
    centered: bool = False,
    momentum: Any = None,
    nesterov: bool = False,
    bias_correction: bool = False,
) -> optax.GradientTransformationExtraArgs:
    """`optax.rmsprop` for `f + g`: `x ← operator(x − t·∇f, t)` with `t = rate / √(v + eps)`.

    `v` is the average of the squared gradient. Entries that the operator couples share one `t`.
    Momentum adds up past values of both `t·∇f` and `t`. Like `optax.rmsprop`, it hovers about the
    minimiser at a distance of the order of the rate wherever `v` vanishes, so let the rate decay.

    Args:
        learning_rate: a number or a schedule.
        operator: the penalty or constraint `g`.
        decay: the decay of `v`, in `[0, 1)`.
        eps: added to the denominator.
        initial_scale: where `v` starts.
        eps_in_sqrt: whether `eps` goes inside the root.
        centered: whether `v` is the gradient's variance rather than its mean square.
        momentum: the decay of the sums, in `[0, 1)`.
        nesterov: whether to use Nesterov's momentum.
        bias_correction: whether to correct the averages for their start, as Adam does.

    Examples:
        >>> import optax
        >>> optimizer = optim.proximal_rmsprop(0.5, prox.l1(1.0), decay=0.75)
        >>> x = jnp.array([4.0, 0.5])
        >>> updates, state = optimizer.update(x, optimizer.init(x), x)  # f(x) = ½‖x‖²
        >>> print(optax.apply_updates(x, updates).round(4))
        [2.75 0.  ]
    """
    schedule = arguments.as_schedule(learning_rate)
    decay, eps = arguments.decay_rate(decay, "decay"), arguments.non_negative(eps, "eps")
    start = arguments.non_negative(initial_scale, "initial_scale")
    if momentum is not None:
        momentum = arguments.decay_rate(momentum, "momentum")

    def init(x: Tree) -> RMSPropState:
        sums = (None, None, None) if momentum is None else (filled(x), filled(x), zero_gain(x))
        return RMSPropState(zero_count(), filled(x) if centered else None, filled(x, start), *sums)

    def propose(grads: Tree, state: RMSPropState) -> tuple[Move, RMSPropState]:
        rate, count = schedule(state.count), optax.safe_increment(state.count)
        corrected = lambda moment: _unbiased(moment, decay, count) if bias_correction else moment
        mu = _average(state.mu, grads, decay) if centered else None
        nu = _average(state.nu, _squares(grads), decay)
        spread = corrected(nu)
        if centered:
            # At a penalised minimiser the gradient is constant, and this is all rounding.
            spread = jax.tree.map(jax.nn.relu, tree.sub(spread, _squares(corrected(mu))))
        metric = _root(spread, eps, 0) if eps_in_sqrt else _root(spread, 0, eps)
        move = Move(tree.scale(-rate, grads), rate, metric)
        state = state._replace(count=count, mu=mu, nu=nu)
        return (move, state) if momentum is None else _carry_on(move, state, momentum, nesterov)

    return transformation(operator, init, propose)


def _carry_on(
    move: Move, state: RMSPropState, momentum: Array, nesterov: bool
) -> tuple[Move, RMSPropState]:
    """Momentum after the scaling, written as one move whose step is the sum of the past ones."""
    inverse = jax.tree.map(jnp.reciprocal, move.metric)
    new = optax.tree.mul(move.change, inverse), tree.scale(move.rate, inverse), move.rate
    old = state.trace, state.steps, state.gain
    (change, steps, rate), kept = accumulate(new, old, momentum, nesterov)

    def entry(step: Array) -> Array:
        moving = (step > 0) & (rate > 0)
        return jnp.where(moving, tree.cast_leaf(rate, step) / jnp.where(moving, step, 1), 1)

    metric = jax.tree.map(entry, steps)
    state = state._replace(trace=kept[0], steps=kept[1], gain=kept[2])
    return Move(optax.tree.mul(change, metric), rate, metric), state


def _average(old: Tree, new: Tree, decay: Array) -> Tree:
    return tree.add_scaled(tree.scale(1 - decay, new), decay, tree.cast(old, new))


def _unbiased(average: Tree, decay: Array, count: Array) -> Tree:
    return tree.scale(1 / (1 - decay**count), average)


def _squares(x: Tree) -> Tree:
    return jax.tree.map(lambda v: jnp.real(v * v.conj()), x)


def _root(x: Tree, inside: Any, outside: Any) -> Tree:
    """`√(x + inside) + outside`, positive and differentiable even where all three are 0."""

    def root(v: Array) -> Array:
        least = tree.cast_leaf(inside, v) + jnp.finfo(v.dtype).tiny
        return jnp.sqrt(v + least) + tree.cast_leaf(outside, v)

    return jax.tree.map(root, x)
