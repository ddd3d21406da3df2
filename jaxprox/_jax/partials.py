"""Each derivative of a function, formed from whichever modes JAX offers for it.

The derivative of order `k` of `F` is the multilinear form `⟨c, DᵏF[v₁, …, vₖ]⟩`. With all its
vectors given but one, it is a vector: `Jv` without `c`, `Jᵀc` without `v₁`, a Hessian product
without `v₂`. Every vector is flat and real.

Inside `shard_map`, `c` varies along the axes of `F`, and each `vᵢ` along those of its inputs, which
must all vary alike. The form is then the sum over the devices.
"""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.extend.core as jaxprs
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import PartitionSpec

from jaxprox._jax import collectives, control
from jaxprox.base import tree
from jaxprox.base.differences import central_difference

_BATCH = 32  # rows or columns of a Jacobian that are held at once
_IN_SHARD_MAP = (
    "Inside shard_map a rule must return values that vary as its arguments do, which those of a "
    'callback do not: pass them through lax.pcast(..., to="varying"). '
)

Inputs: TypeAlias = list[Any]
Vectors: TypeAlias = dict[int, Array]  # `c` at 0, and `vᵢ` at `i`
Way: TypeAlias = Callable[[Inputs, Vectors], Array]

_refusing: contextvars.ContextVar[bool] = contextvars.ContextVar("refusing", default=False)


class Partial(NamedTuple):
    """Names one derivative."""

    directions: tuple[tuple[int, ...], ...]  # for each `vᵢ`, the inputs in which it lies
    result: int  # the vector that is left out

    @property
    def given(self) -> list[int]:
        """The vectors that it takes, in order."""
        return [i for i in range(len(self.directions) + 1) if i != self.result]


VALUE = Partial(directions=(), result=0)


class Formed(NamedTuple):
    """A derivative as a closed jaxpr of the inputs and then the given vectors."""

    closed: Any
    exact: bool


@contextlib.contextmanager
def without_differences() -> Iterator[None]:
    """Inside, a derivative that needs finite differences raises a `TypeError`."""
    token = _refusing.set(True)
    try:
        yield
    finally:
        _refusing.reset(token)


def traced(fn: Callable[..., Any], types: list[Any]) -> Any:
    """The closed jaxpr of `fn`. Raises now what JAX would only raise when it compiles it."""
    closed = jax.make_jaxpr(lambda *args: fn(*args))(*types)
    if _holds(closed.jaxpr, "custom_lin"):
        raise TypeError("a custom_vjp has no forward mode")
    return closed


def as_vector(parts: list[Any]) -> tuple[Array, Callable[[Array], list[Array]]]:
    """`tree.ravel_real`. On Explicit axes the vector is whole, as the shardings may differ."""
    shardings = [jax.typeof(v).sharding for v in parts]
    place = lambda v, own, spec: jax.reshard(v, own.update(spec=spec)) if any(own.spec) else v
    whole = [
        place(jnp.asarray(v), s, PartitionSpec()) for v, s in zip(parts, shardings, strict=True)
    ]
    vector, unravel = tree.ravel_real(whole)
    return vector, lambda v: list(map(place, unravel(v), shardings, [s.spec for s in shardings]))


def mapped(fn: Callable[..., Array], axes: tuple[int | None, ...], *args: Any) -> Array:
    """`jax.vmap(fn, axes)(*args)`, or one at a time if `fn` cannot be batched."""
    with contextlib.suppress(Exception):
        closed = traced(jax.vmap(fn, axes), list(map(jax.typeof, args)))
        return jaxprs.jaxpr_as_fun(closed)(*args)[0]
    own = {i: jnp.moveaxis(args[i], axis, 0) for i, axis in enumerate(axes) if axis is not None}
    return lax.map(lambda one: fn(*(one.get(i, v) for i, v in enumerate(args))), own)


