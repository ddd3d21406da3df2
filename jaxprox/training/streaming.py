"""The loop of `train` for a loader: in Python, with one compiled call for each batch."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprox._jax.modes import plain_modes
from jaxprox.base import inputs, tree
from jaxprox.base.tree import Tree
from jaxprox.core.result import RUNNING, History, Result, Status, padding
from jaxprox.training import batches
from jaxprox.training.epochs import Training, TrainRun, TrainState, shown
from jaxprox.training.loader import Loader


@plain_modes
def stream(training: Training, params: Tree, state: TrainState | None) -> Result:
    """Train as `Training.run` does, where `data` or `validation` is a `Loader`."""
    if inputs.is_traced((params, state, training.key, jnp.zeros(()))):
        raise TypeError("With a loader, `train` cannot run under jit, vmap or grad: pass arrays.")
    learn = _sweeper(training.guarded_step, training.batch_size)
    measure = _sweeper(training.measure, training.evaluation_size)
    conclude, monitor = jax.jit(lambda *args: training.conclude(*args)), training.monitor

    def evaluate(params: Tree, data: Any) -> Array:
        return measure((params, training.keys(None)[1]), data, None)[1]

    state, entries = training.start(params, state, evaluate), list[History]()
    status, progress_state = jnp.int32(RUNNING), monitor.start(training.epochs)
    update = jax.jit(lambda seen, count, metrics: monitor.update(seen, count, lambda: metrics))
    while status == RUNNING and len(entries) < training.epochs:
        order, noise = training.keys(state.epoch)
        start = (state.params, state.optimizer, noise), jnp.array(True)
        ((params, inner, _), sound), value = learn(start, training.data, order)
        loss = None if training.validation is None else evaluate(params, training.validation)
        following, status, metrics = conclude(state, params, inner, value, loss)
        if not sound or status == Status.NON_FINITE:
            status = jnp.int32(Status.NON_FINITE)
            state = state._replace(params=params, optimizer=inner)
            break
        state = following
        entries.append(metrics)
        progress_state = update(progress_state, len(entries), shown(metrics))

    value = evaluate(training.answer(state), training.data)
    blank = _blank(state, value, training.nans_raise)
    last = entries[-1] if entries else blank
    monitor.finish(progress_state, len(entries), lambda: shown(last))
    column = lambda end, *rows: jnp.asarray(
        np.pad(np.array(rows, end.dtype), (0, training.epochs - len(rows)), constant_values=end)
    )
    history = jax.tree.map(column, *jax.device_get([blank, *entries]))
    return training.result(TrainRun(state, status, jnp.int32(len(entries)), last), value, history)


def _sweeper(step: Callable[..., Any], size: int) -> Callable[[Any, Any, Any], tuple[Any, Array]]:
    """`(carry, data, key) -> (carry, mean)`, for a loader or for arrays."""
    one = jax.jit(lambda carry, batch: step(carry, batch))
    whole = jax.jit(lambda carry, data, key: batches.sweep(step, carry, data, size, key))
    return lambda carry, data, key: (
        data.sweep(one, carry) if isinstance(data, Loader) else whole(carry, data, key)
    )


def _blank(state: TrainState, value: Array, nans_raise: bool) -> History:
    loss, length = (
        padding((), t, nans_raise) for t in (value.dtype, tree.real_dtype(state.params))
    )
    return History(loss, length, length, None if state.best is None else loss)
