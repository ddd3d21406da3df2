"""Which term, as the user wrote it, each summand of `g` belongs to.

`g + h` reorders and merges terms to find a closed form. The result keeps `positions`: for each of
its `_summands`, that of the written term. With none, it is one term.
"""

from typing import Any

from jaxprox.core.operator import Operator, Term
from jaxprox.linalg.linear_maps import Chain, LinearMap


def positions_of(g: Operator) -> tuple[int, ...]:
    return getattr(g, "positions", ()) or (0,) * len(g._summands())


def count_terms(g: Operator) -> int:
    return max(positions_of(g), default=-1) + 1


def merged_positions(
    merged: Operator, operands: list[tuple[Operator, tuple[int, ...]]]
) -> tuple[int, ...]:
    """The positions of the summands of `merged`, from those of the two operators that it joins.

    Most summands are the same objects. One that was rebuilt takes the next position that went
    missing from its part of `x`.
    """
    before = [
        pair for g, positions in operands for pair in zip(g._summands(), positions, strict=True)
    ]
    after, found = merged._summands(), []
    for term in after:
        same = (i for i, (old, _) in enumerate(before) if old.g is term.g and _alike(old, term))
        found.append(None if (i := next(same, None)) is None else before.pop(i)[1])
    positions: list[Any] = []
    for term, position in zip(after, found, strict=True):
        if position is None:
            places = [i for i, (old, _) in enumerate(before) if _alike(old, term)]
            position = before.pop(places[0])[1] if len(places) > 1 else before[places[0]][1]
        positions.append(position)
    return tuple(positions)


def _alike(a: Term, b: Term) -> bool:
    return _path(a.A) == _path(b.A)


def _path(A: LinearMap) -> tuple[Any, ...]:
    return _path(A.inner) + _path(A.outer) if isinstance(A, Chain) else (getattr(A, "index", None),)
