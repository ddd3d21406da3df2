"""Notice a derivative that is NaN, where it is computed at once and not staged into a program."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxprox._jax.closure import inexact
from jaxprox._jax.tracers import is_traced

# The identity. A callback in its place would cost every compiled derivative a trip to the host.
_watch = Primitive("watch_derivative")


def _look(value: Any, *, on_nan: Callable[[], None], active: bool) -> Any:
    if active and np.isnan(np.asarray(value)).any():
        on_nan()
    return value


def _transpose(cotangent: Any, _: Any, *, on_nan: Callable[[], None], active: bool) -> list[Any]:
    if type(cotangent) is ad.Zero:
        return [cotangent]
    return [_watch.bind(cotangent, on_nan=on_nan, active=not active)]


_watch.def_impl(_look)
_watch.def_abstract_eval(lambda value, **_: value)
mlir.register_lowering(_watch, lambda _, value, **__: [value])
ad.deflinear2(_watch, _transpose)
batching.defvectorized(_watch)


def watch(values: Any, on_nan: Callable[[], None], *, reverse: bool) -> Any:
    """`values`. `on_nan` is called if a tangent of theirs is NaN, or with `reverse` a cotangent."""

    @jax.custom_jvp
    def identity(value: Any) -> Any:
        return value

    @identity.defjvp
    def _(primals: Any, tangents: Any) -> Any:
        return identity(*primals), _watch.bind(*tangents, on_nan=on_nan, active=not reverse)

    return jax.tree.map(lambda v: identity(v) if is_traced(v) and inexact(v) else v, values)
