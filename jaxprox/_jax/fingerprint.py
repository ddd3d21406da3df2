"""A key that is equal for two jaxprs only if they compute the same, derivatives included."""

import hashlib
import os
import weakref
from collections.abc import Callable, Container, Hashable, Iterator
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
_nested: weakref.WeakKeyDictionary[Any, "Hashed"] = weakref.WeakKeyDictionary()


class Uncacheable(BaseException):
    """No key can stand for this call. It is no `Exception`, so that it passes other handlers."""


class Hashed:
    """A large key that is hashed only once. It is `live` if what it describes can still change."""

    __slots__ = ("hash", "live", "parts")

    def __init__(self, parts: tuple[Any, ...], live: bool = False) -> None:
        self.parts, self.hash, self.live = parts, hash(parts), live

    def __hash__(self) -> int:
        return self.hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Hashed) and self.hash == other.hash and self.parts == other.parts


def is_unchanged(old: Any, key: Hashed, new: Any) -> bool:
    """Whether the jaxpr `old` still has the `key` that it once had, and that `new` has now.

    A jaxpr holds a user's rules as Python code, and NumPy constants by reference. JAX reads both
    again whenever it transforms or lowers it.
    """
    try:
        return not key.live or fingerprint(old, shared=set(_inner(new))) == key
    except Uncacheable:
        return False


def _inner(closed: Any) -> Iterator[Any]:
    for eqn in getattr(closed, "jaxpr", closed).eqns:
        for value in eqn.params.values():
            for item in value if isinstance(value, tuple | list) else (value,):
                if isinstance(item, jaxprs.Jaxpr | jaxprs.ClosedJaxpr):
                    yield item


def fingerprint(
    closed: Any, within: tuple[str, ...] = (), shared: Container[Any] | None = None
) -> Hashed:
    """The key of a jaxpr, with its literals and constants by value.

    `within` names the functions whose rules led here, as a rule often calls its own function.
    With `shared`, the live jaxprs inside are read again, but for those in it.
    """
    jaxpr = getattr(closed, "jaxpr", closed)
    inputs = [*jaxpr.constvars, *jaxpr.invars]
    number = {variable: i for i, variable in enumerate(inputs)}
    live = False

    def constant(value: Any) -> Hashable:
        nonlocal live
        live |= not isinstance(value, jax.Array) and np.ndim(value) > 0
        return _array(value)

    def parameter(name: str, value: Any) -> Hashable:
        nonlocal live
        if isinstance(value, tuple | list):
            return tuple([parameter(name, item) for item in value])
        if not isinstance(value, jaxprs.Jaxpr | jaxprs.ClosedJaxpr):
            return _setting(name, value)
        key = _nested.get(value)
        if key is None:
            key = _nested[value] = fingerprint(value, within, shared)
        elif key.live and shared is not None and value not in shared:
            key = fingerprint(value, within, shared)
        live |= key.live
        return key

    read = lambda v: (v.aval, constant(v.val)) if isinstance(v, jaxprs.Literal) else number[v]
    parts: list[Any] = [tuple(v.aval for v in inputs)]
    parts += map(constant, getattr(closed, "consts", ()))
    count = len(inputs)
    for eqn in jaxpr.eqns:
        rules = _RULES.get(eqn.primitive.name, ())
        params = [(k, parameter(k, v)) for k, v in eqn.params.items() if k not in rules]
        parts.append((eqn.primitive, eqn.ctx, *map(read, eqn.invars), *params))
        if rules:
            parts.append(_rule(eqn, within, shared))
            live |= isinstance(parts[-1], Hashed)  # the rule had to be run
        for variable in eqn.outvars:
            number[variable], count = count, count + 1
    parts.append(tuple(map(read, jaxpr.outvars)))
    return Hashed(tuple(parts), live)


def _setting(name: str, value: Any) -> Hashable:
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


def _rule(eqn: Any, within: tuple[str, ...], shared: Container[Any] | None) -> Hashable:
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
    return fingerprint(closed, (*within, str(label)), shared)


def has_closed_rule(eqn: Any) -> bool:
    """Whether the rule of a `custom_jvp_call` is JAX's own or this package's."""
    function, rule = eqn.params["call_jaxpr"].jaxpr, eqn.params[_RULES["custom_jvp_call"][0]]
    return _is_closed(_source(function), _source(rule))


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
