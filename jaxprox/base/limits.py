"""Refuse an allocation that would exhaust memory, before it is made."""

import os

_VARIABLE = "JAXPROX_MAX_GIB"
_DEFAULT_GIB = 4.0


def fits(num_bytes: float) -> bool:
    return num_bytes <= _limit() * 2**30


def reserve(num_bytes: float, what: str, remedy: str) -> None:
    """Raise if `what` needs more than the limit."""
    if not fits(num_bytes):
        raise ValueError(
            f"{what} would take {num_bytes / 2**30:.3g} GiB, over the limit of {_limit():g} GiB. "
            f"{remedy}, or raise the limit with the environment variable {_VARIABLE}."
        )


def _limit() -> float:
    text = os.environ.get(_VARIABLE, _DEFAULT_GIB)
    try:
        return float(text)
    except ValueError:
        raise ValueError(f"{_VARIABLE} must be a number of GiB, got {text!r}.") from None
