"""A progress bar and a user's callback, fed from inside a compiled loop.

Make a `Monitor` with `as_monitor(progress, callback)` outside the compiled function, and pass it in
as an argument. Inside, the loop carries a `ProgressState`:

    state = monitor.start(max_steps)
    state = monitor.update(state, steps_taken, lambda: (value, residual, step_size))  # each step
    monitor.finish(state, steps_taken, lambda: (value, residual, step_size))

The metrics are computed only when they are reported. With both options off, nothing is lowered.
"""

import collections
import functools
import itertools
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from tqdm.auto import tqdm

from jaxprox._jax import control
from jaxprox._jax.batching import across_batch
from jaxprox._jax.closure import detached
from jaxprox.base import inputs
from jaxprox.base.struct import Struct, static

Metrics = tuple[Any, Any, Any]  # value, residual, step size

_INTERVAL = 0.25  # seconds between two drawings of the bar
_GROWTH = 8  # of the stride, at most, from one report to the next
_RECENT = 64
_LAST_STEP = np.iinfo(np.int32).max

# A program finds its callback by number, so a new callback compiles nothing. One that was traced
# into a user's `jit` may be called at any later time; the others are needed only briefly.
_traced_callbacks: dict[int, Callable[..., Any]] = {}
_recent_callbacks: collections.OrderedDict[int, Callable[..., Any]] = collections.OrderedDict()
_runs: dict[int, "_Run"] = {}
_numbers = itertools.count(1)


class Report(dict[str, Any]):
    """What a callback gets: `step`, `value`, `residual` and `step_size`, as keys or attributes."""

    def __getattr__(self, name: str) -> Any:
        if name not in self:
            raise AttributeError(f"A report has {', '.join(self)}; it has no {name}.")
        return self[name]


class ProgressState(NamedTuple):
    """What a loop carries between reports."""

    run: Array  # the host's number for this execution; 0 until the first report
    due: Array  # the step at which the host wants the next report
    total: Array


class Monitor(Struct):
    """Where the metrics of a loop go. One bar serves a whole `vmap`."""

    callback: Array | None
    bar: bool = static()
    unit: str = static()
    names: tuple[str, ...] = static()

    @property
    def on(self) -> bool:
        return self.bar or self.callback is not None

    def start(self, max_steps: Any) -> ProgressState | None:
        """The first state."""
        return ProgressState(jnp.int32(0), jnp.int32(1), jnp.int32(max_steps)) if self.on else None

    def update(
        self,
        state: ProgressState | None,
        step: Any,
        metrics: Callable[[], Metrics],
        moved: Any = True,
    ) -> ProgressState | None:
        """Report after `step` steps, if that is due.

        Under `vmap` a loop's body also runs for problems that have ended: `moved` is false there.
        """
        if state is None:
            return None
        due = _latest(jnp.where(moved, step, 0)) >= _latest(state.due)
        return control.cond(due, lambda: self._report(state, step, metrics, moved), lambda: state)

    def finish(
        self, state: ProgressState | None, step: Any, metrics: Callable[[], Metrics]
    ) -> None:
        """Show the last metrics and close the bar."""
        if state is not None:
            jax.debug.callback(_close, _latest(self._report(state, step, metrics, False).run))

    def _report(
        self, state: ProgressState, step: Any, metrics: Callable[[], Metrics], moved: Any
    ) -> ProgressState:
        # Unlike `io_callback`, this passes through `vmap` of a loop and through `checkpoint`. The
        # state keeps the calls in order, and `finish` keeps them from being optimised away.
        run, due = jax.pure_callback(
            functools.partial(_receive, self.bar, self.unit, self.names),
            (jax.ShapeDtypeStruct((), jnp.int32),) * 2,
            0 if self.callback is None else self.callback,
            state,
            step,
            moved,
            detached(metrics),
            vmap_method="broadcast_all",
        )
        return ProgressState(run, due, state.total)


