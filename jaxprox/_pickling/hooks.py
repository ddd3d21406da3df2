"""Tell `pickle` about every class of the package."""

import collections
import copyreg
import inspect
import sys
from collections.abc import Iterator
from typing import Any

from jaxprox._pickling import format_1, records
from jaxprox.base.function import ByIdentity
from jaxprox.base.struct import Struct
from jaxprox.core.problem import Problem


def install() -> None:
    """Call this once all of the package is imported."""
    root = sys.modules["jaxprox"]
    spaces = {k: v for k in root.__all__ if inspect.ismodule(v := getattr(root, k))}

    classes = collections.defaultdict(set)
    for cls in _classes():
        package = cls.__module__.partition(".")[2].partition(".")[0]
        classes[f"{package}.{cls.__name__}" if package in spaces else cls.__name__].add(cls)
    for name, (cls, *namesakes) in classes.items():
        if namesakes:  # a loop's `_State` and the like; a test sees that none of them is saved
            continue
        records.BY_NAME[name], records.NAMES[cls] = cls, name
        copyreg.pickle(cls, records.reduce)
        if not issubclass(cls, tuple | dict):
            cls.__setstate__ = format_1.set_state
        if name.startswith("optim.") and name.endswith("State"):  # a treedef names the class
            _publish(cls, spaces["optim"], cls.__name__)

    for prefix, space in [("", root), *((f"{k}.", v) for k, v in spaces.items())]:
        for name in space.__all__:
            if not inspect.ismodule(value := getattr(space, name)):
                records.BY_NAME[prefix + name] = value
                _publish(value, space, name)
    _publish(records._restore, root, "_restore")
    format_1.add_old_modules()


def _classes() -> Iterator[Any]:
    for path, module in list(sys.modules.items()):
        if path.startswith("jaxprox."):
            for cls in vars(module).values():
                if isinstance(cls, type) and cls.__module__ == path and _holds_fields(cls):
                    yield cls


def _holds_fields(cls: type) -> bool:
    if issubclass(cls, tuple):
        return hasattr(cls, "_fields")
    return issubclass(cls, Struct | Problem | ByIdentity | dict) and cls is not Struct


def _publish(value: Any, space: Any, name: str) -> None:
    """Have `pickle` refer to a class or a function by a public path."""
    value.__module__ = space.__name__
    setattr(space, name, value)
