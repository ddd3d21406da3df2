"""Proximal RMSProp."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxprox.base import tree
from jaxprox.base.tree import Tree
from jaxprox.core.operator import Operator
from jaxprox.optim import _arguments as arguments
from jaxprox.optim._adaptive import moving_average, root, squared, unbiased
from jaxprox.optim._sgd import accumulate, zero_gain
from jaxprox.optim._update import Move, filled, transformation, zero_count


class RMSPropState(NamedTuple):
    count: Array  # type: ignore[assignment]
    mu: Tree  # `None` unless centered
    nu: Tree
    # With momentum: the decayed sums of the scaled gradients, of their steps, and of the rates.
    trace: Tree
    steps: Tree
    gain: Array | None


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
        corrected = lambda moment: unbiased(moment, decay, count) if bias_correction else moment
        mu = moving_average(state.mu, grads, decay) if centered else None
        nu = moving_average(state.nu, squared(grads), decay)
        spread = corrected(nu)
        if centered:
            # At a penalised minimiser the gradient is constant, and this is all rounding.
            spread = jax.tree.map(jax.nn.relu, tree.sub(spread, squared(corrected(mu))))
        metric = root(spread, eps, 0) if eps_in_sqrt else root(spread, 0, eps)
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
