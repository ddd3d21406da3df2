"""Users' functions, and other objects that are no arrays, inside pytrees."""

import inspect
import types
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxprox.base import inputs
from jaxprox.base.struct import Struct, static
from jaxprox.base.tree import Tree

_UNTRACEABLE = (
    jax.errors.TracerArrayConversionError,
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)


class ByIdentity:
    """Compares by identity, and keeps the object alive so that its `id` is not used again."""

    def __init__(self, target: Any) -> None:
        self.target = target
        self.key: Any = target if isinstance(target, str) else id(target)
        if isinstance(target, types.MethodType):  # each look-up makes a new object
            self.key = id(target.__self__), id(target.__func__)

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ByIdentity) and self.key == other.key


class Function(Struct):
    """A user's function as a pytree without leaves."""

    identity: ByIdentity = static()
    name: str = static(default="")  # of the argument that it came in

    def __call__(self, *args: Any) -> Any:
        target = self.identity.target
        if isinstance(target, StandIn):
            return target.call(*args)
        try:
            return _call_with_objects(target, args)
        except _UNTRACEABLE as error:
            raise TypeError(
                f"JAX cannot trace `{self.name}`. Use jax.numpy for NumPy and math, jnp.where for "
                "`if`, and JAX arrays for SciPy's; close over a size or an index that must be "
                f"concrete. JAX said: {str(error).splitlines()[0]}"
            ) from error

    def __repr__(self) -> str:
        return getattr(self.identity.target, "__name__", "function")


def _call_with_objects(fn: Callable[..., Any], args: tuple[Any, ...]) -> Any:
    """A frame of mixed numbers stays a frame if `fn` can use it so, and else is an array."""
    shown = show_objects(args)
    try:
        return fn(*shown)
    except Exception:
        leaves, structure = jax.tree.flatten(shown, is_leaf=is_function)
        arrays = list(map(inputs.frame_of_numbers, leaves))
        if all(array is None for array in arrays):
            raise
    pairs = zip(leaves, arrays, strict=True)
    return fn(*jax.tree.unflatten(structure, [v if array is None else array for v, array in pairs]))


class _Hidden(Function):
    """Any other object that is no array. A `Function` that is called with it gets the object."""


class StandIn:
    """What a `Function` holds inside a compiled program, in place of the user's object."""

    def __init__(self, call: Callable[..., Any], label: str) -> None:
        self.call, self.__name__ = call, label

    def as_function(self, kind: type[Function], name: str) -> Function:
        return kind(ByIdentity(self), name)


def as_function(fn: Any, name: str) -> Callable[..., Any]:
    """`fn` as a callable pytree. One that is a pytree of arrays already stays as it is."""
    if not callable(fn):
        raise TypeError(f"`{name}` must be a function, got {inputs.describe(fn)}.")
    pytree: bool = isinstance(fn, Struct)
    return fn if pytree else Function(ByIdentity(fn), name)


def own_function(fn: Callable[..., Any]) -> Function:
    """One of the package's own functions as a pytree. It came in no argument, so has no name."""
    return Function(ByIdentity(fn))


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
        inputs.refuse_mask(leaf, "args")
        if hasattr(leaf, "__array__") and np.asarray(leaf).dtype.kind not in "OUSMm":
            return np.asarray(leaf)
        return _Hidden(ByIdentity(leaf))

    hidden = jax.tree.map(hide, value)
    # An array has lost the labels by which pandas would have aligned it.
    given = jax.tree.leaves_with_path(value, is_function)
    pairs = zip(given, jax.tree.leaves(hidden, is_function), strict=True)
    is_array = lambda leaf, new: not is_function(new) or inputs.frame_of_numbers(leaf) is not None
    stripped = (pair for pair, new in pairs if new is not pair[1] and is_array(pair[1], new))
    inputs.same_rows({"args" + jax.tree_util.keystr(path): leaf for path, leaf in stripped})
    return hidden


def show_objects(value: Tree) -> Tree:
    leaves, structure = jax.tree.flatten(value, is_leaf=is_function)
    if not any(isinstance(leaf, _Hidden) for leaf in leaves):
        return value
    shown = [v.identity.target if isinstance(v, _Hidden) else v for v in leaves]
    return jax.tree.unflatten(structure, shown)


def is_function(node: Any) -> bool:
    return isinstance(node, Function)


def functions_in(value: Tree) -> list[Function]:
    return [v for v in jax.tree.leaves(value, is_leaf=is_function) if isinstance(v, Function)]
