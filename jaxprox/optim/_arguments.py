"""Check an optimizer's arguments, and fit its operator to what optax's wrappers hand on."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxprox import prox
from jaxprox.base import inputs
from jaxprox.base.struct import dynamic_fields
from jaxprox.base.tree import Tree
from jaxprox.core.algebra import Sum
from jaxprox.core.operator import Operator, as_operator
from jaxprox.prox._tree import Blocks

Factory = TypeVar("Factory", bound=Callable[..., Any])

_ROUNDING = 1e-6  # how far below 0 a schedule that ends at 0 may land
_OPTIONAL = ("weight_decay",)  # in an injected state only if given, as checkpoints may lack them


class _Fixed(NamedTuple):
    """An argument in a wrapping that is neither a number nor a function."""

    value: Any


class _Signature(inspect.Signature):
    def bind(self, /, *args: Any, **kwargs: Any) -> inspect.BoundArguments:
        bound = super().bind(*args, **kwargs)
        unused = [n for n in _OPTIONAL if n in self.parameters and n not in bound.arguments]
        bound.apply_defaults()
        for name in ("operator", *unused):
            bound.arguments[name] = _Fixed(bound.arguments[name])
        return bound


def injectable(factory: Factory) -> Factory:
    """Keep `optax.inject_hyperparams` from taking `operator` for a schedule.

    It takes every callable for one, and finds the arguments by binding the factory's signature.
    """
    plain = inspect.signature(factory)
    signature = _Signature([*plain.parameters.values()], return_annotation=plain.return_annotation)
    factory.__signature__ = signature  # type: ignore[attr-defined]
    return factory


def checked_operator(operator: Any) -> Operator:
    return as_operator(_unwrapped(operator), "operator")


def _unwrapped(argument: Any) -> Any:
    return argument.value if isinstance(argument, _Fixed) else argument


def as_schedule(learning_rate: Any) -> Callable[[Array], Array]:
    """A number or a schedule, as a checked function of the count of steps."""
    if isinstance(learning_rate, Operator | _Fixed):
        raise TypeError(
            "`learning_rate` must be a number or a schedule, got an operator: "
            "the order is (learning_rate, operator)."
        )
    if not callable(learning_rate) and not inputs.is_traced(learning_rate):
        learning_rate = non_negative(learning_rate, "learning_rate")

    def schedule(count: Array) -> Array:
        rate = learning_rate(count) if callable(learning_rate) else learning_rate
        rate = inputs.as_parameter(rate, "learning_rate", scalar=True)
        rate = inputs.require(rate, "learning_rate", "non-negative", lambda v: v >= -_ROUNDING)
        return jnp.where(rate < 0, 0, rate)

    return schedule


def non_negative(value: Any, name: str) -> Array:
    return inputs.in_interval(_unwrapped(value), name, "[0, inf)")


def decay_rate(value: Any, name: str) -> Array:
    return inputs.in_interval(value, name, "[0, 1)")


def trained(params: Tree, updates: Tree) -> Tree:
    """The leaves of `params` that have an update, as arrays."""
    if params is None:
        raise ValueError(
            "A proximal optimizer needs `params`, got None: call update(grads, state, params)."
        )
    pick = lambda update, p: None if update is None else inputs.as_array(p, "params")
    return jax.tree.map(pick, updates, params, is_leaf=lambda node: node is None)


def restrict(node: Any, params: Tree) -> Any:
    """An operator, or a field of one, without the parts that `optax.masked` hid in `params`."""
    if not any(map(_is_masked, jax.tree.leaves(params, is_leaf=_is_masked))):
        return node
    if _is_masked(params):
        return params
    if isinstance(node, Blocks):
        return prox.tree(restrict(node.prefix.unflatten(node.parts), params))
    if isinstance(node, Sum):
        return node.replace(parts=tuple(restrict(g, params) for g in node.parts))
    if isinstance(node, Operator):
        return node.replace(**{k: restrict(v, params) for k, v in dynamic_fields(node).items()})
    (children, structure), (blocks, wanted) = _children(node), _children(params)
    if structure != wanted or jax.tree_util.treedef_is_leaf(structure):
        return node
    return structure.unflatten(map(restrict, children, blocks))


def _is_masked(node: Any) -> bool:
    return isinstance(node, optax.MaskedNode)


def _children(node: Any) -> tuple[list[Any], Any]:
    return jax.tree.flatten(node, is_leaf=lambda child: child is not node)
