"""A primitive for any one of a function's `Partials`. Its rules only choose another of them.

`custom_jvp` and `custom_vjp` each define one mode, so neither could do this.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.extend.core as jaxprs
import jax.numpy as jnp
from jax import Array
from jax.interpreters import ad, batching, mlir

from jaxprox._jax import control
from jaxprox._jax.closure import lift
from jaxprox._jax.modes import plain_modes
from jaxprox._jax.partials import VALUE, Partial, Partials, as_vector, mapped

_primitive = jaxprs.Primitive("jaxprox_partial")


class _Call(NamedTuple):
    """The operands are what the jaxpr closes over, the function's inputs, then the vectors."""

    partials: Partials
    partial: Partial
    hidden: int  # how many it closes over. They have no derivative
    axes: tuple[tuple[int | None, ...], ...]  # of the operands in each `vmap`, innermost first

    def split(self, operands: Any) -> tuple[list[Any], list[Any]]:
        """The inputs and the vectors."""
        end = self.hidden + len(self.partials.types)
        return list(operands[self.hidden : end]), list(operands[end:])


def bind(
    partials: Partials, partial: Partial, inputs: list[Any], vectors: list[Any], known: Any = None
) -> Array:
    """That derivative at `inputs`. A `known` value of it saves computing it again."""
    run: Callable[..., Array]
    if known is None:
        closed = partials.formed(partial).closed
        hidden, run = list(closed.consts), functools.partial(_evaluate, closed.jaxpr)
    else:
        hidden, run = [known], lambda value, *_: value
    call = _Call(partials=partials, partial=partial, hidden=len(hidden), axes=())
    return _bind(call, run, [*hidden, *inputs, *vectors])


def _bind(call: _Call, run: Callable[..., Array], operands: list[Any]) -> Array:
    closed = jax.make_jaxpr(lambda *args: run(*args))(*map(jax.typeof, operands))
    return _primitive.bind(*operands, call=call, jaxpr=closed)


def _evaluate(jaxpr: Any, *operands: Any) -> Array:
    split = len(jaxpr.constvars)
    return jax.core.eval_jaxpr(jaxpr, operands[:split], *operands[split:])[0]


def _run(*operands: Any, call: _Call, jaxpr: Any) -> Array:
    return jaxprs.jaxpr_as_fun(jaxpr)(*operands)[0]


@plain_modes
def _jvp(primals: Any, tangents: Any, *, call: _Call, jaxpr: Any) -> tuple[Array, Any]:
    moving = {i: t for i, t in enumerate(tangents) if i >= call.hidden and type(t) is not ad.Zero}
    if not moving:
        value = _primitive.bind(*primals, call=call, jaxpr=jaxpr)
        return value, ad.Zero(jax.typeof(value).to_tangent_aval())
    is_scalar = call.partial == VALUE and call.partials.has_gradient(
        i - call.hidden for i in moving
    )
    rule: Any = functools.partial(_scalar_jvp if is_scalar else _tangent, call)
    for axes in call.axes:
        rule = jax.vmap(rule, (list(axes), {i: axes[i] for i in moving}))
    if is_scalar:
        return rule(list(primals), moving)
    return _primitive.bind(*primals, call=call, jaxpr=jaxpr), rule(list(primals), moving)


def _tangent(call: _Call, primals: list[Any], moving: dict[int, Any]) -> Array:
    """It is linear in each vector, and a move of the inputs is one more direction."""
    partial, (inputs, vectors) = call.partial, call.split(primals)
    first, terms = len(primals) - len(vectors), []
    for j in (i - first for i in moving if i >= first):
        changed = [*vectors[:j], moving[first + j], *vectors[j + 1 :]]
        terms.append(bind(call.partials, partial, inputs, changed))
    kinds = {i: call.partials.types[i - call.hidden] for i in moving if i < first}
    for moved in control.by_axes(kinds):
        directions = (*partial.directions, tuple(i - call.hidden for i in moved))
        vector = as_vector([moving[i] for i in moved])[0]
        higher = partial._replace(directions=directions)
        terms.append(bind(call.partials, higher, inputs, [*vectors, vector]))
    return functools.reduce(jnp.add, terms)


def _scalar_jvp(call: _Call, primals: list[Any], moving: dict[int, Any]) -> tuple[Array, Array]:
    """The value and the gradient from one pass, as `value_and_grad` has them."""
    partials, inputs = call.partials, call.split(primals)[0]
    gradient = Partial(directions=(tuple(i - call.hidden for i in moving),), result=1)
    one = control.as_type(jnp.ones(1), partials.output)
    # One call whose operands are all hidden, so that it too can be batched in turns.
    both, hidden = lift(lambda: jnp.concatenate(partials.value_and_pull(gradient, inputs, one)))
    constant = call._replace(hidden=len(hidden), axes=())
    value, slope = jnp.split(_bind(constant, lambda *hidden: both(list(hidden)), hidden), [1])
    direction = as_vector(list(moving.values()))[0]
    value, slope = value.astype(one.dtype), slope.astype(direction.dtype)
    slope = bind(partials, gradient, inputs, [one], known=slope)
    change = jnp.sum(slope * direction, keepdims=True)
    return bind(partials, VALUE, inputs, [], known=value), change.astype(value.dtype)


@plain_modes
def _transpose(cotangent: Any, *operands: Any, call: _Call, jaxpr: Any) -> list[Any]:
    """The vector that it is linear in becomes the one that is left out."""
    (linear,) = (i for i, v in enumerate(operands) if ad.is_undefined_primal(v))
    if type(cotangent) is ad.Zero:
        return [None] * len(operands)
    partial = call.partial
    swapped = partial._replace(result=partial.given[linear - len(operands)])

    def rule(operands: list[Any], cotangent: Array) -> Array:
        inputs, vectors = call.split(operands)
        given = dict(zip(partial.given, vectors, strict=True)) | {partial.result: cotangent}
        return bind(call.partials, swapped, inputs, [given[i] for i in swapped.given])

    def batched(inner: Any, axes: Any, operands: list[Any], cotangent: Array) -> Array:
        each = jax.vmap(inner, (list(axes), 0))(operands, cotangent)
        return jnp.sum(each, 0) if axes[linear] is None else jnp.moveaxis(each, 0, axes[linear])

    whole: Any = rule
    for axes in call.axes:
        whole = functools.partial(batched, whole, axes)
    found = whole([None if i == linear else v for i, v in enumerate(operands)], cotangent)
    return [found if i == linear else None for i in range(len(operands))]


@plain_modes
def _batch(operands: Any, axes: Any, *, call: _Call, jaxpr: Any) -> tuple[Array, int]:
    one = functools.partial(_run, call=call, jaxpr=jaxpr)
    run = functools.partial(mapped, one, tuple(axes))
    return _bind(call._replace(axes=(*call.axes, tuple(axes))), run, list(operands)), 0


_primitive.def_impl(_run)
_primitive.def_effectful_abstract_eval(lambda *_, call, jaxpr: (jaxpr.out_avals[0], jaxpr.effects))
ad.primitive_jvps[_primitive] = _jvp
ad.primitive_transposes[_primitive] = _transpose
batching.primitive_batchers[_primitive] = _batch
mlir.register_lowering(_primitive, mlir.lower_fun(_run, multiple_results=False))
