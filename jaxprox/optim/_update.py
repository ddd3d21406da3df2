"""A proximal step as an optax update."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxprox._jax import control
from jaxprox._jax.modes import plain_modes
from jaxprox._jax.program_cache import compiled
from jaxprox.base import inputs, tree
from jaxprox.base.tree import Tree
from jaxprox.core.operator import Operator
from jaxprox.core.zero import Zero
from jaxprox.optim import _arguments as arguments
from jaxprox.optim._metric import fit_metric


class Move(NamedTuple):
    """`x ← prox(x − decay·x + change / metric, rate / metric)`, for a positive `metric`."""

    change: Tree
    rate: Array
    metric: Tree = None
    decay: Array | None = None


def transformation(
    operator: Any, init: Callable[[Tree], Any], propose: Callable[[Tree, Any], tuple[Move, Any]]
) -> optax.GradientTransformationExtraArgs:
    """An optimizer from `propose(gradients, state)`, which works in float32 or wider."""
    g = arguments.checked_operator(operator)

    @plain_modes
    def update(updates: Tree, state: Any, params: Tree = None, **_: Any) -> tuple[Tree, Any]:
        params, updates = arguments.trained(params, updates), inputs.snapshot(updates)
        if not tree.size(params):
            return updates, state
        # `apply_if_finite` needs updates in the dtypes of the gradients.
        like = jax.tree.map(lambda u, p: jnp.asarray(u, jnp.result_type(u, p)), updates, params)
        active = _where_frozen(updates, None, state)
        move, new = propose(tree.cast(like, _widen(params)), _widen(active))
        new = jax.tree.map(lambda a, old: a.astype(old.dtype), new, active)
        new = _where_frozen(updates, state, new)
        return _updates(arguments.restrict(g, params), params, move, like), new

    return optax.GradientTransformationExtraArgs(init, update)


def _where_frozen(updates: Tree, kept: Any, state: Any) -> Any:
    """`state`, but with the buffers of `kept`, or with none, for each update that is `None`."""

    def merge(name: str, buffer: Tree) -> Tree:
        if name in ("count", "gain") or buffer is None:
            return buffer
        other = jax.tree.map(lambda _: None, updates) if kept is None else getattr(kept, name)
        pick = lambda update, own, old: old if update is None else own
        return jax.tree.map(pick, updates, buffer, other, is_leaf=lambda node: node is None)

    return state._make(map(merge, state._fields, state))


def filled(params: Tree, value: Any = 0, dtype: Any = None) -> Tree:
    """A buffer like `params`, in float32 or wider: a sum in half precision drops small terms."""

    def fill(leaf: Any) -> Array:
        return jnp.full_like(leaf, value, dtype or _wide(leaf) or jnp.result_type(leaf))

    return jax.tree.map(fill, params)


def zero_count() -> Array:
    return jnp.zeros((), jnp.int32)


@compiled
def _updates(g: Operator, params: Tree, move: Move, like: Tree) -> Tree:
    g, params, move = control.alike((g, params, move))
    x = g._accept(params)
    change, step = move.change, jnp.asarray(move.rate, tree.real_dtype(x))
    if move.metric is not None:
        g, metric = fit_metric(g, move.metric)
        inverse = jax.tree.map(jnp.reciprocal, metric)
        change, step = optax.tree.mul(change, inverse), tree.scale(step, inverse)
    if move.decay is not None:
        change = tree.add_scaled(change, -move.decay, tree.cast(x, change))
    if isinstance(g, Zero):
        return tree.cast(change, like)
    v = tree.add(x, change)
    z = tree.cast(g._prox(v, step), params)
    updates = tree.cast(tree.sub(z, params), like)
    return jax.tree.map(_land_inside, updates, params, v, z) if g._constrains else updates


def _land_inside(update: Array, p: Array, v: Array, z: Array) -> Array:
    """Where `p + update` rounds past `z`, change the last bit so that it errs on the feasible side.

    That is the side away from `v`, the point before the prox, or else the side of `p`.
    """
    if jnp.iscomplexobj(update):
        return update
    u, p, v, z = lax.stop_gradient((update, p, v.astype(p.dtype), z))
    inward = jnp.sign(jnp.where(z == v, p - z, z - v))
    outside = inward * ((p + u).astype(p.dtype) - z) < 0
    nudged = jnp.nextafter(u, jnp.where(inward > 0, jnp.inf, -jnp.inf).astype(u.dtype))
    return update + jnp.where(outside, nudged - u, 0)


def _widen(x: Tree) -> Tree:
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, _wide(leaf)), x)


def _wide(leaf: Any) -> Any:
    """float32 for a leaf in half precision, and else `None`."""
    return jnp.float32 if jnp.result_type(leaf) in (jnp.bfloat16, jnp.float16) else None
