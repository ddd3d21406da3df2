"""Users' functions inside pytrees, and a `jit` that never serves a stale trace of one."""

import collections
import functools
import inspect
import os
import sysconfig
import types
import zlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jaxprox.core import inputs
from jaxprox.core.struct import Struct, static
from jaxprox.core.tree import Tree

_CACHE_SIZE = 32
_DEPTH = 5
_UNTRACEABLE = (
    jax.errors.TracerArrayConversionError,
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)
_LIBRARY_PATHS = (
    *(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")),
    os.path.dirname(os.path.dirname(__file__)) + os.sep,
)


class _Identity:
    """Compares by identity, and keeps the object alive so that its `id` is not used again."""

    def __init__(self, target: Any) -> None:
        self.target = target
        self.key: Any = target if isinstance(target, str) else id(target)
        if isinstance(target, types.MethodType):  # each look-up makes a new object
            self.key = id(target.__self__), id(target.__func__)

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and self.key == other.key


class Function(Struct):
    """A user's function as a pytree without leaves."""

    identity: _Identity = static()
    name: str = static(default="")  # of the argument that it came in

    def __call__(self, *args: Any) -> Any:
        try:
            return self.identity.target(*args)
        except _UNTRACEABLE as error:
            raise TypeError(
                f"JAX cannot trace `{self.name}`. Use jax.numpy for NumPy and math, jnp.where for "
                "`if`, and JAX arrays for SciPy's; close over a size or an index that must be "
                f"concrete. JAX said: {str(error).splitlines()[0]}"
            ) from error

    def __repr__(self) -> str:
        return getattr(self.identity.target, "__name__", "function")


class _Hidden(Function):
    """Any other object that is no array."""


def as_function(fn: Any, name: str) -> Callable[..., Any]:
    """`fn` as a callable pytree. One that is a pytree of arrays already stays as it is."""
    if not callable(fn):
        raise TypeError(f"`{name}` must be a function, got {inputs.describe(fn)}.")
    pytree: bool = isinstance(fn, Struct)
    return fn if pytree else Function(_Identity(fn), name)


def require_arguments(fn: Any, name: str, *parameters: str) -> None:
    """Raise if `fn` cannot be called with these positional arguments."""
    try:
        inspect.signature(fn).bind(*parameters)
    except ValueError:  # a built-in with no signature
        pass
    except TypeError as error:
        raise TypeError(
            f"`{name}` must be a function of ({', '.join(parameters)}): {error}."
        ) from None


def hide_objects(value: Tree) -> Tree:
    """`value` with only arrays and numbers as leaves, fit for `jit`. `show_objects` undoes it."""

    def hide(leaf: Any) -> Any:
        if isinstance(leaf, jax.Array | int | float | complex) and not isinstance(leaf, bool):
            return leaf
        if hasattr(leaf, "__array__") and np.asarray(leaf).dtype.kind not in "OUSMm":
            return np.asarray(leaf)
        return _Hidden(_Identity(leaf))

    return jax.tree.map(hide, value)


def show_objects(value: Tree) -> Tree:
    hidden = lambda node: isinstance(node, _Hidden)
    return jax.tree.map(lambda v: v.identity.target if hidden(v) else v, value, is_leaf=hidden)


def functions_in(value: Tree) -> tuple[_Identity, ...]:
    nodes = jax.tree.leaves(value, is_leaf=lambda node: isinstance(node, Function))
    return tuple(node.identity for node in nodes if isinstance(node, Function))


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

    def __init__(self, functions: tuple[_Identity, ...]) -> None:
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
            return _Identity(value)
        if isinstance(value, types.FunctionType):
            self._visit(value)
            return _Identity(value)
        if isinstance(value, list | tuple):
            return tuple(self._token(item, depth - 1) for item in value)
        if isinstance(value, dict):
            return tuple((k, self._token(item, depth - 1)) for k, item in list(value.items()))
        if isinstance(value, functools.partial):
            return self._token((value.func, value.args, value.keywords), depth)
        if isinstance(value, types.MethodType):
            return self._token((value.__func__, value.__self__), depth)
        if hasattr(value, "to_numpy"):  # a data frame
            return _Identity(value), self._token(value.to_numpy(), depth)
        for method in (m for base in type(value).__mro__ for m in vars(base).values()):
            if isinstance(method, types.FunctionType):
                self._visit(method)
        for name, attribute in list(getattr(value, "__dict__", {}).items()):
            if not name.startswith("__"):
                self.values[id(value), name] = self._token(attribute, depth - 1)
        return _Identity(value)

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
