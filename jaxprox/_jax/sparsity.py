"""Read a function's jaxpr, to see which entries of its output depend on which of its input."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import scipy  # it loads `scipy.sparse` on first use
from jax import Array

from jaxprox._jax.jaxpr import CALLS, POINTWISE, needed

# These only move entries about, so they can be applied to the entries' positions.
_MOVES = {
    *("broadcast_in_dim", "concatenate", "pad", "reshape", "rev", "slice", "split", "squeeze"),
    *("stack", "tile", "transpose", "unstack"),
}


class _Unreadable(Exception):
    pass


def jacobian_pattern(fn: Callable[[Array], Array], x: Any, most_entries: int) -> Any:
    """Where the Jacobian of `fn`, from vector to vector, may be non-zero, as a SciPy CSR array.

    It is `None` if there are more than `most_entries`, or if `fn` does anything but act on single
    entries, move them about and sum them. The caller then takes the Jacobian to be dense.
    """
    closed = jax.make_jaxpr(lambda v: fn(v))(x)
    try:
        identity = scipy.sparse.eye_array(x.size, dtype=bool, format="csr")
        (pattern,) = _through(closed.jaxpr, [identity], most_entries)
        empty = scipy.sparse.csr_array((closed.out_avals[0].size, x.size), dtype=bool)
    except (_Unreadable, AttributeError, KeyError, TypeError):  # the rest, if JAX has changed
        return None
    return empty if pattern is None else pattern


def _through(jaxpr: Any, inputs: list[Any], most: int) -> list[Any]:
    """Each array has a pattern with a row for each of its entries, or `None` if it is constant."""
    known = dict(zip(map(id, jaxpr.invars), inputs, strict=True))
    for eqn in needed(jaxpr.eqns, jaxpr.outvars):
        patterns = [known.get(id(v)) for v in eqn.invars]
        if any(pattern is not None for pattern in patterns):
            known.update(zip(map(id, eqn.outvars), _outputs(eqn, patterns, most), strict=True))
    return [known.get(id(v)) for v in jaxpr.outvars]


def _outputs(eqn: Any, patterns: list[Any], most: int) -> list[Any]:
    name, shapes = eqn.primitive.name, [v.aval.shape for v in eqn.invars]
    if name in CALLS:
        inner = eqn.params[CALLS[name]]
        return _through(getattr(inner, "jaxpr", inner), patterns, most)
    moving = [(p, shape) for p, shape in zip(patterns, shapes, strict=True) if p is not None]
    shape = eqn.outvars[0].aval.shape
    if name in POINTWISE:
        spread = [_rows(p, np.broadcast_to(_positions(own), shape), most) for p, own in moving]
        return [sum(spread[1:], spread[0])]
    if name == "reduce_sum":
        totals = np.broadcast_to(np.expand_dims(_positions(shape), eqn.params["axes"]), shapes[0])
        entries = patterns[0].tocoo()
        places = totals.ravel()[entries.row], entries.col
        size = eqn.outvars[0].aval.size, entries.shape[1]
        return [scipy.sparse.csr_array((entries.data, places), size)]
    if name not in _MOVES:
        raise _Unreadable

    # All the patterns in one stack, after an empty row that stands for every constant.
    empty = scipy.sparse.csr_array((1, moving[0][0].shape[1]), dtype=bool)
    stack, positions = [empty], []
    for pattern, own in zip(patterns, shapes, strict=True):
        first = sum(part.shape[0] for part in stack)
        positions.append((first + _positions(own)) * (pattern is not None))
        stack += [] if pattern is None else [pattern]
    with jax.ensure_compile_time_eval():
        moved = jax.tree.leaves(eqn.primitive.bind(*positions, **eqn.params))
    return [_rows(scipy.sparse.vstack(stack, "csr"), np.asarray(v), most) for v in moved]


def _positions(shape: tuple[int, ...]) -> np.ndarray:
    return np.arange(np.prod(shape, dtype=int), dtype=np.int32).reshape(shape)


def _rows(pattern: Any, chosen: np.ndarray, most: int) -> Any:
    if np.diff(pattern.indptr)[chosen].sum() > most:
        raise _Unreadable
    return pattern[chosen.ravel()]
