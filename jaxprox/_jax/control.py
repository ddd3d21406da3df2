"""Loops and branches that also work inside `jax.shard_map`.

There the type of a value says along which mesh axes it varies. `lax` wants a carry to keep its
type, and all branches to give one, so these widen a value such as a first 0 to what it will meet.
"""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax import lax

from jaxprox._jax.tracers import is_traced

Axes = list[frozenset[Any]]  # for each leaf


class _Widened(BaseException):
    """The body of a loop made its carry vary along more axes."""


def while_loop(going: Callable[[Any], Any], body: Callable[[Any], Any], carry: Any) -> Any:
    if not is_manual():
        return lax.while_loop(going, body, carry)
    return _settled(lambda fit, start: lax.while_loop(going, lambda c: fit(body(c)), start), carry)


def scan(body: Callable[..., Any], carry: Any, xs: Any = None, **options: Any) -> Any:
    if not is_manual():
        return lax.scan(body, carry, xs, **options)

    def loop(fit: Callable[[Any], Any], start: Any) -> Any:
        def fitted(carry: Any, x: Any) -> Any:
            carry, y = body(carry, x)
            return fit(carry), y

        return lax.scan(fitted, start, xs, **options)

    return _settled(loop, carry)


def fori_loop(first: Any, end: Any, body: Callable[[Any, Any], Any], carry: Any) -> Any:
    if not is_manual():
        return lax.fori_loop(first, end, body, carry)
    loop = lambda fit, start: lax.fori_loop(first, end, lambda i, c: fit(body(i, c)), start)
    return _settled(loop, carry)


def cond(holds: Any, then: Callable[..., Any], otherwise: Callable[..., Any], *args: Any) -> Any:
    then, otherwise = _matched([then, otherwise], args)
    return lax.cond(holds, then, otherwise, *args)


def switch(index: Any, branches: Sequence[Callable[..., Any]], *args: Any) -> Any:
    return lax.switch(index, _matched(branches, args), *args)


def alike(value: Any, *others: Any) -> Any:
    """`value`, with every leaf varying along each axis along which one of it or of `others` does.

    A derivative in a value that does not vary would be summed over the devices.
    """
    return widened(value, (value, others))


def widened(value: Any, other: Any) -> Any:
    """`value`, with every leaf varying along the axes of all the leaves of `other` too."""
    if not is_manual():
        return value
    axes = frozenset().union(*_axes(other))
    return _widen(value, [axes] * len(jax.tree.leaves(value)))


def varying_as(other: Any) -> Callable[[Any], Any]:
    """A function that makes each leaf of a value vary along the axes of that leaf of `other` too.

    It keeps none of the tracers of `other`, as it may outlive their trace.
    """
    axes = _axes(other)
    return lambda value: _widen(value, axes) if is_manual() else value


def eagerly(*values: Any) -> contextlib.AbstractContextManager[Any]:
    """Compute on concrete values at once, in `jit` too, so that checks of them can raise.

    Inside `shard_map` that fails if some of `values` are traced.
    """
    apart = is_manual() and is_traced(values)
    return contextlib.nullcontext() if apart else jax.ensure_compile_time_eval()


def _settled(loop: Callable[[Callable[[Any], Any], Any], Any], carry: Any) -> Any:
    axes = _axes(carry)

    def fit(following: Any) -> Any:
        wider = _union(axes, _axes(following))
        if wider != axes:
            raise _Widened(axes, wider)
        return _widen(following, axes)

    while True:
        try:
            return loop(fit, _widen(carry, axes))
        except _Widened as found:
            if found.args[0] is not axes:  # an enclosing loop's
                raise
            axes = found.args[1]


def _matched(branches: Sequence[Callable[..., Any]], args: Any) -> Sequence[Callable[..., Any]]:
    if not is_manual():
        return branches
    axes = _union(*(_axes(jax.eval_shape(lambda f=f: f(*args))) for f in branches))
    return [lambda *args, f=f: _widen(f(*args), axes) for f in branches]


def is_manual() -> bool:
    return bool(jax.sharding.get_abstract_mesh().manual_axes)


def varying(kind: Any) -> frozenset[Any]:
    """The axes along which a value of this type varies."""
    return getattr(getattr(kind, "manual_axis_type", None), "varying", frozenset())


def as_type(value: Any, kind: Any) -> Any:
    """The array `value` in the dtype of `kind`, and varying along its axes too."""
    return _widen(value.astype(kind.dtype), [varying(kind)])


def by_axes(kinds: dict[int, Any]) -> list[list[int]]:
    """The keys, in groups whose types vary alike. Only those can share a vector and part again."""
    groups: dict[frozenset[Any], list[int]] = {}
    for key, kind in kinds.items():
        groups.setdefault(varying(kind), []).append(key)
    return list(groups.values())


def _axes(value: Any) -> Axes:
    return [varying(jax.typeof(v)) for v in jax.tree.leaves(value)]


def _union(*several: Axes) -> Axes:
    return [frozenset().union(*own) for own in zip(*several, strict=True)]


def _widen(value: Any, axes: Axes) -> Any:
    leaves, structure = jax.tree.flatten(value)
    lacking = [tuple(wanted - own) for wanted, own in zip(axes, _axes(value), strict=True)]
    cast = lambda leaf, more: lax.pcast(leaf, more, to="varying") if more else leaf
    return jax.tree.unflatten(structure, map(cast, leaves, lacking))
