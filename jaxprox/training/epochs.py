"""The compiled loop of `train`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxprox._jax.batching import across_batch
from jaxprox._jax.closure import detached
from jaxprox._jax.program_cache import announce
from jaxprox.base import tree
from jaxprox.base.struct import Struct, static
from jaxprox.base.tree import Tree
from jaxprox.core.result import RUNNING, History, Result, Status
from jaxprox.driver.progress import Monitor
from jaxprox.training import batches
from jaxprox.training.batches import Data
from jaxprox.training.optimizer import Optimizer

_EVALUATION_ROWS = 1024  # at a time, where no gradient is needed


class TrainState(NamedTuple):
    params: Tree
    optimizer: Any
    epoch: Array  # counts on through resumed runs, and picks the shuffle
    best: Tree  # this and the next two are `None` without validation
    best_loss: Any
    waited: Any


class _Run(NamedTuple):
    state: TrainState
    status: Array
    epochs: Array
    metrics: History  # of the latest epoch


class Training(Struct):
    """Everything that stays the same from one epoch to the next."""

    loss: Callable[..., Array]
    optimizer: Optimizer
    data: Data
    validation: Data | None
    key: Array
    patience: Any
    monitor: Monitor
    batch_size: int = static()
    epochs: int = static()

    def start(self, params: Tree, state: TrainState | None) -> TrainState:
        """The first state, or an earlier one with its best loss taken on today's validation."""
        zero = jnp.zeros((), jnp.int32)
        if state is None:
            state = TrainState(params, self.optimizer.init(params), zero, None, None, None)
        if self.validation is None:
            return state._replace(best=None, best_loss=None, waited=None)
        if state.best is None:
            shape = jax.eval_shape(self.evaluate, params, self.validation)
            worst = jnp.full((), jnp.inf, shape.dtype)
            return state._replace(best=state.params, best_loss=worst, waited=zero)
        loss = self.evaluate(state.best, self.validation)
        return state._replace(
            best_loss=jnp.where(jnp.isfinite(state.best_loss + loss), loss, jnp.inf),
            waited=jnp.where(self._out_of_patience(state), 0, state.waited),
        )

    def run(self, state: TrainState) -> Result:
        """Train from `state`."""
        attempt = jax.jit(self._attempt)  # traced once, for its shapes and for the loop
        shapes = jax.eval_shape(attempt, state)[2]
        blank = jax.tree.map(lambda v: jnp.full(v.shape, jnp.nan, v.dtype), shapes)

        def epoch(run: _Run) -> _Run:
            state, status, metrics = attempt(run.state)
            new = _Run(state, status, run.epochs + 1, metrics)
            failed = status == int(Status.NON_FINITE)
            kept = run._replace(status=jnp.where(run.status == RUNNING, status, run.status))
            return tree.where((run.status == RUNNING) & ~failed, new, kept)

        def advance(carry: tuple[_Run, Any], _: None) -> tuple[tuple[_Run, Any], History]:
            old, progress_state = carry
            going = across_batch(jnp.any, old.status == RUNNING)
            run = lax.cond(going, jax.checkpoint(epoch, prevent_cse=False), lambda same: same, old)
            moved = run.epochs > old.epochs
            progress_state = self.monitor.update(
                progress_state, run.epochs, lambda: _shown(run), moved
            )
            return (run, progress_state), tree.where(moved, run.metrics, blank)

        first = (
            _Run(state, jnp.int32(RUNNING), jnp.int32(0), blank),
            self.monitor.start(self.epochs),
        )
        (run, progress_state), history = lax.scan(advance, first, length=self.epochs)
        self.monitor.finish(progress_state, run.epochs, lambda: _shown(run))
        return self._result(run, history)

    def evaluate(self, params: Tree, data: Data) -> Array:
        """The mean loss over `data`, in pieces that bound the memory."""
        value = lambda _, rows: (None, self._value(params, rows))
        return batches.sweep(value, None, data, self._evaluation_size)[1]

    def announce(self, params: Tree) -> None:
        """Call the loss on each size of batch that a run will use."""
        sweeps = [(self.data, self.batch_size), (self.data, self._evaluation_size)]
        if self.validation is not None:
            sweeps.append((self.validation, self._evaluation_size))
        for data, size in sweeps:
            for count in batches.sizes(data, size):
                on_rows = lambda index, data=data: self.loss(params, *batches.take(data, index))
                announce(on_rows, jax.ShapeDtypeStruct((count,), jnp.int32))

    @property
    def _evaluation_size(self) -> int:
        return max(self.batch_size, _EVALUATION_ROWS)

    def _value(self, params: Tree, batch: Data) -> Array:
        return batches.loss_on(self.loss, params, batch)

    def _step(self, carry: tuple[Tree, Any], batch: Data) -> tuple[tuple[Tree, Any], Array]:
        params, old = carry
        value, grads = jax.value_and_grad(self._value)(params, batch)
        grads = jax.tree.map(jnp.conj, grads)
        updates, new = self.optimizer.update(grads, old, params, value, self.loss, batch)
        new = jax.tree.map(lambda a, b: a if a.dtype == b.dtype else a.astype(b.dtype), new, old)
        return (optax.apply_updates(params, updates), new), value

    def _sweep(self, step: Callable[..., Any], carry: Any, epoch: Array) -> tuple[Any, Array]:
        key = jax.random.fold_in(self.key, epoch)
        return batches.sweep(step, carry, self.data, self.batch_size, key)

    def _attempt(self, old: TrainState) -> tuple[TrainState, Array, History]:
        """One epoch, with the status and the metrics after it."""
        (params, inner), value = self._sweep(self._step, (old.params, old.optimizer), old.epoch)
        state = old._replace(params=params, optimizer=inner, epoch=old.epoch + 1)
        sound, loss, status = _is_sound(params, inner, value), None, jnp.int32(RUNNING)
        if self.validation is not None:
            loss = self.evaluate(params, self.validation)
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

    def _salvage(self, state: TrainState, failed: Array) -> TrainState:
        """Take the epoch that failed again, up to its last sound step.

        Checking every step of every epoch would cost another pass over the parameters each time.
        """

        def step(carry: tuple[Any, Array], batch: Data) -> tuple[tuple[Any, Array], Array]:
            old, going = carry
            new, value = self._step(old, batch)
            going &= _is_sound(*new, value)
            return (tree.where(going, new, old), going), value

        start = state.params, state.optimizer
        ((params, inner), _), _ = self._sweep(step, (start, failed), state.epoch)
        return state._replace(params=params, optimizer=inner)

    def _result(self, run: _Run, history: History) -> Result:
        state, failed = run.state, run.status == int(Status.NON_FINITE)
        if self.batch_size < batches.rows(self.data):
            # As a constant: a failed run has no derivative, and a sound one never comes here.
            salvaged = detached(
                lambda: lax.cond(
                    across_batch(jnp.any, failed), self._salvage, lambda s, _: s, run.state, failed
                )
            )
            state = tree.where(failed, salvaged, state)
        x = state.params
        if self.validation is not None:
            x = tree.where(state.best_loss < jnp.inf, state.best, x)
        value = self.evaluate(x, self.data)
        failed |= ~jnp.isfinite(value)
        status = jnp.where(run.status == RUNNING, int(Status.MAX_STEPS), run.status)
        return Result(
            x=x,
            value=value,
            aux=None,
            status=jnp.where(failed, int(Status.NON_FINITE), status),
            residual=run.metrics.residual,
            num_steps=run.epochs,
            history=history,
            state=state,
        )


def _is_sound(params: Tree, optimizer: Any, value: Array) -> Array:
    guard = lambda node: isinstance(node, optax.ApplyIfFiniteState)
    skips_bad_batches = any(map(guard, jax.tree.leaves(optimizer, is_leaf=guard)))
    return tree.all_finite(params) & (skips_bad_batches | jnp.isfinite(value))


def _shown(run: _Run) -> tuple[Array, Array, Array]:
    return run.metrics.value, run.metrics.residual, run.metrics.step_size
