"""A value whose derivative is an error, but only if something uses it."""

from collections.abc import Callable
from typing import Any, NoReturn, TypeVar

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxprox._jax.closure import frozen, inexact, lift

T = TypeVar("T")

# A rule that raised at once would also refuse a loop whose result goes into `stop_gradient`.
_refused = Primitive("refused_derivative")


def _raise(*_: Any, message: str) -> NoReturn:
    raise ValueError(message)


def _transpose(cotangent: Any, *tangents: Any, message: str) -> list[None]:
    if type(cotangent) is not ad.Zero:
        raise ValueError(message)
    return [None] * len(tangents)


_refused.def_impl(_raise)
_refused.def_abstract_eval(lambda *_, message: jax.core.ShapedArray((), jnp.float32))
mlir.register_lowering(_refused, _raise)
ad.deflinear2(_refused, _transpose)
batching.primitive_batchers[_refused] = lambda tangents, _, message: (
    _refused.bind(*tangents, message=message),
    None,
)


def refusing_derivatives(fn: Callable[[], T], message: str) -> T:
    """`fn()`. To compute its derivative in anything that it closes over raises `message`."""
    pure, constants = lift(fn)

    @jax.custom_jvp
    def tied(value: Any, sources: list[Any]) -> Any:
        return value

    @tied.defjvp
    def _(primals: Any, tangents: Any) -> tuple[Any, Any]:
        refused = _refused.bind(*tangents[1], message=message)
        spread = lambda v, t: jnp.full_like(v, refused) if inexact(v) else t
        return tied(*primals), jax.tree.map(spread, primals[0], tangents[0])

    return tied(pure(frozen(constants)), list(filter(inexact, constants)))
