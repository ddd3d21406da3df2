"""A key that is equal for two jaxprs only if they compute the same, derivatives included."""

import hashlib
import os
import weakref
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.extend.core as jaxprs
import jax.numpy as jnp
import numpy as np

from jaxprox._jax.callbacks import Callback
from jaxprox._jax.closure import inexact
from jaxprox.base.function import ByIdentity

# The parameter that holds the rule, as Python code that has not run yet, and the others like it.
_RULES = {
    "custom_jvp_call": ("jvp_jaxpr_fun",),
    "custom_vjp_call": ("bwd", "fwd_jaxpr_thunk", "out_trees"),
    "custom_vmap_call": ("rule",),
}
_JAX = os.path.join(os.path.dirname(jax.__file__), "_src", "")
_OWN = os.path.join(os.path.dirname(os.path.dirname(__file__)), "")
# The rules in these files read nothing but their arguments.
_CLOSED = (_OWN, *(_JAX + part for part in ("nn", "numpy", "scipy", os.path.join("lax", "other"))))

# The jaxprs of jitted functions, as many in `jax.numpy` are, are the same objects on every trace.
_nested: weakref.WeakKeyDictionary[Any, Hashable] = weakref.WeakKeyDictionary()


class Uncacheable(BaseException):
    """No key can stand for this call. It is no `Exception`, so that it passes other handlers."""


class Hashed:
    """A large key that is hashed only once."""

    __slots__ = ("hash", "parts")

    def __init__(self, parts: tuple[Any, ...]) -> None:
        self.parts, self.hash = parts, hash(parts)

    def __hash__(self) -> int:
        return self.hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Hashed) and self.hash == other.hash and self.parts == other.parts


def fingerprint(closed: Any, within: tuple[str, ...] = ()) -> Hashed:
    """The key of a jaxpr, with its literals and constants by value.

    `within` names the functions whose rules led here, as a rule often calls its own function.
    """
    jaxpr = getattr(closed, "jaxpr", closed)
    inputs = [*jaxpr.constvars, *jaxpr.invars]
    number = {variable: i for i, variable in enumerate(inputs)}
    read = lambda v: (v.aval, _array(v.val)) if isinstance(v, jaxprs.Literal) else number[v]
    parts: list[Any] = [tuple(v.aval for v in inputs), *map(_array, getattr(closed, "consts", ()))]
    count = len(inputs)
    for eqn in jaxpr.eqns:
        rules = _RULES.get(eqn.primitive.name, ())
        params = [(k, _parameter(k, v, within)) for k, v in eqn.params.items() if k not in rules]
        parts.append((eqn.primitive, eqn.ctx, *map(read, eqn.invars), *params))
        if rules:
            parts.append(_rule(eqn, within))
        for variable in eqn.outvars:
            number[variable], count = count, count + 1
    return Hashed((*parts, tuple(map(read, jaxpr.outvars))))


def _parameter(name: str, value: Any, within: tuple[str, ...]) -> Hashable:
    if isinstance(value, tuple | list):
        return tuple([_parameter(name, item, within) for item in value])
    if isinstance(value, jaxprs.Jaxpr | jaxprs.ClosedJaxpr):
        if value not in _nested:
            _nested[value] = fingerprint(value, within)
        return _nested[value]
    if isinstance(value, float | complex | np.generic | np.ndarray):  # 0.0 == -0.0, NaN != NaN
        return _array(value)
    return Callback(value) if name in ("callback", "policy") and callable(value) else value


def _array(value: Any) -> Hashable:
    if isinstance(value, jax.core.Tracer):
        raise Uncacheable
    if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        with jax.ensure_compile_time_eval():
            value = jax.random.key_data(value)
    array = np.asarray(value)
    content = array.tobytes()
    return array.dtype, array.shape, hashlib.sha256(content).digest() if array.ndim else content


def _rule(eqn: Any, within: tuple[str, ...]) -> Hashable:
    """A custom rule can read what its function does not, so it is run, and its jaxpr compared."""
    name, params = eqn.primitive.name, eqn.params
    rule = params[_RULES[name][0]]
    source = _source(params["call" if name == "custom_vmap_call" else "call_jaxpr"].jaxpr)
    label = source, _source(rule)
    if str(label) in within or _is_closed(*label):
        return label
    bind = lambda *args: eqn.primitive.bind(*args, **eqn.primitive.get_bind_params(params))
    apply = lambda *args: _transform(name, bind, args, params.get("num_consts", 0))
    try:
        closed = jax.make_jaxpr(apply)(*(v.aval for v in eqn.invars))
    except jax.errors.UnexpectedTracerError:
        raise Uncacheable from None
    except Exception:  # such as a rule that only raises
        return ByIdentity(rule)
    return fingerprint(closed, (*within, str(label)))


def _source(traced: Any) -> str:
    """Where a function is defined, as "name at file:line"."""
    return getattr(getattr(traced, "debug_info", None), "func_src_info", None) or ""


def _is_closed(function: str, rule: str) -> bool:
    function, rule = (source.partition(" at ")[2] for source in (function, rule))
    if not rule or rule.startswith(_JAX + "custom_derivatives"):
        # `defjvps` and `def_vmap` hide whose the rule is, and a user may give `jnp.floor` one.
        return function.startswith((_OWN, _JAX + "nn"))
    return function.startswith(_CLOSED) and rule.startswith(_CLOSED)


def _transform(name: str, bind: Callable[..., Any], args: Any, constants: int) -> Any:
    """Do to `bind(*args)` what makes the primitive `name` use its rule."""
    if name == "custom_vmap_call":
        return jax.vmap(bind)(*(jnp.stack([v, v]) for v in args))
    free = {i: v for i, v in enumerate(args) if i >= constants and inexact(v)}
    fn = lambda free: [*filter(inexact, bind(*(free.get(i, v) for i, v in enumerate(args))))]
    if name == "custom_jvp_call":
        return jax.jvp(fn, (free,), (free,))
    output, pull_back = jax.vjp(fn, free)
    return output, pull_back(output)
