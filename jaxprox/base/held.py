"""Leaves of a model that are no variables: its functions, settings and random keys."""

import numbers
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxprox.base import inputs
from jaxprox.base.function import Function, as_function, is_function
from jaxprox.base.struct import Struct, static
from jaxprox.base.tree import Tree

_NNX_STATE = {"BatchStat", "RngState", "Cache"}  # kinds of `nnx.Variable` that nobody trains


class Held(Struct):
    """Stands where such a leaf was. It has no leaves itself, so solvers pass over it."""

    index: int = static()


class Holder:
    """Takes those leaves out of trees like `model`, and puts them back."""

    def __init__(self, model: Tree) -> None:
        self._structure: Any
        leaves, self._structure = jax.tree.flatten(model, is_leaf=inputs.is_number_list)
        places = _places(model)
        # Alone, a number or an integer array is a variable, as in `x0 = {"slope": 0}`.
        is_model = any(map(_is_setting, leaves, places))
        self._leaves = {
            i: leaf
            for i, (leaf, place) in enumerate(zip(leaves, places, strict=True))
            if is_model and _is_held(leaf, place)
        }

    def hold(self, model: Tree) -> Tree:
        """`model`, with its variables alone as leaves."""
        if not self._leaves:
            return model
        leaves = enumerate(self._structure.flatten_up_to(model))
        return self._structure.unflatten([Held(i) if i in self._leaves else v for i, v in leaves])

    def restore(self, value: Tree) -> Tree:
        """`value`, with every model in it whole again."""
        if not self._leaves:
            return value
        put = lambda node: self._leaves[node.index] if isinstance(node, Held) else node
        return jax.tree.map(put, value, is_leaf=lambda node: isinstance(node, Held))

    def adapt(self, value: Tree) -> Tree:
        """`value`, whose functions of the user's now take and give whole models."""
        if not self._leaves:
            return value
        adapted = lambda node: self._adapted(node) if type(node) is Function else node
        return jax.tree.map(adapted, value, is_leaf=is_function)

    def _adapted(self, function: Function) -> Callable[..., Any]:
        def call(*args: Any) -> Any:
            output = function(*self.restore(args))
            return self.hold(output) if jax.tree.structure(output) == self._structure else output

        call.__name__ = repr(function)
        return as_function(call, function.name)


def _places(node: Tree, around: frozenset[str] = frozenset()) -> list[frozenset[str]]:
    """For each leaf, the names of the classes that it lies in, but for plain containers."""
    if inputs.is_number_list(node) or jax.tree_util.all_leaves([node]):
        return [around]
    if not isinstance(node, dict | list | tuple):
        around |= {kind.__name__ for kind in type(node).__mro__}
    children = jax.tree.leaves(node, is_leaf=lambda child: child is not node)
    return [place for child in children for place in _places(child, around)]


def _is_setting(leaf: Any, place: frozenset[str]) -> bool:
    """Whether `leaf` could never be a variable."""
    is_key = isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)
    numeric = isinstance(leaf, numbers.Number | list | range) or hasattr(leaf, "__array__")
    in_class = bool(place) and (isinstance(leaf, bool) or is_key or not numeric)
    return in_class or not place.isdisjoint(_NNX_STATE)


def _is_held(leaf: Any, place: frozenset[str]) -> bool:
    """In a class, as Equinox has it, only arrays of floats are variables."""
    trains = hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jnp.inexact)
    return _is_setting(leaf, place) or (bool(place) and not trains)
