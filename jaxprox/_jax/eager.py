"""A `jit` that makes use of being called outside any other.

Such a call needs no derivative rule, may choose its compiler options, and can hand control back to
Python between slices of its main loop, so that Ctrl-C stops it.
"""

import concurrent.futures
import contextvars
import functools
import time
import weakref
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.extend.core as jaxprs
import numpy as np
from jax import Array, lax

from jaxprox._jax.compiler import options_for
from jaxprox._jax.pieces import Pieces, cut
from jaxprox._jax.tracers import is_traced
from jaxprox._jax.watch import watch
from jaxprox.base.struct import Struct, static

State = TypeVar("State")

_MARK = "in_slices"
_TRANSFORMS = "JVPTrace", "LinearizeTrace", "BatchTrace"  # which run each operation at once
_SLICE = 0.2  # seconds
_GROWTH = 8  # of a slice over the last, whose time may be mostly overhead
_PLANS = 512  # for each function
_LARGE = 2**14  # entries of a NumPy array that is worth copying only once


class Call(NamedTuple):
    """The outermost call that is being traced."""

    trace: Any
    differentiated: bool


_call: contextvars.ContextVar[Call | None] = contextvars.ContextVar("call", default=None)


def outermost() -> Call | None:
    """The call, if this code runs directly in one of `eager_jit`, and in no loop or `vmap`."""
    call = _call.get()
    return call if call is not None and call.trace is jaxprs.find_top_trace(()) else None


def in_slices(
    advance: Callable[[State, Array], State], state: State, unfinished: Callable[[State], Array]
) -> State:
    """Apply `advance(state, allowance)` while `unfinished`, which must hold at first.

    It should take about `allowance` steps, and the outcome must not depend on that number. The
    loop has no derivative.
    """
    body = lambda carry: (carry[0] | 1, advance(carry[1], carry[0]))
    with jax.named_scope(_MARK):
        return lax.while_loop(lambda carry: unfinished(carry[1]), body, (np.int32(2**30), state))[1]


def eager_jit(
    fn: Callable[..., Any], on_nan_derivative: Callable[[], None] | None = None
) -> Callable[..., Any]:
    """`jax.jit(fn)`, for positional arguments. It is just that inside `jit` or `vmap`.

    Outside `jit`, `on_nan_derivative` is called if reverse mode brings NaN to an argument.
    """
    plain = jax.jit(fn)
    plans: weakref.WeakKeyDictionary[Any, dict[Any, _Plan]] = weakref.WeakKeyDictionary()

    def call(*args: Any) -> Any:
        if outermost():
            return fn(*args)
        leaves, structure = jax.tree.flatten(args)
        if on_nan_derivative is not None and is_traced(leaves) and is_differentiated_at_once():
            leaves = watch(leaves, on_nan_derivative, reverse=True)
        values = _concrete(leaves)
        if values is None:
            return plain(*jax.tree.unflatten(structure, leaves))
        differentiated = values is not leaves
        key = structure, tuple(map(jax.typeof, leaves)), differentiated
        with jax.core.eval_context():
            known = plans.setdefault(_settings().token, {})
            if (plan := known.get(key)) is None:
                plan = known[key] = _Plan(fn, structure, values, differentiated)
                if len(known) > _PLANS:
                    del known[next(iter(known))]
        return plan(leaves, values)

    return call


class _Token:
    pass


class _Settings(Struct):
    token: _Token = static()


@jax.jit
def _settings() -> _Settings:
    """One object for each state of JAX's settings, since `jit` traces again when they change."""
    return _Settings(_Token())


def is_differentiated_at_once() -> bool:
    """Whether a derivative is being taken, and no program staged."""
    return bool(set(_open_transforms() or ()) - {"BatchTrace"})


def _open_transforms() -> list[str] | None:
    """Their names; `None` if a program is being staged, or if JAX has changed."""
    try:
        trace, names = jaxprs.find_top_trace(()), []
        while type(trace).__name__ in _TRANSFORMS:
            names.append(type(trace).__name__)
            trace = trace.parent_trace
        return names if trace is _evaluating() else None
    except (AttributeError, TypeError):
        return None


def _concrete(leaves: list[Any]) -> list[Any] | None:
    """The values of `leaves` if they can be had now, on one device: no derivative hides them."""
    if _open_transforms() is None:
        return None
    if is_traced(leaves):
        leaves = [lax.stop_gradient(v) if is_traced(v) else v for v in leaves]
    if is_traced(leaves) or not jax.sharding.get_abstract_mesh().empty:
        return None
    spread = lambda v: isinstance(v, Array) and len(v.sharding.device_set) > 1
    return None if jax.device_count() > 1 and any(map(spread, leaves)) else leaves


@functools.cache
def _evaluating() -> Any:
    with jax.core.eval_context():
        return jaxprs.find_top_trace(())


def _compile_together(pieces: Any, values: list[Any], with_after: bool) -> None:
    """Compile each piece in a thread, while Python lowers the next."""
    one, (made, state) = np.int32(1), pieces.before.eval_shape(values)
    carried = pieces.advance.eval_shape(values, made, one, state)
    calls = [(pieces.advance, made, one, state), (pieces.review, made, carried), (pieces.before,)]
    with concurrent.futures.ThreadPoolExecutor(2) as pool:
        for piece, *args in calls + [(pieces.after, made, state)] * with_after:
            pool.submit(piece.lower(values, *args).compile)


class _Plan:
    """One traced call, as programs for what comes before its main loop, a slice, and the rest."""

    def __init__(
        self, fn: Callable[..., Any], structure: Any, values: list[Any], differentiated: bool
    ) -> None:
        def flat(*leaves: Any) -> Any:
            token = _call.set(Call(jaxprs.find_top_trace(()), differentiated))
            try:
                return fn(*structure.unflatten(leaves))
            finally:
                _call.reset(token)

        closed, shapes = jax.make_jaxpr(flat, return_shape=True)(*values)
        self.structure: Any = jax.tree.structure(shapes)
        self.differentiated, self.allowance = differentiated, 1.0
        # A derivative may be run later inside the user's `jit`, where options are an error.
        tuned = functools.partial(jax.jit, compiler_options=options_for(closed.jaxpr))
        last = jax.jit if differentiated else tuned
        self.whole = last(jaxprs.jaxpr_as_fun(closed))
        self.pieces = found = cut(closed, _MARK, differentiated)
        if found is not None:
            self.pieces = Pieces._make([*map(tuned, found[:-1]), last(found.after)])
            # Only then do bare shapes stand for the arrays, so that the calls find these programs.
            if not any(getattr(v, "committed", False) for v in values):
                _compile_together(self.pieces, values, last is tuned)

    def __call__(self, leaves: list[Any], values: list[Any]) -> Any:
        if self.pieces is None:
            return self.structure.unflatten(self.whole(*leaves))
        with jax.core.eval_context(), jax.debug_nans(False):  # a loop may carry NaN
            large = lambda v: isinstance(v, np.ndarray) and v.size > _LARGE
            values = [jax.device_put(v) if large(v) else v for v in values]
            made, state = self.pieces.before(values)
            going = True
            while going:
                start = time.perf_counter()
                carried = self.pieces.advance(values, made, np.int32(self.allowance), state)
                going, state = self.pieces.review(values, made, carried)
                going = bool(going)
                room = _SLICE / max(time.perf_counter() - start, 1e-6)
                factor = min(room, _GROWTH if going else 1)
                self.allowance = min(max(self.allowance * factor, 1), 2**30)
        inputs = leaves if self.differentiated else values
        return self.structure.unflatten(self.pieces.after(inputs, made, state))
