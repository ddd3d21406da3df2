"""`train`: minibatch training by any optax optimizer."""

import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprox._jax import control
from jaxprox._jax.closure import inexact, lift
from jaxprox._jax.modes import nans_raise, plain_modes
from jaxprox._jax.program_cache import compiled
from jaxprox.base import inputs, keys, tree
from jaxprox.base.function import as_function
from jaxprox.base.held import Holder
from jaxprox.base.tree import Tree
from jaxprox.core.result import ConvergenceWarning, Result, Status
from jaxprox.driver.progress import as_monitor
from jaxprox.training import batches
from jaxprox.training.epochs import Training, TrainState
from jaxprox.training.loader import Loader, is_loader, may_be_batches
from jaxprox.training.optimizer import as_optimizer
from jaxprox.training.streaming import stream

_MAX_EPOCHS = 10_000_000


def train(
    loss: Callable[..., Array],
    params: Tree,
    data: Any,
    *,
    key: Array,
    optimizer: Any,
    batch_size: int | None = None,
    epochs: int,
    validation: Any = None,
    patience: int | None = None,
    progress: bool = False,
    callback: Callable[..., Any] | None = None,
    state: Any = None,
    loss_takes_key: bool = False,
) -> Result:
    """Minimise the mean of `loss` over `data` by stochastic gradient steps.

    With arrays this is one compiled loop. Each epoch shuffles the rows anew and uses every row
    once; its last batch may be smaller. With a loader, an epoch takes its batches as they come.

    Args:
        loss: `loss(params, *batch)`, the mean over a batch, as a real scalar.
        params: a pytree of arrays to start from, or a model, as for `x0` in `minimize`.
        data: a tuple of arrays or pytrees, such as `(X, y)`, with one row for each sample. Or
            a loader: anything that yields such tuples, and can be iterated again for each epoch.
        key: a key from `jax.random.key`, which decides the shuffles.
        optimizer: any optax optimizer. For a penalty or a constraint use one from `optim`.
        batch_size: rows for each step; `None` for all of them, and with a loader.
        epochs: passes over the data, at most 10,000,000 in one call.
        validation: data like `data`. The result is then the epoch with the least loss on it.
        patience: stop after this many epochs in a row with no new least validation loss.
        progress: whether to show a progress bar.
        callback: a host function called after each epoch, as in `minimize`.
        state: an earlier `result.state`, to go on from it in place of `params`. With the same `key`
            two runs then equal one long one.
        loss_takes_key: the loss is `loss(params, key, *batch)`, with a fresh key at each step.

    Returns:
        A `Result`. `x` holds the parameters, `value` their mean loss on `data` without any penalty,
        and `num_steps` the epochs completed. `history.value` is the mean loss during each epoch and
        `history.extra` the validation loss after it. `status` is `MAX_STEPS` after all the epochs,
        `STALLED` after an early stop, or `NON_FINITE`, with the last finite (or the best)
        parameters. It is never `CONVERGED`, as nothing tests for a minimum: `residual` is only the
        relative change of the parameters in the last epoch.

    Examples:
        >>> import optax
        >>> X = jnp.linspace(-1, 1, 10)
        >>> result = jaxprox.train(
        ...     lambda w, x, y: jnp.mean((w * x - y) ** 2), 0.0, (X, 3 * X),
        ...     key=jax.random.key(0), optimizer=optax.sgd(0.5), batch_size=4, epochs=30,
        ... )
        >>> print(result.x.round(4))
        3.0
    """
    holder = Holder(params)
    loss = holder.adapt(as_function(loss, "loss"))
    params, key = inputs.as_tree(holder.hold(params), "params"), keys.as_key(key, "key")
    if not jax.tree.leaves(params):
        raise ValueError(f"`params` must hold at least one array, got {inputs.describe(params)}.")
    on_batch = lambda batch: loss(params, *[key] * bool(loss_takes_key), *batch)
    data = _as_source(data, "data", on_batch)
    if validation is not None:
        validation = _as_source(validation, "validation", on_batch)
    epochs = inputs.as_count(epochs, "epochs")
    if epochs > _MAX_EPOCHS:
        raise ValueError(
            f"`epochs` must be at most {_MAX_EPOCHS:,}, as each is recorded; got {epochs:,}. "
            "For more, call again with `state=result.state`."
        )
    if patience is not None and validation is None:
        raise ValueError("`patience` needs `validation`: pass the data to stop early on.")
    if state is not None and not isinstance(state, TrainState):
        raise TypeError(
            f"`state` must be an earlier `train(...).state`, got {inputs.describe(state)}."
        )
    training = Training(
        loss=loss,
        optimizer=as_optimizer(optimizer),
        data=data,
        validation=validation,
        key=key,
        patience=None if patience is None else inputs.as_count(patience, "patience", 1),
        monitor=as_monitor(progress, callback, unit="epoch", names=("loss", "change")),
        batch_size=_as_batch_size(batch_size, data),
        epochs=epochs,
        takes_key=bool(loss_takes_key),
        nans_raise=nans_raise(),
    )
    if isinstance(data, Loader) or isinstance(validation, Loader):
        _check(training, params, state)
        result = stream(training, params, state)
    else:
        result = _train(training, params, state)
    _warn_of_failure(result)
    return result.replace(x=holder.restore(result.x))


