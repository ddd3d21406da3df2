"""Frozen dataclasses that are pytrees."""

import dataclasses
from typing import Any, Self, dataclass_transform

import jax


def static(**options: Any) -> Any:
    """A field that belongs to the tree's structure: hashable, and a new value recompiles."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, eq_default=False, field_specifiers=(static,))
class Struct:
    """Subclasses become frozen dataclasses, registered as pytrees.

    JAX rebuilds them around tracers and placeholders, so input checks belong in the factory
    function and never in the constructor.
    """

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True, eq=False)(cls)
        _register(cls)

    def replace(self, **changes: Any) -> Self:
        """A copy with some fields changed."""
        return dataclasses.replace(self, **changes)  # type: ignore[type-var]


def dynamic_fields(struct: Any) -> dict[str, Any]:
    """The fields of a `Struct` that hold arrays, by name."""
    fields = dataclasses.fields(struct)
    return {f.name: getattr(struct, f.name) for f in fields if not f.metadata.get("static")}


def _register(cls: Any) -> None:
    # Under `register_dataclass`, JAX 0.10 finds two classes with like fields equal, and `jit` may
    # then run one's program for the other.
    fields = dataclasses.fields(cls)
    fixed = [f.name for f in fields if f.metadata.get("static")]
    free = [f.name for f in fields if not f.metadata.get("static")]
    keys = [jax.tree_util.GetAttrKey(name) for name in free]

    def flatten(struct: Any) -> tuple[list[Any], tuple[Any, ...]]:
        values = vars(struct)
        return [values[name] for name in free], tuple(values[name] for name in fixed)

    def flatten_with_keys(struct: Any) -> tuple[list[Any], tuple[Any, ...]]:
        children, settings = flatten(struct)
        return list(zip(keys, children, strict=True)), settings

    def unflatten(settings: Any, children: Any) -> Any:
        struct = object.__new__(cls)
        vars(struct).update(zip((*fixed, *free), (*settings, *children), strict=True))
        return struct

    jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)
