"""Give a user's function every mode of differentiation, if JAX offers it only one.

A `custom_vjp` has no forward mode, a `while_loop` no reverse mode, and a callback no second
derivative and often no `vmap`. The solvers, the check and the implicit rule use all of these.
"""

import functools
import weakref
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.extend.core as jaxprs
import jax.numpy as jnp
from jax.interpreters import ad

from jaxprox._jax import control
from jaxprox._jax.closure import detached, inexact, lift
from jaxprox._jax.fingerprint import has_closed_rule
from jaxprox._jax.partial_primitive import bind
from jaxprox._jax.partials import VALUE, Partials, as_vector, traced
from jaxprox.base.function import ByIdentity, Function
from jaxprox.base.tree import Tree

_ONE_WAY = {"while", "custom_vjp_call", "pure_callback", "io_callback", "ffi_call"}
_OWN_RULE = {
    "custom_jvp_call",
    "custom_linear_solve",
}  # differentiation does not enter their jaxprs

# For each live function and each form of its arguments, whether it lacks a mode.
_lacks: weakref.WeakKeyDictionary[ByIdentity, dict[Hashable, bool]] = weakref.WeakKeyDictionary()


def in_every_mode(
    fun: Callable[..., Tree], x: Tree, *args: Any, part: Callable[[Tree], Tree] = lambda out: out
) -> Tree:
    """`part(fun(x, *args))`, which `jvp`, `vjp` and `vmap` pass through in any order.

    A function that lacks no mode is called as it is.
    """
    call = lambda v: part(fun(v, *args))
    if not _lacks_a_mode(fun, x, args):
        return call(x)
    structure: Any
    leaves, structure = jax.tree.flatten(x)
    pure, constants = lift(call, x)
    whole = lambda inputs: pure(inputs[len(leaves) :], structure.unflatten(inputs[: len(leaves)]))
    inputs = [*leaves, *constants]
    closed, shapes = jax.make_jaxpr(whole, return_shape=True)(inputs)
    outputs, layout = jax.tree.flatten(shapes)
    smooth = {i: v for i, v in enumerate(closed.out_avals) if jnp.issubdtype(v.dtype, jnp.inexact)}
    if len(smooth) < len(outputs):  # counts and flags, as in `aux`
        outputs = jax.tree.leaves(detached(lambda: whole(inputs)))

    def joined(group: list[int], inputs: list[Any]) -> jax.Array:
        values = jax.tree.leaves(whole(inputs))
        return _flat([values[i] for i in group])

    for group in control.by_axes(smooth):
        unravel = as_vector([ad.zeros_like_aval(smooth[i]) for i in group])[1]
        partials = Partials(functools.partial(joined, group), inputs, getattr(fun, "name", ""))
        for i, value in zip(group, unravel(bind(partials, VALUE, inputs, [])), strict=True):
            outputs[i] = value
    return jax.tree.unflatten(layout, outputs)


def output_shapes(fun: Callable[..., Tree], x: Tree, *args: Any) -> Tree:
    """`jax.eval_shape` of the call. Its trace spares `in_every_mode` one."""
    closed, shapes = jax.make_jaxpr(lambda v: fun(v, *args), return_shape=True)(x)
    if isinstance(fun, Function):
        _lacks.setdefault(fun.identity, {})[_form(x, args)] = _survey(closed)
    return shapes


def _lacks_a_mode(fun: Callable[..., Tree], x: Tree, args: tuple[Any, ...]) -> bool:
    # The package's own functions have no name, and call the user's through here.
    if not (isinstance(fun, Function) and fun.name):
        return False
    known, form = _lacks.setdefault(fun.identity, {}), _form(x, args)
    if form not in known:
        try:
            output_shapes(fun, x, *args)
        except Exception:  # it may still run on concrete values, or else it raises again
            known[form] = False
    return known[form]


def _form(x: Tree, args: tuple[Any, ...]) -> Hashable:
    leaves, structure = jax.tree.flatten((x, args))
    return structure, tuple(getattr(leaf, "shape", ()) for leaf in leaves)


def _flat(output: Tree) -> jax.Array:
    return as_vector(list(filter(inexact, jax.tree.leaves(output))))[0]


def _survey(closed: Any) -> bool:
    """Whether the jaxpr lacks a mode. Only a user's `custom_jvp` takes a trial to tell."""
    jaxpr, met = closed.jaxpr, set[str]()
    inputs = [*jaxpr.constvars, *jaxpr.invars]
    _follow(jaxpr, [True] * len(inputs), met)
    if met & _ONE_WAY or "custom_jvp_call" not in met:
        return bool(met & _ONE_WAY)

    def second_derivative(*values: Any) -> Any:
        def output(free: dict[int, Any]) -> jax.Array:
            merged, split = [free.get(i, v) for i, v in enumerate(values)], len(jaxpr.constvars)
            return _flat(jax.core.eval_jaxpr(jaxpr, merged[:split], *merged[split:]))

        gradient = lambda fn: jax.grad(lambda free: jnp.sum(_flat(fn(free))))
        free = {i: v[None] for i, v in enumerate(values) if inexact(v)}
        return jax.vmap(gradient(gradient(output)))(free)

    try:
        traced(second_derivative, [v.aval for v in inputs])
    except Exception:
        return True
    return False


def _follow(jaxpr: Any, moves: list[bool], met: set[str]) -> list[bool]:
    """Which outputs depend on the inputs that move. Adds the primitives on the way to `met`."""
    moving = {id(v) for v, on in zip([*jaxpr.constvars, *jaxpr.invars], moves, strict=True) if on}
    for eqn in jaxpr.eqns:
        name = eqn.primitive.name
        operands = [id(v) in moving and _carries_derivative(v) for v in eqn.invars]
        if not any(operands) or name == "stop_gradient":
            continue
        outputs = [True] * len(eqn.outvars)
        if name != "custom_jvp_call" or not has_closed_rule(eqn):
            met.add(name)
        if name not in _OWN_RULE | _ONE_WAY:
            for inner in jaxprs.jaxprs_in_params(eqn.params):
                fixed = [False] * len(inner.constvars)
                if name == "jit":
                    outputs = _follow(inner, fixed + operands, met)
                else:
                    _follow(inner, fixed + [True] * len(inner.invars), met)
        moving.update(id(v) for v, on in zip(eqn.outvars, outputs, strict=True) if on)
    return [id(v) in moving for v in jaxpr.outvars]


def _carries_derivative(variable: Any) -> bool:
    dtype = getattr(variable.aval, "dtype", None)
    return dtype is not None and jax.dtypes.issubdtype(dtype, jnp.inexact)
