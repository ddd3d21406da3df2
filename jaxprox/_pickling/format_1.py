"""Pickles of format 1, which name each class and function by the module that defined it."""

import dataclasses
import functools
import sys
import types
from collections.abc import Callable
from typing import Any, ClassVar

from jaxprox._pickling import table
from jaxprox._pickling.records import NAMES, Fields, StartingPoint, build, find


class _StandIn(tuple[Any, ...]):
    """What `pickle` finds in place of an old tuple's class. It makes today's object."""

    convert: ClassVar[Callable[..., Any]]

    def __new__(cls, *fields: Any) -> Any:
        return cls.convert(fields)


def add_old_modules() -> None:
    """Answer for the old names, in the modules that remain and in empty ones for the others."""
    for path in table.FORMAT_1_MODULES:
        name = "jaxprox"
        for part in path.split("."):
            name += f".{part}"
            # Unlike an import, this binds nothing in a public namespace.
            module = sys.modules.setdefault(name, types.ModuleType(name))
        vars(module)["__getattr__"] = functools.partial(look_up, path)


@functools.cache
def look_up(path: str, name: str) -> Any:
    """What stands today for `name` in the old module `jaxprox.<path>`."""
    if name not in table.FORMAT_1_MODULES[path].split():
        raise AttributeError(f"module 'jaxprox.{path}' has no attribute {name!r}")
    package = path.partition(".")[0]
    name = name if package in ("core", "driver") else f"{package}.{name}"
    if name in table.FORMAT_1_PARTS:
        return _stand_in(tuple)
    if name in table.FORMAT_1_STATES:
        direct = table.FORMAT_1_STATES[name] == "x"
        return _stand_in(lambda fields: StartingPoint(fields[0] if direct else fields[0][0]))
    found = find(name, 1)
    if name in table.FORMAT_1_TUPLES or (
        name in table.FORMAT_1_EMPTY and dataclasses.fields(found)
    ):
        keys = table.FORMAT_1_TUPLES.get(name, "").split()
        return _stand_in(lambda fields: build(found, 1, dict(zip(keys, fields, strict=True))))
    return found


def set_state(self: Any, fields: Fields) -> None:
    """`__setstate__`, which only format 1 and a user's own subclass come through."""
    if type(self) in NAMES:
        # Protocols 0 and 1 make a tuple without calling its `__new__`.
        fields = {k: type(v)(*v) if isinstance(v, _StandIn) else v for k, v in fields.items()}
        fields = vars(build(type(self), 1, fields))
    vars(self).update(fields)


def _stand_in(convert: Callable[[tuple[Any, ...]], Any]) -> type:
    return type("StandIn", (_StandIn,), {"convert": staticmethod(convert)})
