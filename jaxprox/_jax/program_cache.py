"""A `jit` that never serves a stale trace of a user's function.

Each call traces the user's functions again, which takes about a millisecond each. The values that
they read become arguments of the program, and the form of their jaxprs picks the program.
"""

import contextlib
import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax

from jaxprox._jax import staging
from jaxprox._jax.fingerprint import Hashed, Uncacheable
from jaxprox._jax.modes import plain_modes
from jaxprox._jax.staging import Layout, Signature, Staged
from jaxprox.base.function import Function, StandIn, functions_in
from jaxprox.base.struct import Struct, static

_PROGRAMS = 32  # for each compiled function
_SIGNATURES = 64  # for each program


def compiled(fn: Callable[..., Any], jit: Callable[..., Any] = jax.jit) -> Callable[..., Any]:
    """`jit(fn)` for positional pytree arguments that may hold a `Function`.

    `jit` freezes the globals and closed-over values that a function read when it was traced, and
    compiles again for a new lambda. This does neither.

    `fn` is traced from the top again whenever it calls a `Function` with new shapes, so it should
    make the first such call early, or `announce` it.
    """
    fn = plain_modes(fn)
    plain, cache = jit(fn), _Cache(fn, jit)

    @functools.wraps(fn)
    def call(*args: Any) -> Any:
        functions = functions_in(args)
        if not functions:
            return plain(*args)
        if jax.config.jax_disable_jit:  # type: ignore[attr-defined]
            return fn(*args)
        try:
            return cache.run(args, functions)
        except Uncacheable:
            pass
        leaves, structure = jax.tree.flatten(args)
        return jax.jit(lambda *leaves: fn(*jax.tree.unflatten(structure, leaves)))(*leaves)

    return call


def announce(fn: Callable[..., Any], *args: Any) -> None:
    """Trace `fn(*args)` now, while it is cheap for `compiled` to start again. Errors come later."""
    with contextlib.suppress(Exception):
        jax.eval_shape(lambda *args: fn(*args), *args)


class _Unknown(BaseException):
    """A call with no jaxpr yet. It is no `Exception`, so that it passes the program's handlers."""

    def __init__(self, table: dict[Signature, Staged], signature: Signature) -> None:
        self.table, self.signature = table, signature


class _Output(Struct):
    arrays: list[Any]
    layout: Layout = static()


class _Recent:
    """A mapping that keeps only the entries that were put last."""

    def __init__(self, size: int) -> None:
        self.size, self.entries = size, dict[Hashable, tuple[Hashable, Any]]()

    def get(self, key: Hashable) -> Any:
        return self.entries.get(key, (key, None))[1]

    def put(self, key: Hashable, value: Any) -> None:
        # Of equal keys the first stays, as it holds the callbacks that its program calls.
        key, _ = self.entries.pop(key, (key, None))
        self.entries[key] = key, value
        if len(self.entries) > self.size:
            self.drop(next(iter(self.entries)))

    def drop(self, key: Hashable) -> None:
        self.entries.pop(key, None)


class _Cache:
    """The programs of `fn`. A key is the types of its arguments, then each jaxpr's fingerprint."""

    def __init__(self, fn: Callable[..., Any], jit: Callable[..., Any]) -> None:
        self.fn, self.jit = fn, jit
        self.programs = _Recent(_PROGRAMS)
        self.asked = _Recent(8 * _PROGRAMS)  # the signature that `fn` needs next, after a key

    def run(self, args: Any, functions: list[Function]) -> Any:
        arrays, layout = staging.split(args, functions)
        kinds = tuple((type(function), function.name) for function in functions)
        key = Hashed((layout, kinds, staging.types(arrays), staging.context()))
        table: dict[Signature, Staged] = {}
        constants: list[Any] = []
        while len(table) < _SIGNATURES:
            signature = self.asked.get(key)
            if signature is None:
                program = self._kept(key, table) or _Program(self, layout, functions, table)
                try:
                    output = program.jitted(arrays, constants)
                except _Unknown as unknown:
                    if unknown.table is not program.table:  # an enclosing program's
                        raise
                    signature = unknown.signature
                except Exception:
                    self.programs.drop(key)  # or it would raise an earlier call's error
                    raise
                else:
                    for staged in program.table.values():
                        staged.drop_traceback()
                    self.programs.put(key, program)
                    return staging.join(output.layout, output.arrays, functions)
            self.asked.put(key, signature)
            table[signature], values, form = staging.stage(signature, functions)
            constants.append(values)
            key = Hashed((key, signature, form))
        raise Uncacheable

    def _kept(self, key: Hashed, table: dict[Signature, Staged]) -> "_Program | None":
        """The program for `key`, unless what its own jaxprs refer to has changed since."""
        program = self.programs.get(key)
        if program is None or all(
            old.stands_for(table[signature], signature.context)
            for signature, old in program.table.items()
        ):
            return program
        self.programs.drop(key)
        return None


class _Program:
    """`fn` under `jit`, with each function replaced by one that holds nothing of the user's."""

    def __init__(
        self,
        cache: _Cache,
        layout: Layout,
        functions: list[Function],
        table: dict[Signature, Staged],
    ) -> None:
        self.table = table = dict(table)
        fn = cache.fn
        labels = [(type(function), function.name, repr(function)) for function in functions]

        def program(arrays: list[Any], constants: list[Any]) -> _Output:
            values = dict(zip(table, constants, strict=True))

            def call(slot: int, *args: Any) -> Any:
                inputs, signature = staging.describe(slot, args, stand_ins)
                if signature not in table:
                    raise _Unknown(table, signature)
                return table[signature].evaluate(values[signature], inputs, stand_ins)

            stand_ins = [
                StandIn(functools.partial(call, slot), label).as_function(kind, name)
                for slot, (kind, name, label) in enumerate(labels)
            ]
            output = fn(*staging.join(layout, arrays, stand_ins))
            return _Output(*staging.split(output, stand_ins))

        program.__name__ = fn.__name__
        self.jitted = cache.jit(program)
