"""A `jit` that never serves a stale trace of a user's function."""

import collections
import functools
import os
import sysconfig
import types
import zlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jaxprox.base.function import (
    ByIdentity,
    functions_in,
)

_CACHE_SIZE = 32
_DEPTH = 5
_LIBRARY_PATHS = (
    *(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")),
    os.path.dirname(os.path.dirname(__file__)) + os.sep,
)


def compiled(fn: Callable[..., Any]) -> Callable[..., Any]:
    """`jax.jit(fn)` for positional pytree arguments that may hold a `Function`.

    `jit` freezes the globals and closed-over values that a function read when it was traced. The
    user did not ask for `jit` here, so a function is traced again when one of those has changed.
    Only the latest programs are kept, so a loop over new closures does not grow memory.
    """
    plain = jax.jit(fn)
    cache: collections.OrderedDict[Any, Any] = collections.OrderedDict()

    @functools.wraps(fn)
    def call(*args: Any) -> Any:
        functions = functions_in(args)
        if not functions:
            return plain(*args)
        before = _Reads(functions)
        program, known = cache.pop(functions, (None, {}))
        if program is None or any(before.values.get(k) != v for k, v in known.items()):
            program, known = _jit_around(fn), None
        output = program(*args)
        if known is None:
            # What tracing itself changes, such as a counter, is not an input.
            after = _Reads(functions).values
            known = {k: v for k, v in before.values.items() if after.get(k) == v}
        if not before.traced:
            cache[functions] = program, known
            if len(cache) > _CACHE_SIZE:
                cache.popitem(last=False)
        return output

    return call


def _jit_around(fn: Callable[..., Any]) -> Callable[..., Any]:
    """A `jit` that shares no trace with any other, and leaves no function in JAX's own caches."""
    programs: dict[Any, Callable[..., Any]] = {}

    def call(*args: Any) -> Any:
        leaves, structure = jax.tree.flatten(args)
        if structure not in programs:
            programs[structure] = jax.jit(
                lambda *leaves: fn(*jax.tree.unflatten(structure, leaves))
            )
        return programs[structure](*leaves)

    return call


class _Reads:
    """Comparable stand-ins for the variables that some functions can read."""

    def __init__(self, functions: tuple[ByIdentity, ...]) -> None:
        self.values: dict[Any, Any] = {}
        self.traced = False
        self._seen: set[int] = set()
        for function in functions:
            self.values[function] = self._token(function.target, _DEPTH)

    def _token(self, value: Any, depth: int) -> Any:
        if isinstance(value, int | float | complex | str | bytes | np.generic | None):
            return repr(value)
        if isinstance(value, np.ndarray) and not value.dtype.hasobject:
            return value.shape, value.dtype, zlib.crc32(value.ravel("K").view(np.uint8).data)
        if isinstance(value, np.ndarray):
            return hash(tuple(map(repr, value.flat)))
        self.traced |= isinstance(value, jax.core.Tracer)
        if depth == 0 or isinstance(value, jax.Array | type | types.ModuleType):
            return ByIdentity(value)
        if isinstance(value, types.FunctionType):
            self._visit(value)
            return ByIdentity(value)
        if isinstance(value, list | tuple):
            return tuple(self._token(item, depth - 1) for item in value)
        if isinstance(value, dict):
            return tuple((k, self._token(item, depth - 1)) for k, item in list(value.items()))
        if isinstance(value, functools.partial):
            return self._token((value.func, value.args, value.keywords), depth)
        if isinstance(value, types.MethodType):
            return self._token((value.__func__, value.__self__), depth)
        if hasattr(value, "to_numpy"):  # a data frame
            return ByIdentity(value), self._token(value.to_numpy(), depth)
        for method in (m for base in type(value).__mro__ for m in vars(base).values()):
            if isinstance(method, types.FunctionType):
                self._visit(method)
        for name, attribute in list(getattr(value, "__dict__", {}).items()):
            if not name.startswith("__"):
                self.values[id(value), name] = self._token(attribute, depth - 1)
        return ByIdentity(value)

    def _visit(self, fn: types.FunctionType) -> None:
        if id(fn) in self._seen or fn.__code__.co_filename.startswith(_LIBRARY_PATHS):
            return
        self._seen.add(id(fn))
        for name, value in _variables(fn):
            self.values[id(fn), name] = self._token(value, _DEPTH)


def _variables(fn: types.FunctionType) -> Iterator[tuple[str, Any]]:
    yield "<defaults>", (fn.__defaults__, fn.__kwdefaults__)
    for name, cell in zip(fn.__code__.co_freevars, fn.__closure__ or (), strict=True):
        try:
            yield name, cell.cell_contents
        except ValueError:  # not assigned yet
            continue
    codes = [fn.__code__]
    for code in codes:
        codes.extend(c for c in code.co_consts if isinstance(c, types.CodeType))
        yield from ((n, fn.__globals__[n]) for n in code.co_names if n in fn.__globals__)
