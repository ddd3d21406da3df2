"""Trace one call of a user's function into a jaxpr, and apart from it, the values that it read."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.extend.core as jaxprs
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxprox._jax.fingerprint import Hashed, Uncacheable, fingerprint, is_unchanged
from jaxprox.base.function import Function, is_function
from jaxprox.base.tree import Tree


class Layout(NamedTuple):
    """A pytree without its arrays, and with numbers in place of its functions."""

    structure: Any
    slots: tuple[int | None, ...]  # `None` for an array


class Context(NamedTuple):
    """The settings that a program may change around a call."""

    mesh: Any
    precision: Any


class Signature(NamedTuple):
    """One way in which a program calls one of its functions."""

    slot: int
    layout: Layout
    types: tuple[Any, ...]
    context: Context


class Traced(NamedTuple):
    """A call that returned. Its jaxpr takes the constants, the arguments, then the numbers."""

    run: Callable[..., list[Any]]
    jaxpr: Any
    key: Hashed
    numbers: list[tuple[Any, int]]  # each literal, and its place in the vector of its dtype
    layout: Layout

    def evaluate(self, values: Any, inputs: list[Any], functions: list[Function]) -> Tree:
        constants, vectors = values
        # Taken apart here, where XLA fuses it, so that a loop carries one vector and no scalars.
        numbers = [_entry(vectors, literal, index) for literal, index in self.numbers]
        return join(self.layout, self.run(*constants, *inputs, *numbers), functions)

    def stands_for(self, new: Any, context: Context) -> bool:
        """Whether this still computes what `new` does, a later call with the same key."""
        if not self.key.live:
            return True
        with _inside(context):
            return is_unchanged(self.jaxpr, self.key, new.jaxpr)

    def drop_traceback(self) -> None:
        pass


class Failed(NamedTuple):
    """A call that raised. The program may catch that, or add to the message."""

    error: Exception

    def evaluate(self, *_: Any) -> Tree:
        raise self.error

    def stands_for(self, *_: Any) -> bool:
        return True

    def drop_traceback(self) -> None:
        """Let go of the user's frames, and of the data in them."""
        self.error.__traceback__ = self.error.__cause__ = self.error.__context__ = None


Staged = Traced | Failed


def split(value: Tree, functions: list[Function]) -> tuple[list[Any], Layout]:
    """The arrays of `value`, and the rest. `join` undoes it."""
    leaves, structure = jax.tree.flatten(value, is_leaf=is_function)
    known = {(type(f), f.identity, f.name): slot for slot, f in enumerate(functions)}
    slot = lambda f: known[type(f), f.identity, f.name]
    try:
        slots = tuple(slot(leaf) if is_function(leaf) else None for leaf in leaves)
    except KeyError:  # a function that was made along the way
        raise Uncacheable from None
    return [leaf for leaf in leaves if not is_function(leaf)], Layout(structure, slots)


def join(layout: Layout, arrays: Any, functions: list[Function]) -> Tree:
    rest = iter(arrays)
    leaves = [next(rest) if slot is None else functions[slot] for slot in layout.slots]
    return layout.structure.unflatten(leaves)


def types(arrays: list[Any]) -> tuple[Any, ...]:
    return tuple(map(jax.typeof, arrays))


def context() -> Context:
    precision = jax.config.jax_default_matmul_precision  # type: ignore[attr-defined]
    return Context(jax.sharding.get_abstract_mesh(), precision)


@contextlib.contextmanager
def _inside(context: Context) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        if context.mesh != jax.sharding.get_abstract_mesh():
            stack.enter_context(jax.sharding.use_abstract_mesh(context.mesh))
        stack.enter_context(jax.default_matmul_precision(context.precision))
        yield


def describe(slot: int, args: Tree, functions: list[Function]) -> tuple[list[Any], Signature]:
    """The arrays of a call, and its signature."""
    arrays, layout = split(args, functions)
    return arrays, Signature(slot, layout, types(arrays), context())


def stage(signature: Signature, functions: list[Function]) -> tuple[Staged, Any, Any]:
    """The outcome of a call, the values that `evaluate` needs, and a key for all the rest."""
    outcome: list[Any] = []

    def call(*arrays: Any) -> list[Any]:
        try:
            output = functions[signature.slot](*join(signature.layout, arrays, functions))
        except Exception as error:
            outcome.append(Failed(error))
            return []
        outputs, layout = split(output, functions)
        outcome.append(layout)
        return outputs

    try:
        with _inside(signature.context):
            closed = jax.make_jaxpr(call)(*signature.types)
            found = outcome.pop()
            if isinstance(found, Failed):
                return found, None, type(found.error)
            jaxpr, literals = _open(closed.jaxpr)
            key = fingerprint(jaxpr)
        numbers, vectors = _pack(literals)
        run = functools.partial(jax.core.eval_jaxpr, jaxpr, ())
        return Traced(run, jaxpr, key, numbers, found), (list(closed.consts), vectors), (key, found)
    except Exception as error:  # JAX has changed, or the output is no array
        raise Uncacheable from error


def _open(jaxpr: Any) -> tuple[Any, list[Any]]:
    """`jaxpr` with inputs in place of its constants and floating literals, and those literals."""
    literals, variables = [], []

    def lift(atom: Any) -> Any:
        if not (isinstance(atom, jaxprs.Literal) and _is_number(atom.aval)):
            return atom
        literals.append(atom)
        variables.append(jaxprs.Var(atom.aval))
        return variables[-1]

    def lift_operands(eqn: Any) -> Any:
        if _is_faster_if_known(eqn):
            operands = [lift(eqn.invars[0]), eqn.invars[1]]
        else:
            operands = list(map(lift, eqn.invars))
        return eqn if operands == eqn.invars else eqn.replace(invars=operands)

    eqns, outputs = list(map(lift_operands, jaxpr.eqns)), list(map(lift, jaxpr.outvars))
    inputs = [*jaxpr.constvars, *jaxpr.invars, *variables]
    return jaxpr.replace(constvars=[], invars=inputs, eqns=eqns, outvars=outputs), literals


@functools.lru_cache(64)
def _is_number(aval: Any) -> bool:
    return aval.shape == () and jnp.issubdtype(aval.dtype, jnp.inexact)


def _is_faster_if_known(eqn: Any) -> bool:
    """XLA turns a known `x ** 2.0`, `x ** 0.5` or complex `x / c` into a product or a root."""
    name, last = eqn.primitive.name, eqn.invars[-1] if eqn.invars else None
    if not isinstance(last, jaxprs.Literal) or np.ndim(last.val) != 0:
        return False
    if name == "pow":
        return (2 * complex(np.asarray(last.val)).real).is_integer()
    return name == "div" and jnp.iscomplexobj(last.val)


def _pack(literals: list[Any]) -> tuple[list[tuple[Any, int]], dict[str, np.ndarray]]:
    """One vector for each dtype, as each argument of a program costs a transfer."""
    places, groups = [], dict[Any, list[Any]]()
    for literal in literals:
        group = groups.setdefault(literal.aval.dtype, [])
        places.append((literal, len(group)))
        group.append(np.asarray(literal.val))
    return places, {dtype.name: np.array(group, dtype) for dtype, group in groups.items()}


def _entry(vectors: dict[str, Any], literal: Any, index: int) -> Any:
    value = lax.index_in_dim(vectors[literal.aval.dtype.name], index, keepdims=False)
    return lax.full_like(literal.val, value) if literal.aval.weak_type else value
