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
        jax.tree_util.register_dataclass(cls)

    def replace(self, **changes: Any) -> Self:
        """A copy with some fields changed."""
        return dataclasses.replace(self, **changes)  # type: ignore[type-var]


def dynamic_fields(struct: Any) -> dict[str, Any]:
    """The fields of a `Struct` that hold arrays, by name."""
    fields = dataclasses.fields(struct)
    return {f.name: getattr(struct, f.name) for f in fields if not f.metadata.get("static")}
