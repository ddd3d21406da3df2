"""The pandas labels that an operator or a loss was given for the entries of `x`.

Entries are paired by position, so the same labels in two orders are an error. The labels are kept
beside the object and are no part of its pytree, so that new labels compile nothing.
"""

import functools
import inspect
import weakref
from collections.abc import Callable
from typing import Any, TypeVar, cast

from jaxprox.base import inputs
from jaxprox.base.struct import Struct

F = TypeVar("F", bound=Callable[..., Any])
T = TypeVar("T")
Labels = dict[str, Any]  # each axis, under words that say where it came from

_KNOWN: weakref.WeakKeyDictionary[Struct, Labels] = weakref.WeakKeyDictionary()


def of(value: Any, name: str) -> Labels:
    """The index of a series or a frame called `name`, or what an operator or a loss was given."""
    if isinstance(value, Struct):
        return _KNOWN.get(value, {})
    index = inputs.row_labels(value)
    return {} if index is None else {name: index}


def agreed(*several: Labels) -> Labels:
    """All of them as one, or an error if two differ only in their order."""
    merged: Labels = {}
    for labels in several:
        for name, axis in labels.items():
            while name in merged:
                name += " (another term)"
            merged[name] = axis
    inputs.same_order(merged)
    return merged


def check_problem(fun: Any, g: Any, args: Any, x: Any, name: str) -> None:
    """Raise if the point called `name`, the loss and `g` have their labels in different orders."""
    known = agreed(of(fun, "fun"), of(g, "prox"), of(x, f"`{name}`"))
    # Only `fun` knows which axis of an argument meets `x`, so either may.
    for i, arg in enumerate(args if isinstance(args, tuple) else (args,)):
        agreed(known, of(arg, f"`args[{i}]`"))
        if (columns := inputs.column_labels(arg)) is not None:
            agreed(known, {f"the columns of `args[{i}]`": columns})


def attach(value: T, labels: Labels) -> T:
    """`value`, for which `of` now gives these `labels`."""
    if not labels or not isinstance(value, Struct):
        return value
    copy = value.replace()  # it may be one of the caller's own operands
    _KNOWN[copy] = labels
    return cast(T, copy)


def paired(x: str, rows: str = "") -> Callable[[F], F]:
    """For a factory: which axes of its arguments run along `x`, and which along the rows of a map.

    Each is a list of names with spaces between. `A` is the index of that argument, or the labels
    of an operator, and `A.columns` its columns.
    """

    def decorate(factory: F) -> F:
        parameters = list(inspect.signature(factory).parameters)

        def axis(arguments: dict[str, Any], path: str) -> Labels:
            name, _, part = path.partition(".")
            value, words = arguments.get(name), f"`{name}` in {factory.__name__}"
            if not part:
                return of(value, words)
            columns = inputs.column_labels(value)
            return {} if columns is None else {f"the columns of {words}": columns}

        @functools.wraps(factory)
        def checked(*args: Any, **keywords: Any) -> Any:
            made = factory(*args, **keywords)
            arguments = dict(zip(parameters, args, strict=False)) | keywords
            agreed(*(axis(arguments, path) for path in rows.split()))
            return attach(made, agreed(*(axis(arguments, path) for path in x.split())))

        return cast(F, checked)

    return decorate
