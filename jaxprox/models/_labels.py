"""Class labels of any type, as the numbers 0, 1, ... and back."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprox.base import inputs
from jaxprox.base.struct import Struct, static
from jaxprox.linalg.linear_maps import dot
from jaxprox.models._data import check_length, flattened

_MANY = 20  # more classes than this, with about one row each, are a real-valued target


class Classes(Struct):
    """The sorted labels: as `numbers` where JAX can hold them exactly, and else as `names`."""

    numbers: Array | None
    names: tuple[Any, ...] = static(default=())

    @property
    def labels(self) -> Any:
        return np.array(self.names) if self.numbers is None else self.numbers

    def decode(self, codes: Array) -> Any:
        if self.numbers is None and inputs.is_traced(codes):
            raise TypeError(
                f"`predict` cannot give labels such as {self.names[0]!r} under jit or vmap: use "
                "`decision_function` there, or fit on small integers."
            )
        return self.labels[codes]


def as_labels(y: Any, classes: Any, weights: Array | None, rows: int) -> tuple[Array, Classes]:
    """The number of each row's class (NaN for a traced label that is in none), and the classes."""
    with jax.ensure_compile_time_eval():
        y = flattened(y if inputs.is_traced(y) else inputs.on_host(_as_array(y)))
        if y.ndim != 1:
            raise ValueError(f"`y` must be a vector with one label a row, got shape {y.shape}.")
        check_length(y, "y", rows)
        if not inputs.is_traced(y):
            _check_present(y)
        labels = _find(y) if classes is None else _given(classes)
        codes = _encode(y, labels)
        if not inputs.is_traced((codes, weights)):
            _check_several(codes, weights, labels)
        return jnp.asarray(codes), _as_classes(labels)


def class_weights(codes: Array, weights: Array, count: int) -> Array:
    """The total weight of each class."""
    members = (codes == jnp.arange(count)[:, None]).astype(weights.dtype)
    return dot(members, jnp.broadcast_to(weights, codes.shape))


def _as_array(y: Any) -> Any:
    if isinstance(y, jax.Array):
        return y
    inputs.refuse_mask(y, "y")
    labels = np.asarray(y)
    if labels.dtype.kind in "US" and not isinstance(y, np.ndarray):
        _check_present(np.asarray(y, object).ravel())  # among strings, NumPy spells NaN out
    return labels


def _check_present(y: Any) -> None:
    if y.dtype == object:
        # NaN is not equal to itself, and pandas's NA is neither equal nor unequal.
        missing = any(v is None or str(v == v) != "True" for v in y)
    elif y.dtype.kind in "Mm":
        missing = np.isnat(y).any()
    else:
        missing = jnp.issubdtype(y.dtype, jnp.inexact) and not (abs(y) < np.inf).all()
    if missing:
        raise ValueError("`y` has a missing, NaN or infinite label: drop those rows.")


def _find(y: Any) -> Any:
    if inputs.is_traced(y):
        return jnp.stack([jnp.min(y), jnp.max(y)])
    if isinstance(y, jax.Array):  # sharded: only scalars leave the devices
        found, last = [np.asarray(jnp.min(y))], jnp.max(y)
        while found[-1] < np.asarray(last):
            found.append(np.asarray(jnp.min(jnp.where(y > found[-1], y, last))))
            _check_discrete(len(found), len(y), y.dtype)
        return np.array(found)
    try:
        labels = np.unique(y)
    except TypeError:
        raise TypeError("`y` mixes labels that cannot be sorted: give them one type.") from None
    _check_discrete(len(labels), len(y), y.dtype)
    return labels


def _check_discrete(count: int, rows: int, dtype: Any) -> None:
    if jnp.issubdtype(dtype, jnp.floating) and count > max(_MANY, rows / 2):
        raise ValueError(
            f"`y` looks continuous, with {count} values in {rows} rows: use a regression model, "
            "or list the labels in `classes`."
        )


def _given(classes: Any) -> Any:
    if np.ndim(classes) == 0:
        return np.arange(inputs.as_count(classes, "classes", 2))
    labels = jnp.sort(classes) if inputs.is_traced(classes) else np.unique(classes)
    if np.shape(classes) != labels.shape or len(labels) < 2:
        raise ValueError(
            f"`classes` must be a count, or two or more distinct labels, got {classes!r}."
        )
    return labels


def _encode(y: Any, labels: Any) -> Any:
    known: Any
    codes: Any
    if isinstance(y, np.ndarray) and isinstance(labels, np.ndarray):
        known = np.isin(y, labels)
        codes = np.searchsorted(labels, y).astype(np.float32) if known.all() else None
    else:
        known = jnp.any(y[:, None] == labels[None], axis=1)
        below = jnp.sum(y[:, None] > labels[None], axis=1)  # `argmax` would need `jax.set_mesh`
        codes = jnp.where(known, below, jnp.nan).astype(jnp.float32)
    if not inputs.is_traced(known) and not known.all():
        raise ValueError(f"`y` has a label that is not among the `classes` {labels.tolist()}.")
    return codes


def _check_several(codes: Any, weights: Array | None, labels: Any) -> None:
    counted: Any = True if weights is None else inputs.on_host(weights) > 0
    low, high = (codes + len(labels) * (1 - counted)).min(), (codes * counted).max()
    if low == high:
        among = "" if weights is None else " among the rows of positive `sample_weight`"
        raise ValueError(
            f"`y` has a single class, {labels[int(low)]}{among}: a classifier needs at least two."
        )


def _as_classes(labels: Any) -> Classes:
    if inputs.is_traced(labels):
        return Classes(labels)
    if labels.dtype == object:
        labels = np.array(labels.tolist())
    if labels.dtype.kind in "biuf":
        numbers = labels.astype(jax.dtypes.canonicalize_dtype(labels.dtype))
        if (numbers == labels).all():
            return Classes(jnp.asarray(numbers))
    # `tolist` would turn nanoseconds into integers.
    return Classes(None, tuple(labels if labels.dtype.kind in "Mm" else labels.tolist()))