def as_monitor(
    progress: Any,
    callback: Any = None,
    *,
    unit: str = "step",
    names: tuple[str, ...] = ("value", "residual"),
) -> Monitor:
    """Check a user's `progress` and `callback`. The bar shows the first metrics, as `names`."""
    if not isinstance(progress, bool | int | np.bool_ | None):
        raise TypeError(
            f"`progress` must be True or False, got {inputs.describe(progress)}. "
            "Make it static in `jit`; a function goes in `callback`."
        )
    if callback is None:
        return Monitor(None, bool(progress), unit, names)
    if not callable(callback):
        raise TypeError(f"`callback` must be a function, got {inputs.describe(callback)}.")
    number = next(_numbers)
    handle = jnp.add(np.int32(number), 0)  # a tracer exactly when a program is being built
    (_traced_callbacks if inputs.is_traced(handle) else _recent_callbacks)[number] = callback
    if len(_recent_callbacks) > _RECENT:
        _recent_callbacks.popitem(last=False)
    return Monitor(handle, bool(progress), unit, names)


class _Run:
    """The host's side of one execution of a loop."""

    def __init__(self, bar: Any, callback: Callable[..., Any] | None) -> None:
        self.bar, self.callback = bar, callback
        self.step, self.time = 0, time.perf_counter()

    def call(self, steps: np.ndarray, moved: np.ndarray, metrics: list[np.ndarray]) -> None:
        if self.callback is not None:
            for row in zip(*(v[moved].tolist() for v in (steps, *metrics)), strict=True):
                names = ("step", "value", "residual", "step_size")
                self.callback(Report(zip(names, row, strict=True)))

    def draw(self, step: int, metrics: dict[str, np.ndarray]) -> None:
        if self.bar is not None:
            # Of a batch, the largest: `fmax` passes over the NaN of a problem that has failed.
            largest = {
                k: np.fmax.reduce(v.astype(float), initial=np.nan) for k, v in metrics.items()
            }
            self.bar.set_postfix_str(", ".join(f"{k}={v:.6g}" for k, v in largest.items()), False)
            self.bar.update(step - self.bar.n)

    def next_due(self, step: int) -> int:
        now = time.perf_counter()
        factor = min(_GROWTH, _INTERVAL / max(now - self.time, 1e-9))
        stride = 1 if self.callback is not None else max(1, int(factor * (step - self.step)))
        self.step, self.time = step, now
        return min(step + stride, _LAST_STEP)


def _receive(bar: bool, unit: str, names: tuple[str, ...], *arrays: Any) -> tuple[Any, Any]:
    """Take one report, for all the problems of a batch, and answer with `run` and `due`."""
    shape = np.shape(arrays[0])
    handle, state, steps, moved, metrics = jax.tree.map(lambda v: np.asarray(v).ravel(), arrays)
    number, step = int(state.run.max(initial=0)), int(steps.max(initial=0))
    if number not in _runs:
        number, key = next(_numbers), int(handle.max(initial=0))
        total = int(state.total.max(initial=0))
        _runs[number] = _Run(
            tqdm(total=total, unit=unit, miniters=1, mininterval=_INTERVAL / 2) if bar else None,
            _traced_callbacks.get(key, _recent_callbacks.get(key)),
        )
    run = _runs[number]
    try:
        run.call(steps, moved, metrics)
        run.draw(step, dict(zip(names, metrics, strict=False)))
    except BaseException:
        _close(number)
        raise
    return np.full(shape, number, np.int32), np.full(shape, run.next_due(step), np.int32)


def _close(number: Any) -> None:
    run = _runs.pop(int(number), None)
    if run is not None and run.bar is not None:
        run.bar.total = run.bar.n  # a notebook paints a bar that ends short of its total as failed
        run.bar.close()


def _latest(count: Any) -> Array:
    return across_batch(functools.partial(jnp.max, initial=0), count)
