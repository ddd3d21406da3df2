"""Read a function's jaxpr, to see whether it is `Σᵢ ℓᵢ((Ax)ᵢ)`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

_CURVED = 99  # the degree of anything that is no polynomial
_AFFINE = {"add", "sub", "neg", "convert_element_type", "copy"}
POINTWISE = {
    *_AFFINE,
    *("add_any", "mul", "div", "square", "integer_pow", "pow", "sqrt", "rsqrt", "abs", "sign"),
    *("exp", "expm1", "log", "log1p", "logistic", "tanh", "cosh", "sinh", "sin", "cos"),
    *("max", "min", "select_n", "eq", "ne", "lt", "le", "gt", "ge", "and", "or", "not"),
}
CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr"}  # and the parameter that is called


class Tail(NamedTuple):
    """What a function does after its product, as `tail(image, constants)`."""

    jaxpr: Any

    def __call__(self, image: Array, constants: list[Array]) -> Array:
        return jax.core.eval_jaxpr(self.jaxpr, [], image, *constants)[0]


class RowSum(NamedTuple):
    """`fn(x) = tail(A @ x, constants)`"""

    A: Array
    tail: Tail
    constants: list[Array]
    image: Array  # zeros like `A @ x`
    degree: int  # of the tail: 2, or 3 for anything more


def as_row_sum(fn: Callable[[Array], Array], x: Array, least_entries: int) -> RowSum | None:
    """`fn` in that form, if `x` only enters through one product with so large a matrix.

    It only serves speed, so a jaxpr that cannot be read counts as any other function.
    """
    closed = jax.make_jaxpr(lambda v: fn(v))(x)
    try:
        if _has_large_jit(closed.jaxpr, least_entries):
            closed = jax.make_jaxpr(lambda v: _inlined(closed, v))(x)
        found = _split(closed, least_entries)
        if found is not None:
            jax.eval_shape(lambda: found.tail(found.image, found.constants))
    except Exception:
        return None
    return found


def _has_large_jit(jaxpr: Any, least_entries: int) -> bool:
    """Whether some `jit` in it may hold the product. Tracing any other again would be wasted."""
    inner = [eqn.params["jaxpr"].jaxpr for eqn in jaxpr.eqns if eqn.primitive.name == "jit"]
    is_large = lambda j: any(v.aval.size >= least_entries for v in [*j.constvars, *j.invars])
    return any(is_large(j) or _has_large_jit(j, least_entries) for j in inner)


def _inlined(closed: Any, *arguments: Any) -> list[Any]:
    """Evaluate a jaxpr, with each `jit` in it replaced by its own equations."""
    jaxpr = closed.jaxpr
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *arguments], strict=True))
    read = lambda v: v.val if hasattr(v, "val") else values[v]
    for eqn in jaxpr.eqns:
        if eqn.primitive.name == "jit":
            outputs = _inlined(eqn.params["jaxpr"], *map(read, eqn.invars))
        else:
            variables = list(dict.fromkeys(v for v in eqn.invars if not hasattr(v, "val")))
            alone = jaxpr.replace(
                constvars=[],
                invars=variables,
                outvars=eqn.outvars,
                eqns=[eqn],
                debug_info=jaxpr.debug_info.with_unknown_names(),
            )
            outputs = jax.core.eval_jaxpr(alone, [], *map(read, variables))
        values.update(zip(eqn.outvars, outputs, strict=True))
    return [read(v) for v in jaxpr.outvars]


def _split(closed: Any, least_entries: int) -> RowSum | None:
    jaxpr, (unknown,) = closed.jaxpr, closed.jaxpr.invars
    moving, head, tail = {id(unknown)}, list[Any](), list[Any]()
    for eqn in needed(jaxpr.eqns, jaxpr.outvars):
        depends = any(id(v) in moving for v in eqn.invars)
        (tail if depends else head).append(eqn)
        moving.update(id(v) for v in eqn.outvars if depends)
    if jaxpr.effects or not tail or (found := _product(tail[0], unknown)) is None:
        return None
    (matrix, axis), (image,), tail = found, tail[0].outvars, tail[1:]
    (degree,) = _degrees(tail, {id(image): 1, id(unknown): None}, jaxpr.outvars, image.aval.shape)
    if degree is None or degree < 2 or matrix.aval.size < least_entries:
        return None

    variables = {id(v): v for eqn in tail for v in eqn.invars if not hasattr(v, "val")}
    fixed = [v for key, v in variables.items() if key not in moving]
    parts = {"constvars": [], "debug_info": jaxpr.debug_info.with_unknown_names()}
    before = jaxpr.replace(invars=jaxpr.constvars, outvars=[matrix, *fixed], eqns=head, **parts)
    after = jaxpr.replace(invars=[image, *fixed], eqns=tail, **parts)
    A, *constants = map(jnp.asarray, jax.core.eval_jaxpr(before, [], *closed.consts))
    rows = jnp.zeros(image.aval.shape, image.aval.dtype)
    return RowSum(A if axis else A.T, Tail(after), constants, rows, min(degree, 3))


def needed(eqns: list[Any], outputs: list[Any]) -> list[Any]:
    """Those of `eqns` that the `outputs` depend on."""
    live, kept = set(map(id, outputs)), []
    for eqn in reversed(eqns):
        if any(id(v) in live for v in eqn.outvars):
            live.update(map(id, eqn.invars))
            kept.append(eqn)
    return kept[::-1]


def _product(eqn: Any, unknown: Any) -> tuple[Any, int] | None:
    """The matrix and its summed axis, if `eqn` is a real matrix times `unknown`."""
    if eqn.primitive.name != "dot_general" or any(eqn.params["dimension_numbers"][1]):
        return None
    side = int(eqn.invars[0] is unknown)
    matrix, axes = eqn.invars[side], eqn.params["dimension_numbers"][0][side]
    plain = matrix.aval.ndim == 2 and len(axes) == 1 and matrix.aval.dtype == unknown.aval.dtype
    return (matrix, axes[0]) if plain else None


def _degrees(eqns: list[Any], known: dict[int, Any], outputs: list[Any], rows: Any) -> list[Any]:
    """The degree in `Ax` of each output; `None` unless it is a sum of functions of one row each."""
    for eqn in eqns:
        degrees = [known.get(id(v), 0) for v in eqn.invars]
        if all(d == 0 for d in degrees):
            continue
        if None in degrees:
            found: list[Any] = [None] * len(eqn.outvars)
        elif eqn.primitive.name in CALLS:
            inner = eqn.params[CALLS[eqn.primitive.name]]
            inner = getattr(inner, "jaxpr", inner)
            arguments = dict(zip(map(id, inner.invars), degrees, strict=True))
            found = _degrees(inner.eqns, arguments, inner.outvars, rows)
        else:
            found = [_degree(eqn, degrees, rows)] * len(eqn.outvars)
        known.update(zip(map(id, eqn.outvars), found, strict=True))
    return [known.get(id(v), 0) for v in outputs]


def _degree(eqn: Any, degrees: list[int], rows: Any) -> int | None:
    name = eqn.primitive.name
    shapes = [v.aval.shape for v, d in zip(eqn.invars, degrees, strict=True) if d]
    if eqn.outvars[0].aval.shape not in ((), rows) or len(set(shapes)) > 1:
        return None
    by_row = shapes[0] == rows == eqn.outvars[0].aval.shape
    summed = shapes[0] == rows and not by_row
    scalar = shapes[0] == () == eqn.outvars[0].aval.shape
    scaling = (name == "mul" and len(shapes) == 1) or (name == "div" and degrees[1] == 0)
    if (name in _AFFINE or scaling) and (by_row or scalar) or (name == "reduce_sum" and summed):
        return max(degrees)
    if (name == "mul" and by_row) or (
        name == "dot_general" and summed and not eqn.invars[0].aval.shape[1:]
    ):
        return min(sum(degrees), _CURVED)
    if by_row and name in ("square", "integer_pow") and eqn.params.get("y", 2) > 0:
        return min(degrees[0] * eqn.params.get("y", 2), _CURVED)
    return _CURVED if by_row and name in POINTWISE else None