class Partials:
    """The derivatives of `fn(inputs)`, a flat real vector, each traced when it is first needed."""

    def __init__(self, fn: Callable[[Inputs], Array], inputs: Inputs, name: str) -> None:
        self.name, self.types = name, list(map(jax.typeof, inputs))
        value = Formed(jax.make_jaxpr(lambda *inputs: fn(list(inputs)))(*self.types), exact=True)
        self.output = value.closed.out_avals[0]
        self.coupled = collectives.coupled_axes(value.closed.jaxpr)
        self._known: dict[Partial, Formed | str] = {VALUE: value}

    def formed(self, partial: Partial) -> Formed:
        """By the first way that JAX can trace; a `TypeError` if there is none."""
        if partial not in self._known:
            self._known[partial] = self._form(partial)
        found = self._known[partial]
        if isinstance(found, str):
            raise TypeError(found)
        if not found.exact and _refusing.get():
            raise TypeError(f"`{self.name}` has no second derivative.")
        return found

    def has_gradient(self, direction: Iterable[int]) -> bool:
        """Whether `Jᵀ1` is all of `J` in these inputs: `F` is a scalar, of each device's own."""
        axes = control.varying(self.output)
        alike = all(control.varying(self.types[i]) == axes for i in direction)
        return self.output.size == 1 and alike and not axes & self.coupled

    def value_and_pull(self, partial: Partial, inputs: Inputs, c: Array) -> tuple[Array, Array]:
        """`F` and `Jᵀc`, from one pass if `F` has a reverse mode."""

        def together(c: Array, *inputs: Any) -> tuple[Array, Array]:
            value, pull = jax.vjp(*self._without(partial, 1, 0, list(inputs), {}))
            return value, pull(c)[0]

        with contextlib.suppress(Exception):
            closed = traced(together, [self.output, *self.types])
            value, pulled = jaxprs.jaxpr_as_fun(closed)(c, *inputs)
            return value, pulled
        return self._exactly(VALUE, inputs, {}), self._exactly(partial, inputs, {0: c})

    def _form(self, partial: Partial) -> Formed | str:
        count, result = len(self.types), self._type(partial, partial.result)
        types = [*self.types, *(self._type(partial, i) for i in partial.given)]
        reasons = []

        def flat(way: Way, *args: Any) -> Array:
            vectors = dict(zip(partial.given, args[count:], strict=True))
            return control.as_type(way(list(args[:count]), vectors), result)

        for way, exact in self._ways(partial):
            try:
                return Formed(traced(functools.partial(flat, way), types), exact)
            except Exception as error:
                reasons.append(str(error).strip().partition("\n")[0].rstrip("."))
        if len(partial.directions) > 1:
            return (
                f"JAX cannot differentiate `{self.name}` {len(partial.directions)} times, and "
                "finite differences stand in only for the second time. Write its derivative rule "
                f"in jax.numpy, or give that a rule of its own. JAX said: {reasons[0]}."
            )
        on_devices = _IN_SHARD_MAP if any(map(control.varying, self.types)) else ""
        return (
            f"JAX can differentiate `{self.name}` neither forward nor in reverse. Give a callback "
            "a jax.custom_vjp, and pass such a rule what it is differentiated in as an argument. "
            "A lax.while_loop (forward only) cannot be mixed with a custom_vjp (reverse only): "
            f"write the loop as a lax.scan. {on_devices}JAX said: {'; and '.join(reasons)}."
        )

    def _ways(self, partial: Partial) -> list[tuple[Way, bool]]:
        """Cheapest first, each with whether it is exact."""
        order, result = len(partial.directions), partial.result
        way = lambda method, *more: functools.partial(method, partial, *more)
        if order == 1:
            forward_ways = [way(self._forward, 1), way(self._transposed)]
            ways = [way(self._reverse, 0)] if result else forward_ways
            return [(w, True) for w in (*ways, way(self._by_entries))]
        # The order of the directions is kept where it can be: a custom rule serves the first, and
        # may leave out inputs in which it can itself be differentiated.
        last = order if result < order else order - 1
        forward = way(self._forward, last)
        if result == 0:
            ways = [forward, way(self._transposed)]
        elif result < order:
            ways = [forward, way(self._reverse, order)]
        else:
            ways = [way(self._reverse, 1), forward]
        return [(w, True) for w in ways] + [(way(self._by_differences, last), False)]

    def _forward(self, partial: Partial, i: int, inputs: Inputs, vectors: Vectors) -> Array:
        lower, point = self._without(partial, i, partial.result, inputs, vectors)
        return jax.jvp(lower, (point,), (vectors[i],))[1]

    def _reverse(self, partial: Partial, i: int, inputs: Inputs, vectors: Vectors) -> Array:
        lower, point = self._without(partial, partial.result, i, inputs, vectors)
        return jax.vjp(lower, point)[1](vectors[i])[0]

    def _transposed(self, partial: Partial, inputs: Inputs, vectors: Vectors) -> Array:
        """`Jv` as the transpose of `c ↦ Jᵀc`."""
        back = lambda c: self._exactly(partial._replace(result=1), inputs, vectors | {0: c})
        zero = control.as_type(jnp.zeros(self.output.shape), self.output)
        return jax.vjp(back, zero)[1](vectors[1])[0]

    def _by_entries(self, partial: Partial, inputs: Inputs, vectors: Vectors) -> Array:
        """`Jv` from the rows of `J`, or `Jᵀc` from its columns: a pass for each entry."""
        own, other, kind = partial.result, 1 - partial.result, self._type(partial, partial.result)
        native = self._forward if own else self._reverse

        # Devices that pass nothing to each other each find their own entries, in the same passes.
        together = control.varying(kind) & self.coupled
        summed = together | (control.varying(self._type(partial, other)) - control.varying(kind))
        device, devices = collectives.place(together)
        size, first = devices * kind.size, device * kind.size

        def entry(index: Array) -> Array:
            unit = control.as_type(first + jnp.arange(kind.size) == index, kind)
            line = native(partial._replace(result=other), own, inputs, {own: unit})
            return jnp.sum(line * vectors[other])

        batch = functools.partial(mapped, entry, (0,))
        if size <= _BATCH:
            entries = batch(jnp.arange(size))
        else:
            indices = jnp.arange(size + -size % _BATCH) % size
            entries = lax.map(batch, indices.reshape(-1, _BATCH)).ravel()[:size]
        entries = collectives.total(entries, summed)
        return lax.dynamic_slice_in_dim(entries, first, kind.size) if together else entries

    def _by_differences(self, partial: Partial, i: int, inputs: Inputs, vectors: Vectors) -> Array:
        # A rule that closes over an input would not see it move, and the difference would be 0.
        self.formed(Partial(directions=(partial.directions[i - 1],), result=1))
        lower, point = self._without(partial, i, partial.result, inputs, vectors)
        eps = tree.eps([self.output, *(self.types[j] for j in partial.directions[i - 1])])
        # Devices must take the same steps if they pass values to each other, or share the point.
        closed = jax.make_jaxpr(lower)(point)
        sharing = control.varying(closed.out_avals[0]) - control.varying(closed.in_avals[0])
        axes = collectives.coupled_axes(closed.jaxpr) | sharing
        max_abs = lambda v: collectives.largest(tree.max_abs(v), axes)
        return central_difference(lower, point, vectors[i], eps, max_abs)

    def _without(
        self, partial: Partial, i: int, result: int, inputs: Inputs, vectors: Vectors
    ) -> tuple[Callable[[Array], Array], Array]:
        """The derivative without direction `i`, as a function of those inputs; and their value."""
        directions, place = partial.directions, lambda j: j - (j > i)
        lower = Partial(directions=directions[: i - 1] + directions[i:], result=place(result))
        rest = {place(j): v for j, v in vectors.items() if j != i}
        point, unravel = as_vector([inputs[j] for j in directions[i - 1]])

        def at(v: Array) -> Array:
            moved = dict(zip(directions[i - 1], unravel(v), strict=True))
            return self._exactly(lower, [moved.get(j, u) for j, u in enumerate(inputs)], rest)

        return at, point

    def _exactly(self, partial: Partial, inputs: Inputs, vectors: Vectors) -> Array:
        with without_differences():
            closed = self.formed(partial).closed
        return jaxprs.jaxpr_as_fun(closed)(*inputs, *(vectors[i] for i in partial.given))[0]

    def _type(self, partial: Partial, i: int) -> Any:
        if i == 0:
            return self.output
        parts = [self.types[j] for j in partial.directions[i - 1]]
        return jax.make_jaxpr(lambda *parts: as_vector(list(parts))[0])(*parts).out_avals[0]


def _holds(jaxpr: Any, primitive: str) -> bool:
    return any(eqn.primitive.name == primitive for eqn in jaxpr.eqns) or any(
        _holds(inner, primitive) for inner in jaxprs.subjaxprs(jaxpr)
    )
