"""An optax optimizer as an argument of a compiled function.

Optax keeps its settings in closures, so each `optax.adam(1e-3)` is a new function, which `jit`
would compile again. Optimizers that were built alike are therefore replaced by the first of them.
"""

import collections
import functools
import types
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import optax

from jaxprox.base import inputs
from jaxprox.base.function import as_function
from jaxprox.base.struct import Struct

_CACHE_SIZE = 32
_DEPTH = 40
_SMALL = 1024  # larger JAX arrays are compared by identity


class Optimizer(Struct):
    init: Callable[..., Any]
    update: Callable[..., Any]  # (grads, state, params, extra arguments as a dict)
    watched: tuple[Any, ...]  # the user's own objects inside it, for `compiled` to look into


_known: collections.OrderedDict[Any, tuple[Any, Optimizer]] = collections.OrderedDict()


def as_optimizer(optimizer: Any) -> Optimizer:
    if not all(callable(getattr(optimizer, name, None)) for name in ("init", "update")):
        raise TypeError(
            "`optimizer` must be an optax optimizer, already called, such as optax.adam(1e-3); "
            f"got {inputs.describe(optimizer)}."
        )
    opaque: list[Any] = []
    recipe = _recipe(optimizer, opaque)
    first, prepared = _known.pop(recipe, (None, None))
    # A list or dict that the first one closed over may have been changed since.
    if prepared is None or (first is not optimizer and _recipe(first, []) != recipe):
        update = functools.partial(_update, optax.with_extra_args_support(optimizer).update)
        watched = tuple(as_function(v, "optimizer") for v in opaque if callable(v))
        init = as_function(functools.partial(optimizer.init), "optimizer")
        first, prepared = optimizer, Optimizer(init, as_function(update, "optimizer"), watched)
    if not inputs.is_traced(opaque):
        _known[recipe] = first, prepared
        if len(_known) > _CACHE_SIZE:
            _known.popitem(last=False)
    return prepared


def _update(update: Callable[..., Any], grads: Any, state: Any, params: Any, extra: Any) -> Any:
    return update(grads, state, params, **extra)


def _recipe(value: Any, opaque: list[Any], depth: int = _DEPTH) -> Any:
    """A key that is equal for values that act alike. What it cannot see into joins `opaque`."""
    each = lambda values: tuple(_recipe(v, opaque, depth - 1) for v in values)
    if isinstance(value, int | float | complex | str | np.generic | np.dtype | None):
        return type(value), repr(value)
    if isinstance(value, np.ndarray):
        return value.shape, value.dtype, value.tobytes()
    if _is_small_array(value):
        return value.weak_type, _recipe(np.asarray(value), opaque)
    if depth > 0 and isinstance(value, tuple | list):
        return type(value), each(value)
    if depth > 0 and isinstance(value, dict):
        return type(value), each(value.items())
    if depth > 0 and isinstance(value, Struct):
        return type(value), each(vars(value).items())
    if isinstance(value, jax.tree_util.PyTreeDef):
        return value
    if depth > 0 and isinstance(value, types.FunctionType) and _is_library_code(value):
        cells = [_contents(cell) for cell in value.__closure__ or ()]
        return value.__code__, each([*cells, value.__defaults__, value.__kwdefaults__])
    opaque.append(value)
    return id(value)


def _is_small_array(value: Any) -> bool:
    concrete = isinstance(value, jax.Array) and not inputs.is_traced(value)
    plain = concrete and not jax.dtypes.issubdtype(value.dtype, jax.dtypes.extended)
    return plain and value.size <= _SMALL and value.is_fully_addressable


def _is_library_code(fn: types.FunctionType) -> bool:
    """Whether `fn` depends on nothing that changes but its closure."""
    return fn.__globals__.get("__name__", "").partition(".")[0] in ("optax", "jaxprox")


def _contents(cell: types.CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:  # never assigned
        return None
