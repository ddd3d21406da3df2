"""The labels of a pandas or polars frame."""

from typing import Any

from jaxprox.base import inputs
from jaxprox.base.struct import static
from jaxprox.linalg.linear_maps import Dense, Matrix

Names = tuple[str, ...]


class Frame(Dense):
    """Only until the arguments are checked, so that new names compile nothing."""

    names: Names = static()


def names_of(X: Any) -> Names | None:
    columns = getattr(X, "columns", None)
    return None if columns is None or callable(columns) else tuple(map(str, columns))


def check_columns(X: Any, **by_column: Any) -> None:
    """Raise if a series with an entry for each column has them in another order than `X`."""
    labels = {f"`{name}`": inputs.row_labels(value) for name, value in by_column.items()}
    inputs.same_order({"the columns of `X`": inputs.column_labels(X), **labels})


def check_rows(X: Any, **by_row: Any) -> None:
    inputs.same_rows({"X": X, **by_row})


def split_names(X: Matrix) -> tuple[Matrix, Names | None]:
    return (Dense(X.array), X.names) if isinstance(X, Frame) else (X, None)


def in_order(X: Any, wanted: Names | None) -> Any:
    """The `wanted` columns of a frame. Without names on either side, positions count."""
    names = names_of(X)
    if wanted is None or names is None or names == wanted:
        return X
    missing = [name for name in wanted if name not in names]
    if missing and (_are_positions(names) or _are_positions(wanted)):
        return X
    if missing:
        raise ValueError(
            f"`X` lacks the columns {inputs.describe(missing[:3])} that the model was fitted on. "
            "Rename its columns, or pass an array to match them by position."
        )
    if len(set(wanted)) < len(wanted) or any(names.count(name) > 1 for name in wanted):
        raise ValueError("Column names repeat, so those of `X` must be in the order of the fit.")
    labels = dict(zip(names, X.columns, strict=True))
    return X[[labels[name] for name in wanted]]


def _are_positions(names: Names) -> bool:
    """Whether these are what pandas or polars call the columns of a bare array."""
    return all(name in (f"{i}", f"column_{i}") for i, name in enumerate(names))
