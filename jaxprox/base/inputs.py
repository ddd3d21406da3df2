"""Turn what users pass into arrays, or say what is wrong with it.

A bad concrete value raises. A bad traced value cannot, so it becomes NaN, which a solve reports
as `NON_FINITE`.
"""

import contextlib
import itertools
import numbers
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprox._jax.tracers import is_traced
from jaxprox.base import tree
from jaxprox.base.tree import Tree


def describe(value: Any) -> str:
    """A few words on `value`, for an error message."""
    if callable(value) and hasattr(value, "__name__"):
        return f"the function {value.__name__}"
    if getattr(value, "shape", ()) != () or (hasattr(value, "shape") and is_traced(value)):
        return f"an array of shape {tuple(value.shape)}"
    text = str(value) if hasattr(value, "shape") else repr(value)
    return text if len(text) <= 60 else f"a {type(value).__name__}"


def refuse_mask(value: Any, name: str) -> None:
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        raise ValueError(
            f"`{name}` has a mask, which JAX would ignore: fill in the masked entries with "
            "`.filled(...)`, or drop them."
        )


def as_numbers(value: Any, name: str) -> np.ndarray:
    """An array of numbers or booleans. A frame that mixes their types gives floats."""
    refuse_mask(value, name)
    host = _numbers(value)
    for label, column in _doubtful_columns(value):
        # polars turns a date into a number in a frame, and pandas its NA into NaN in a series.
        if _numbers(column) is None or (host is None and _numbers(list(column)) is None):
            raise TypeError(
                f"`{name}` must hold numbers, but its column {label!r} has text, dates or missing "
                f"entries (its type is {column.dtype}): convert, fill in or drop that column."
            )
    if host is None:
        raise TypeError(f"`{name}` must hold numbers, got {describe(value)}.")
    return host


def frame_of_numbers(value: Any) -> np.ndarray | None:
    """A frame as an array if each column holds numbers or booleans, and else `None`."""
    if column_labels(value) is None:
        return None
    try:
        _refuse_categories(value, "value")
        return as_numbers(value, "value")
    except TypeError:
        return None


def _numbers(value: Any) -> np.ndarray | None:
    try:
        host = np.asarray(value)
        if host.dtype == object and value is not None:
            # `astype` would read a string of digits as a number.
            if any(issubclass(kind, str | bytes) for kind in set(map(type, host.flat))):
                return None
            host = host.astype(float)
    except (TypeError, ValueError):
        return None
    return None if host.dtype.kind in "OUSMm" else host


def _doubtful_columns(value: Any) -> Iterator[tuple[Any, Any]]:
    """The named columns of a pandas or polars frame or series whose type is no plain number."""
    is_frame = column_labels(value) is not None
    if not is_frame and not (hasattr(type(value), "to_frame") and getattr(value, "name", None)):
        return
    frame = value if is_frame else value.to_frame()
    for j, (label, dtype) in enumerate(zip(frame.columns, frame.dtypes, strict=True)):
        plain = isinstance(dtype, np.dtype) and dtype.kind in "biufc"
        if not plain and not getattr(dtype, "is_numeric", bool)():
            yield label, getattr(frame, "iloc", frame)[:, j]


def is_categorical(value: Any) -> bool:
    return hasattr(getattr(value, "dtype", None), "categories")


def _refuse_categories(value: Any, name: str) -> None:
    found = [f"its column {k!r}" for k, v in _doubtful_columns(value) if is_categorical(v)]
    if found or is_categorical(value):
        raise TypeError(
            f"`{name}` must hold numbers, but {found[0] if found else 'it'} is categorical: encode "
            "it, as by pandas.get_dummies, or use `.astype(float)` if its values are quantities."
        )


def row_labels(value: Any) -> Any:
    """The index of a pandas frame or series, and else `None`."""
    index = getattr(value, "index", None)
    return index if hasattr(index, "equals") else None


def column_labels(value: Any) -> Any:
    """The column names of a pandas or polars frame, and else `None`."""
    is_frame = hasattr(type(value), "columns") and hasattr(type(value), "dtypes")
    return value.columns if is_frame else None


def same_rows(values: dict[str, Any]) -> None:
    """`same_order` for the rows of these arguments."""
    same_order({f"`{name}`": row_labels(value) for name, value in values.items()})