def _as_source(data: Any, name: str, on_batch: Callable[[batches.Data], Any]) -> Any:
    if is_loader(data):
        return Loader(data, name)
    if may_be_batches(data):
        # They are arguments if the loss can take them so, and else batches if it can take those.
        if _takes(on_batch, data) or not _takes(on_batch, data[0]):
            return batches.as_data(data, name)
        return Loader(data, name)
    return batches.as_data(data, name)


def _takes(on_batch: Callable[[batches.Data], Any], data: Any) -> bool:
    try:
        jax.eval_shape(lambda batch: on_batch(batch), batches.as_data(data, "data"))
    except Exception:  # whatever the loss makes of the wrong arguments
        return False
    return True


def _as_batch_size(batch_size: Any, data: Any) -> int:
    if isinstance(data, Loader):
        if batch_size is not None:
            raise ValueError("`batch_size` must be None with a loader, which makes the batches.")
        return 0
    rows = batches.rows(data)
    return rows if batch_size is None else min(inputs.as_count(batch_size, "batch_size", 1), rows)


@compiled
def _train(training: Training, params: Tree, state: TrainState | None) -> Result:
    _check(training, params, state)
    training.announce(params)
    params, state = _on_each_device(training, params, state)
    run, sources = lift(lambda: training.run(training.start(params, state, training.evaluate)))
    result = run(sources)
    failed = result.status == int(Status.NON_FINITE)
    x, value = _spoil_derivative((result.x, result.value), failed, [*filter(inexact, sources)])
    return result.replace(x=x, value=value)


def _on_each_device(training: Training, *start: Any) -> Any:
    """Inside `shard_map`, each device trains its own, unless the loss is a mean over them all."""
    if not control.is_manual():
        return start
    batch = batches.example(training.data, training.batch_size)
    return control.alike(start, jax.eval_shape(lambda: training.trial(start[0], batch())))


@jax.custom_jvp
def _spoil_derivative(x: Tree, failed: Array, sources: Tree) -> Tree:
    """`x`, whose derivative in each of its `sources` is NaN if `failed`."""
    return x


@_spoil_derivative.defjvp
@plain_modes
def _(primals: Any, tangents: Any) -> tuple[Tree, Tree]:
    poison = jnp.where(primals[1], jnp.nan, 0) * tree.total(tangents[2])
    spoiled = jax.tree.map(lambda tangent: tangent + poison, tangents[0])
    return _spoil_derivative(*primals), tree.cast(spoiled, primals[0])


def _check(training: Training, params: Tree, state: TrainState | None) -> None:
    _check_loss(training, params, training.data, "data")
    if training.validation is not None:
        _check_loss(training, params, training.validation, "validation")
    if state is not None:
        _check_state(training, params, state)


def _check_loss(training: Training, params: Tree, data: Any, name: str) -> None:
    batch = batches.example(data, training.batch_size or training.evaluation_size)
    try:
        value = jax.eval_shape(lambda params: training.trial(params, jax.jit(batch)()), params)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise TypeError(
            "JAX cannot trace `loss`. Use jax.numpy for NumPy and math, and jnp.where for `if`. "
            f"JAX said: {str(error).splitlines()[0]}"
        ) from error
    except (TypeError, ValueError) as error:
        kind = TypeError if isinstance(error, TypeError) else ValueError
        shapes = jax.tree.map(jnp.shape, batch() if isinstance(data, Loader) else data)
        call = "loss(params, key, *batch)" if training.takes_key else "loss(params, *batch)"
        raise kind(f"`{call}` failed on `{name}` of shapes {shapes}: {error}") from error
    if getattr(value, "shape", None) != ():
        raise ValueError(
            f"`loss` must return one scalar, the mean over the batch; got {inputs.describe(value)}."
        )
    if not jnp.issubdtype(value.dtype, jnp.floating):
        raise TypeError(f"`loss` must return a real floating-point scalar, got {value.dtype}.")


def _check_state(training: Training, params: Tree, state: TrainState) -> None:
    layout = lambda x: (jax.tree.structure(x), [jnp.shape(leaf) for leaf in jax.tree.leaves(x)])
    if layout(state.params) != layout(params):
        raise ValueError("`state` comes from other shapes than `params` has: leave it out.")
    if layout(state.optimizer) != layout(training.optimizer.init(params)):
        raise ValueError(
            "`state` comes from another kind of `optimizer`: leave it out, and pass the earlier "
            "`result.x` as `params`."
        )


def _warn_of_failure(result: Result) -> None:
    if not inputs.is_traced(result) and np.asarray(result.status) == Status.NON_FINITE:
        warnings.warn(
            f"Training met NaN or infinity after {result.num_steps} sound epochs (NON_FINITE). "
            "Lower the learning rate, and check `params`, `data` and `validation` for such values.",
            ConvergenceWarning,
            stacklevel=3,
        )
