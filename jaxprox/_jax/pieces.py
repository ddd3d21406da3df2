"""Cut a traced program at its main loop, so that Python can run the loop."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.extend.core as jaxprs
from jax import lax

_SECOND_HALF = "compiled_apart"
_VIEWS = "stop_gradient", "reshape", "squeeze", "transpose", "broadcast_in_dim"


class Pieces(NamedTuple):
    """`made` is what the first piece leaves for the others, and `state` what the loop carries.

    The loop's body is in two pieces, so that they can be compiled at the same time.
    """

    before: Callable[..., Any]  # inputs -> made, state
    advance: Callable[..., Any]  # inputs, made, allowance, state -> carried
    review: Callable[..., Any]  # inputs, made, carried -> unfinished, state
    after: Callable[..., Any]  # inputs, made, state -> outputs


def compiled_apart() -> contextlib.AbstractContextManager[Any]:
    """In the main loop's body, where the piece `review` begins."""
    return jax.named_scope(_SECOND_HALF)


def cut(closed: Any, mark: str, remake: bool) -> Pieces | None:
    """The pieces around the first `while` in the scope `mark`, whose first carry is an allowance.

    With `remake`, the last piece computes `made` again, so that derivatives pass through it. This
    gives `None` if there is no such loop, or if JAX has changed.
    """
    try:
        return _cut(closed, mark, remake)
    except (AttributeError, KeyError, TypeError, StopIteration):
        return None


def _cut(closed: Any, mark: str, remake: bool) -> Pieces:
    jaxpr = closed.jaxpr
    at, loop = next((i, eqn) for i, eqn in enumerate(jaxpr.eqns) if _is_marked(eqn, mark))
    early, late, inputs = jaxpr.eqns[:at], jaxpr.eqns[at + 1 :], jaxpr.invars
    tested = loop.params["cond_nconsts"]
    fixed = tested + loop.params["body_nconsts"]
    test = jaxprs.jaxpr_as_fun(loop.params["cond_jaxpr"])
    first_half, second_half = _halves(loop.params["body_jaxpr"], fixed - tested)

    atoms = list(loop.invars[:fixed])
    atoms += [] if remake else [*(v for eqn in late for v in eqn.invars), *jaxpr.outvars]
    needed = {v for v in atoms if not isinstance(v, jaxprs.Literal)}
    views: list[Any] = []  # each piece makes them anew, as passing one on would copy its data
    for eqn in reversed(early):
        if eqn.primitive.name in _VIEWS and eqn.outvars[0] in needed:
            views.insert(0, eqn)
            needed.remove(eqn.outvars[0])
            needed.update(v for v in eqn.invars if not isinstance(v, jaxprs.Literal))
    kept = [v for eqn in early for v in eqn.outvars if v in needed]

    part = functools.partial(_part, closed)
    start = part(early, inputs, [*kept, *loop.invars[fixed + 1 :]])
    constants = part(views, [*inputs, *kept], loop.invars[:fixed])
    given = [*inputs, *([] if remake else kept), *loop.outvars[1:]]
    finish = part([*(early if remake else views), *late], given, jaxpr.outvars)
    # A weak type in the first state would compile the second slice again.
    strong = lambda state: [
        lax.convert_element_type(v, jax.typeof(v).dtype) if jax.typeof(v).weak_type else v
        for v in state
    ]

    def before(inputs: list[Any]) -> Any:
        outputs = start(*inputs)
        return outputs[: len(kept)], strong(outputs[len(kept) :])

    def advance(inputs: list[Any], made: list[Any], allowance: Any, state: list[Any]) -> Any:
        return first_half(constants(*inputs, *made)[tested:], [allowance, *state])

    def review(inputs: list[Any], made: list[Any], carried: list[Any]) -> Any:
        values = constants(*inputs, *made)
        carry = second_half(values[tested:], carried)
        return test(*values[:tested], *carry)[0], strong(carry[1:])

    def after(inputs: list[Any], made: list[Any], state: list[Any]) -> Any:
        return finish(*inputs, *([] if remake else made), *state)

    return Pieces(before=before, advance=advance, review=review, after=after)


def _halves(closed: Any, num_constants: int) -> tuple[Callable[..., Any], Callable[..., Any]]:
    """A loop's body, cut at `compiled_apart`. Each half takes the constants and a list."""
    jaxpr = closed.jaxpr
    is_marked = [_SECOND_HALF in str(eqn.source_info.name_stack) for eqn in jaxpr.eqns]
    at = [*is_marked, True].index(True)
    early, late = jaxpr.eqns[:at], jaxpr.eqns[at:]
    constants, carry = jaxpr.invars[:num_constants], jaxpr.invars[num_constants:]
    atoms = [*(v for eqn in late for v in eqn.invars), *jaxpr.outvars]
    needed = {v for v in atoms if not isinstance(v, jaxprs.Literal)}
    carried = [v for v in [*carry, *(v for eqn in early for v in eqn.outvars)] if v in needed]
    first = _part(closed, early, jaxpr.invars, carried)
    second = _part(closed, late, [*constants, *carried], jaxpr.outvars)
    return lambda fixed, values: first(*fixed, *values), lambda fixed, values: second(
        *fixed, *values
    )


def _part(
    closed: Any, eqns: list[Any], invars: list[Any], outvars: list[Any]
) -> Callable[..., Any]:
    piece = closed.jaxpr.replace(eqns=eqns, invars=invars, outvars=outvars)
    return lambda *args: jax.core.eval_jaxpr(piece, closed.consts, *args)


def _is_marked(eqn: Any, mark: str) -> bool:
    """A loop under `vmap` does not count, as its test has an answer for each problem."""
    if eqn.primitive.name != "while" or mark not in str(eqn.source_info.name_stack):
        return False
    return eqn.params["cond_jaxpr"].out_avals[0].shape == ()