def same_order(labels: dict[str, Any]) -> None:
    """Raise if two axes that are paired by position have the same labels in different orders.

    To align them would be a guess, as an index that was reset looks like one that was sorted.
    """
    given = [(name, axis) for name, axis in labels.items() if axis is not None]
    for (first, a), (second, b) in itertools.combinations(given, 2):
        if len(a) != len(b) or (hasattr(a, "equals") and a.equals(b)):
            continue
        if list(a) != list(b) and set(a) == set(b):
            raise ValueError(
                f"The labels of {second} are those of {first} in another order. Align them with "
                "`.loc` or `.reindex`, or pass `.to_numpy()` to pair them by position."
            )


def snapshot(value: Tree) -> Tree:
    """`value` with its NumPy arrays copied, as JAX reads them only after a call has returned."""
    return jax.tree.map(lambda v: v.copy() if isinstance(v, np.ndarray) else v, value)


def as_array(value: Any, name: str) -> Array:
    """`value` as a real or complex array; integers and booleans become the default float."""
    if not is_traced(value) and not isinstance(value, jax.Array):
        _refuse_categories(value, name)
        value = as_numbers(value, name)
    elif jax.dtypes.issubdtype(getattr(value, "dtype", float), jax.dtypes.prng_key):
        raise TypeError(f"`{name}` must hold numbers, got a random key.")
    elif _is_ready(value):
        return value
    # Staying concrete inside `jit` lets later checks raise rather than give NaN.
    with jax.ensure_compile_time_eval(), _guard_for(value):
        array = value if isinstance(value, np.ndarray) else jnp.asarray(value)
        inexact = jnp.issubdtype(array.dtype, jnp.inexact)
        dtype = jax.dtypes.canonicalize_dtype(array.dtype if inexact else float)
        if isinstance(array, np.ndarray):
            # The copy is made in the background, and the caller may refill its buffer at once.
            return jax.block_until_ready(jnp.asarray(array.astype(dtype, copy=False)))
        return jnp.asarray(array, dtype)


def _is_ready(value: Any) -> bool:
    """Whether this is a concrete array that a conversion would not change."""
    if is_traced(value) or value.weak_type or value.dtype.kind not in "fc":
        return False
    return value.dtype == jax.dtypes.canonicalize_dtype(value.dtype)


def _guard_for(value: Any) -> contextlib.AbstractContextManager[Any]:
    """A transfer guard is for data. A plain number, such as a weight, is part of the program."""
    is_number = isinstance(value, np.ndarray) and value.ndim == 0
    return jax.transfer_guard("allow") if is_number else contextlib.nullcontext()


def as_tree(value: Any, name: str) -> Tree:
    """`value` as a pytree of real or complex arrays. A list of plain numbers is one array."""
    if value is None:
        raise TypeError(f"`{name}` must hold numbers, got None.")

    def convert(path: Any, leaf: Any) -> Array:
        return as_array(leaf, name + jax.tree_util.keystr(path))

    return jax.tree.map_with_path(convert, value, is_leaf=is_number_list)


def as_parameter(value: Any, name: str, *, scalar: bool = False) -> Tree:
    """A real parameter without NaN: a pytree of arrays, or with `scalar` one number."""
    value = as_tree(value, name)
    if tree.is_complex(value):
        raise TypeError(f"`{name}` must be real, got complex numbers.")
    if scalar and not is_scalar(value):
        raise ValueError(f"`{name}` must be a scalar, got {describe(value)}.")
    return require(value, name, "a number", lambda v: v == v)


def non_negative(value: Any, name: str, *, scalar: bool = False) -> Tree:
    """A parameter in `[0, inf]`."""
    return require(as_parameter(value, name, scalar=scalar), name, "non-negative", lambda v: v >= 0)


def positive(value: Any, name: str, *, scalar: bool = False) -> Tree:
    """A parameter in `(0, inf)`."""
    value = as_parameter(value, name, scalar=scalar)
    return require(value, name, "positive and finite", lambda v: (v > 0) & (v < np.inf))


def in_interval(value: Any, name: str, interval: str) -> Array:
    """A scalar in an `interval` that is written as in mathematics, such as `"[0, 1)"`."""
    low, high = (end.strip() for end in interval[1:-1].split(","))
    value = as_parameter(value, name, scalar=True)
    if interval[0] == "[":
        words = "non-negative" if low == "0" else f"at least {low}"
        value = require(value, name, words, lambda v: v >= float(low))
    else:
        words = "positive" if low == "0" else f"above {low}"
        value = require(value, name, words, lambda v: v > float(low))
    if interval[-1] == "]":
        return require(value, name, f"at most {high}", lambda v: v <= float(high))
    words = "finite" if high == "inf" else f"below {high}"
    return require(value, name, words, lambda v: v < float(high))


