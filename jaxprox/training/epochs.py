"""An epoch of `train`, and for arrays the compiled loop over all of them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxprox._jax import control
from jaxprox._jax.batching import across_batch
from jaxprox._jax.closure import detached
from jaxprox._jax.program_cache import announce
from jaxprox.base import tree
from jaxprox.base.struct import Struct, static
from jaxprox.base.tree import Tree
from jaxprox.core.result import RUNNING, History, Result, Status, padding
from jaxprox.driver.progress import Monitor
from jaxprox.training import batches
from jaxprox.training.batches import Data
from jaxprox.training.optimizer import Optimizer, skips_bad_batches

_EVALUATION_ROWS = 1024  # at a time, where no gradient is needed
_NO_EPOCH = 2**31 - 1


class TrainState(NamedTuple):
    params: Tree
    optimizer: Any
    epoch: Array  # counts on through resumed runs, and picks the shuffle
    best: Tree  # this and the next two are `None` without validation
    best_loss: Any
    waited: Any


class TrainRun(NamedTuple):
    state: TrainState
    status: Array
    epochs: Array
    metrics: History  # of the latest epoch


class Training(Struct):
    """Everything that stays the same from one epoch to the next."""

    loss: Callable[..., Array]
    optimizer: Optimizer
    data: Any  # arrays; or in `streaming`, perhaps a loader
    validation: Any
    key: Array
    patience: Any
    monitor: Monitor
    batch_size: int = static()
    epochs: int = static()
    takes_key: bool = static()
    nans_raise: bool = static()

    def start(
        self, params: Tree, state: TrainState | None, evaluate: Callable[..., Array]
    ) -> TrainState:
        """The first state, or an earlier one with its best loss taken on today's validation."""
        zero = jnp.zeros((), jnp.int32)
        if state is None:
            state = TrainState(params, self.optimizer.init(params), zero, None, None, None)
        if self.validation is None:
            return state._replace(best=None, best_loss=None, waited=None)
        if state.best is None:
            batch = batches.example(self.validation, self.evaluation_size)
            shape = jax.eval_shape(lambda: self.measure((params, self.keys(None)[1]), batch())[1])
            worst = jnp.full((), jnp.inf, shape.dtype)
            return state._replace(best=state.params, best_loss=worst, waited=zero)
        loss = evaluate(state.best, self.validation)
        return state._replace(
            best_loss=jnp.where(jnp.isfinite(state.best_loss + loss), loss, jnp.inf),
            waited=jnp.where(self._out_of_patience(state), 0, state.waited),
        )

    def run(self, state: TrainState) -> Result:
        """Train from `state`."""
        attempt = jax.jit(self._attempt)  # traced once, for its shapes and for the loop
        shapes = jax.eval_shape(attempt, state)[2]
        blank = jax.tree.map(lambda v: padding(v.shape, v.dtype, self.nans_raise), shapes)

        def epoch(run: TrainRun) -> TrainRun:
            state, status, metrics = attempt(run.state)
            new = TrainRun(state, status, run.epochs + 1, metrics)
            failed = status == int(Status.NON_FINITE)
            kept = run._replace(status=jnp.where(run.status == RUNNING, status, run.status))
            return tree.where((run.status == RUNNING) & ~failed, new, kept)

        def advance(carry: tuple[TrainRun, Any], _: None) -> tuple[tuple[TrainRun, Any], History]:
            old, progress_state = carry
            going = across_batch(jnp.any, old.status == RUNNING)
            run = control.cond(
                going, jax.checkpoint(epoch, prevent_cse=False), lambda same: same, old
            )
            moved = run.epochs > old.epochs
            progress_state = self.monitor.update(
                progress_state, run.epochs, lambda: shown(run.metrics), moved
            )
            return (run, progress_state), tree.where(moved, run.metrics, blank)

        first = (
            TrainRun(state, jnp.int32(RUNNING), jnp.int32(0), blank),
            self.monitor.start(self.epochs),
        )
        (run, progress_state), history = control.scan(advance, first, length=self.epochs)
        self.monitor.finish(progress_state, run.epochs, lambda: shown(run.metrics))
        run = self._salvaged(run)
        return self.result(run, self.evaluate(self.answer(run.state), self.data), history)

    def evaluate(self, params: Tree, data: Data) -> Array:
        """The mean loss over `data`, in pieces that bound the memory."""
        start = params, self.keys(None)[1]
        return batches.sweep(self.measure, start, data, self.evaluation_size)[1]

    def announce(self, params: Tree) -> None:
        """Call the loss on each size of batch that a run will use."""
        sweeps = [(self.data, self.batch_size), (self.data, self.evaluation_size)]
        if self.validation is not None:
            sweeps.append((self.validation, self.evaluation_size))
        for data, size in sweeps:
            for count in batches.sizes(data, size):
                announce(lambda n=count, data=data: self.trial(params, batches.example(data, n)()))

    @property
    def evaluation_size(self) -> int:
        return max(self.batch_size, _EVALUATION_ROWS)

    def keys(self, epoch: Array | None) -> tuple[Array, Array | None]:
        """For the shuffle of an epoch and for its loss. `None` stands for any evaluation."""
        key = jax.random.fold_in(self.key, _NO_EPOCH if epoch is None else epoch)
        return key, jax.random.fold_in(key, _NO_EPOCH) if self.takes_key else None

    def trial(self, params: Tree, batch: Data) -> Any:
        """Whatever the loss returns."""
        return self.loss(params, *_keyed(self.keys(None)[1], batch)[1])

    def measure(self, carry: tuple[Tree, Any], batch: Data) -> tuple[tuple[Tree, Any], Array]:
        """The loss on a batch. The carry is the parameters and a key."""
        key, batch = _keyed(carry[1], batch)
        return (carry[0], key), batches.loss_on(self.loss, carry[0], batch)

    def guarded_step(self, carry: tuple[Any, Array], batch: Data) -> tuple[Any, Array]:
        """A step, unless it or an earlier one met NaN. That costs a pass over the parameters."""
        old, going = carry
        (params, inner, key), value = self._step(old, batch)
        going &= _is_sound(params, inner, value)
        return ((*tree.where(going, (params, inner), old[:2]), key), going), value

    def _step(self, carry: tuple[Tree, Any, Any], batch: Data) -> tuple[Any, Array]:
        (params, old, _), (key, batch) = carry, _keyed(carry[2], batch)
        value, grads = jax.value_and_grad(batches.loss_on, 1)(self.loss, params, batch)
        grads = jax.tree.map(jnp.conj, grads)
        updates, new = self.optimizer.update(grads, old, params, value, self.loss, batch)
        new = jax.tree.map(lambda a, b: a if a.dtype == b.dtype else a.astype(b.dtype), new, old)
        return (optax.apply_updates(params, updates), new, key), value

    def _attempt(self, old: TrainState) -> tuple[TrainState, Array, History]:
        order, noise = self.keys(old.epoch)
        start = old.params, old.optimizer, noise
        end, value = batches.sweep(self._step, start, self.data, self.batch_size, order)
        loss = None if self.validation is None else self.evaluate(end[0], self.validation)
        return self.conclude(old, end[0], end[1], value, loss)

    def conclude(
        self, old: TrainState, params: Tree, inner: Any, value: Array, loss: Array | None
    ) -> tuple[TrainState, Array, History]:
        """The state, status and metrics after an epoch of mean `value` and validation `loss`."""
        state = old._replace(params=params, optimizer=inner, epoch=old.epoch + 1)
        sound, status = _is_sound(params, inner, value), jnp.int32(RUNNING)
        if loss is not None:
            better = loss < old.best_loss
            best, best_loss = tree.where(better, (params, loss), (old.best, old.best_loss))
            waited = jnp.where(better, 0, old.waited + 1)
            state = state._replace(best=best, best_loss=best_loss, waited=waited)
            status = jnp.where(self._out_of_patience(state), int(Status.STALLED), status)
            sound &= jnp.isfinite(loss)
        before, after = lax.stop_gradient((old.params, params))
        distance = tree.norm(tree.sub(after, before))
        change = tree.ratio(distance, tree.norm(after) + distance)
        metrics = History(value, change, distance, loss)
        return state, jnp.where(sound, status, int(Status.NON_FINITE)), metrics

    def _out_of_patience(self, state: TrainState) -> Any:
        return False if self.patience is None else state.waited >= self.patience

    def _salvaged(self, run: TrainRun) -> TrainRun:
        """If an epoch failed, with that epoch taken again up to its last sound step."""
        if self.batch_size >= batches.rows(self.data):
            return run
        failed = run.status == int(Status.NON_FINITE)

        def again(state: TrainState) -> TrainState:
            order, noise = self.keys(state.epoch)
            start = (state.params, state.optimizer, noise), failed
            end = batches.sweep(self.guarded_step, start, self.data, self.batch_size, order)[0][0]
            return state._replace(params=end[0], optimizer=end[1])

        # As a constant: a failed run has no derivative, and a sound one never comes here.
        state = detached(
            lambda: control.cond(across_batch(jnp.any, failed), again, lambda same: same, run.state)
        )
        return run._replace(state=tree.where(failed, state, run.state))

    def answer(self, state: TrainState) -> Tree:
        """The best parameters on validation, or else the last."""
        if self.validation is None:
            return state.params
        return tree.where(state.best_loss < jnp.inf, state.best, state.params)

    def result(self, run: TrainRun, value: Array, history: History) -> Result:
        """`value` is the loss of the `answer`."""
        status = jnp.where(run.status == RUNNING, int(Status.MAX_STEPS), run.status)
        return Result(
            x=self.answer(run.state),
            value=value,
            aux=None,
            status=jnp.where(jnp.isfinite(value), status, int(Status.NON_FINITE)),
            residual=run.metrics.residual,
            num_steps=run.epochs,
            history=history,
            state=run.state,
        )


def _keyed(key: Array | None, batch: Data) -> tuple[Array | None, Data]:
    """The next key, and the arguments of the loss."""
    if key is None:
        return None, batch
    key, fresh = jax.random.split(key)
    return key, (fresh, *batch)


def _is_sound(params: Tree, optimizer: Any, value: Array) -> Array:
    return tree.all_finite(params) & (skips_bad_batches(optimizer) | jnp.isfinite(value))


def shown(metrics: History) -> tuple[Array, Array, Array]:
    return metrics.value, metrics.residual, metrics.step_size
