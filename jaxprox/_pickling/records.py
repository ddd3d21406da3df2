"""An object as a stable name, a format and its fields by name, and back."""

import dataclasses
import pickle
from typing import Any, NamedTuple

import jax

from jaxprox._pickling import table
from jaxprox.base.function import ByIdentity
from jaxprox.base.tree import Tree
from jaxprox.core.problem import Problem

Fields = dict[str, Any]

BY_NAME: dict[str, Any] = {}  # classes and public functions
NAMES: dict[type, str] = {}  # the classes whose objects are saved as records

_PART = "jaxprox class"  # the key that marks a packed part of a solver's state


class StartingPoint(NamedTuple):
    """What is left of a solver's state from another release."""

    x: Tree


def reduce(thing: Any) -> tuple[Any, ...]:
    name, fields = NAMES[type(thing)], fields_of(thing)
    offers = lambda field: field in fields or hasattr(type(thing), field)
    if all(map(offers, ("x", "step_size", "status", "residual"))):
        return _restore, (name, table.FORMAT, _pack(fields), StartingPoint(thing.x))
    return _restore, (name, table.FORMAT, fields)


def _restore(name: str, version: int, fields: Fields, fallback: Any = None) -> Any:
    """Every pickle calls this as `jaxprox._restore`, so that name and these arguments must stay."""
    if version > table.FORMAT:
        raise pickle.UnpicklingError(
            f"This pickle has format {version}, and this jaxprox reads formats up to "
            f"{table.FORMAT}: upgrade jaxprox."
        )
    if fallback is None:
        return build(find(name, version), version, fields)
    try:
        return _restore(name, version, _unpack(fields, version))
    except pickle.UnpicklingError:
        return fallback


def find(name: str, version: int) -> Any:
    """The class or function that had this stable name in that format."""
    for step in range(version, table.FORMAT):
        name = table.RENAMED.get(step, {}).get(name, name)
    if name not in BY_NAME:
        raise pickle.UnpicklingError(
            f"This jaxprox has no {name}. If a later release wrote the pickle, upgrade jaxprox."
        )
    return BY_NAME[name]


def build(cls: Any, version: int, fields: Fields) -> Any:
    """An object from its fields in that format. Those that are missing take their defaults."""
    for step in range(version, table.FORMAT):
        fields = table.CHANGED.get(step, {}).get(NAMES[cls], dict)(fields)
    if cls is Problem:  # its constructor takes a user's arguments, not its fields
        problem = object.__new__(cls)
        vars(problem).update(fields)
        return problem
    try:
        return cls(**fields)
    except TypeError as error:
        raise pickle.UnpicklingError(
            f"The saved fields do not fit {NAMES[cls]}: {error}. If a later release wrote the "
            "pickle, upgrade jaxprox."
        ) from error


def fields_of(thing: Any) -> Fields:
    if isinstance(thing, ByIdentity):  # an `id()` means nothing in another process
        return {"target": thing.target}
    if isinstance(thing, tuple):
        return thing._asdict()  # type: ignore[attr-defined]
    if dataclasses.is_dataclass(thing):
        return {field.name: getattr(thing, field.name) for field in dataclasses.fields(thing)}
    return dict(thing if isinstance(thing, dict) else vars(thing))


def _pack(fields: Fields) -> Fields:
    """Plain data, so that a class that is gone fails where the state can fall back, not before."""
    ours = lambda node: type(node) in NAMES
    pack = lambda node: {_PART: NAMES[type(node)], **_pack(fields_of(node))} if ours(node) else node
    return jax.tree.map(pack, fields, is_leaf=ours)


def _unpack(fields: Fields, version: int) -> Fields:
    packed = lambda node: isinstance(node, dict) and _PART in node

    def unpack(node: Any) -> Any:
        if not packed(node):
            return node
        inner = dict(node)
        return _restore(inner.pop(_PART), version, _unpack(inner, version))

    return jax.tree.map(unpack, fields, is_leaf=packed)