def one_of(value: Any, name: str, *choices: str) -> str:
    if not isinstance(value, str) or value not in choices:
        *first, last = (f'"{choice}"' for choice in choices)
        raise ValueError(f"`{name}` must be {', '.join(first)} or {last}, got {describe(value)}.")
    return value


def as_limit(value: Any, name: str) -> Any:
    """A limit on a loop's steps, which may be traced."""
    most = np.iinfo(np.int32).max - 1
    if is_traced(value):
        return jnp.clip(value, 0, most).astype(jnp.int32)
    return np.int32(min(as_count(value, name), most))


def finite(value: Tree, name: str) -> Tree:
    return require(value, name, "finite", lambda v: abs(v) < np.inf)


def as_count(value: Any, name: str, least: int = 0) -> int:
    """A whole number that fixes a shape or the length of a loop, and so cannot be traced."""
    if is_traced(value):
        raise TypeError(f"`{name}` must be a Python integer, not traced: make it static in `jit`.")
    number = value.item() if getattr(value, "shape", None) == () else value
    if not isinstance(number, int | float) or not float(number).is_integer() or number < least:
        raise ValueError(f"`{name}` must be an integer of at least {least}, got {describe(value)}.")
    return int(number)


def require(value: Tree, name: str, condition: str, holds: Callable[[Any], Any]) -> Tree:
    """`value`, where `holds` is true of every entry. It gets NumPy or JAX arrays."""

    def check(leaf: Array) -> Array:
        if is_traced(leaf):
            # Under a bare `grad` the value is known, and checking it here compiles nothing.
            if not is_traced(known := jax.lax.stop_gradient(leaf)) and holds(on_host(known)).all():
                return leaf
            # Adding keeps the derivative of a bad entry from being masked to a clean 0.
            return leaf + jnp.where(holds(leaf), jnp.zeros_like(leaf), jnp.nan).astype(leaf.dtype)
        with jax.ensure_compile_time_eval():
            entries = on_host(leaf)
            good = holds(entries)
            if not good.all():
                bad = entries.ravel()[good.ravel().argmin()]
                raise ValueError(f"`{name}` must be {condition}, got {bad}.")
        return leaf

    return jax.tree.map(check, value)


def on_host(array: Array) -> Any:
    """A concrete array in NumPy, where checks compile nothing. A sharded one stays as it is."""
    sharded = isinstance(array, jax.Array) and len(array.sharding.device_set) > 1
    return array if sharded else np.asarray(array)


def is_scalar(value: Tree) -> bool:
    return getattr(value, "shape", None) == ()


def broadcast(value: Tree, x: Tree, name: str) -> Tree:
    """`value` with the structure and precision of `x`; each leaf broadcasts to its leaf of `x`."""

    def fit(entry: Array, leaf: Array) -> Array:
        pairs = zip(entry.shape[::-1], leaf.shape[::-1], strict=False)
        if entry.ndim > leaf.ndim or any(m not in (1, n) for m, n in pairs):
            raise ValueError(
                f"`{name}` has shape {entry.shape}, which does not broadcast to the shape "
                f"{leaf.shape} of x."
            )
        if jnp.iscomplexobj(entry) and not jnp.iscomplexobj(leaf):
            raise TypeError(f"`{name}` is complex but x is real: pass a complex x.")
        return tree.cast_leaf(entry, leaf)

    entries, structure = jax.tree.flatten(value)
    parts = zip(entries, subtrees(structure, x, name), strict=True)
    leaves = [fit(entry, leaf) for entry, part in parts for leaf in jax.tree.leaves(part)]
    return jax.tree.unflatten(jax.tree.structure(x), leaves)


def subtrees(prefix: Any, x: Tree, name: str) -> list[Tree]:
    """The parts of `x` that stand at the leaves of the tree structure `prefix`."""
    try:
        return prefix.flatten_up_to(x)
    except (ValueError, TypeError):
        raise ValueError(
            f"`{name}` has the structure {prefix}, which does not match the structure "
            f"{jax.tree.structure(x)} of x."
        ) from None


def is_number_list(value: Any) -> bool:
    return (
        type(value) is list
        and len(value) > 0
        and all(isinstance(v, numbers.Number | np.bool_) or is_number_list(v) for v in value)
    )
