"""Tell whether the host callback in a new jaxpr does what the one in an old program does."""

import dataclasses
import dis
import functools
import types
from typing import Any

import jax
import numpy as np

from jaxprox.base.function import ByIdentity

_DEPTH = 8
_VALUES = (int, float, complex, str, bytes, np.generic, np.dtype)


class Callback:
    """Equal to another with the same code that closes over the same things.

    JAX wraps a callback anew on each trace. The comparison reads both closures as they are now, as
    the old program would on its next run.
    """

    def __init__(self, fn: Any) -> None:
        self.fn = fn

    def __hash__(self) -> int:
        return hash(type(self.fn))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Callback) and _key(self.fn) == _key(other.fn)


def _key(value: Any, depth: int = _DEPTH, in_jax: bool = False) -> Any:
    """What can change, such as a list that the callback fills, counts by identity."""
    each = lambda items, in_jax=False: [_key(item, depth - 1, in_jax) for item in items]
    if isinstance(value, _VALUES):
        return type(value), repr(value)
    if isinstance(value, jax.tree_util.PyTreeDef | jax.ShapeDtypeStruct | types.BuiltinMethodType):
        return value
    if depth == 0:
        return ByIdentity(value)
    if isinstance(value, tuple) or (in_jax and isinstance(value, list)):
        return type(value), each(value, in_jax)
    if in_jax and isinstance(value, dict):
        return each(value.items())
    if isinstance(value, functools.partial):
        return type(value), each((value.func, value.args, *value.keywords.items()))
    if isinstance(value, types.FunctionType) and not _assigns_outside(value.__code__):
        cells = each(map(_contents, value.__closure__ or ()), _is_jax(value.__globals__))
        defaults = each((value.__defaults__, *(value.__kwdefaults__ or {}).items()))
        return value.__code__, id(value.__globals__), cells, defaults
    if dataclasses.is_dataclass(value) and type(value).__module__.startswith("jax."):
        return type(value), each(getattr(value, f.name) for f in dataclasses.fields(value))
    return ByIdentity(value)


def _is_jax(names: dict[str, Any]) -> bool:
    return names.get("__name__", "").startswith("jax.")


def _contents(cell: types.CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:  # not assigned yet
        return cell


@functools.lru_cache(64)
def _assigns_outside(code: types.CodeType) -> bool:
    """Whether `code` has a `nonlocal`, which the old callback would set in the wrong place."""
    stores = (i.argval for i in dis.get_instructions(code) if i.opname == "STORE_DEREF")
    inner = (c for c in code.co_consts if isinstance(c, types.CodeType))
    return any(name in code.co_freevars for name in stores) or any(map(_assigns_outside, inner))
