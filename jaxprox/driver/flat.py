"""Hold an `x` of many leaves as one vector during a solve.

XLA compiles each operation on each leaf on its own. This way only the user's functions see leaves.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox._jax.split import split
from jaxprox.base import inputs, tree
from jaxprox.base.struct import Struct, static
from jaxprox.base.tree import Tree
from jaxprox.core.loss import Loss
from jaxprox.core.operator import Operator, Wrapper, is_whole
from jaxprox.core.problem import Problem
from jaxprox.driver.settings import Settings
from jaxprox.prox._total_variation import is_uniform
from jaxprox.solvers._forward_backward import Descent
from jaxprox.solvers._lbfgs.solver import Lbfgs
from jaxprox.solvers._proximal_newton import ProximalNewton

_MANY = 8  # leaves. Fewer compile about as quickly as they are, and then nothing is copied


class Flat(Struct):
    """A pytree with one leaf, which stands for one with many."""

    vector: Array
    structure: Any = static()
    shapes: tuple[tuple[int, ...], ...] = static()


def suits_flat(solver: Any, problem: Problem, x: Tree) -> bool:
    """A loss with structure, a prox that couples entries and the other solvers need the leaves."""
    leaves, g = jax.tree.leaves(x), problem.prox
    if len(leaves) < _MANY or len({leaf.dtype for leaf in leaves}) > 1 or tree.is_complex(x):
        return False
    plain = problem.fun is not None and not isinstance(problem.fun, Loss)
    by_entry = g._is_zero or (g._separable and is_whole(g, x))
    takes_g_whole = isinstance(solver, Descent | Lbfgs | ProximalNewton)
    # One vector would put all the leaves on the same devices.
    return plain and by_entry and takes_g_whole and jax.device_count() == 1


def flattened(problem: Problem, x: Tree, settings: Settings) -> tuple[Problem, Flat, Settings]:
    """The same solve, of a `Flat`. `restored` undoes it in the result."""
    flat, g = _flatten(x), problem.prox
    g = g if g._is_zero or is_uniform(g) else OnLeaves(g)
    problem = problem._with(fun=_LossOnLeaves(problem), prox=g, _args=(), _has_aux=False)

    def is_like_x(node: Any) -> bool:
        leaves, structure = jax.tree.flatten(node)
        return (structure, tuple(map(jnp.shape, leaves))) == (flat.structure, flat.shapes)

    flatten = lambda node: _flatten(node) if is_like_x(node) else node
    settings = settings.replace(state=jax.tree.map(flatten, settings.state, is_leaf=is_like_x))
    if (extra := settings.recorder.extra) is not None:
        recorder = settings.recorder.replace(extra=lambda v: extra(restored(v)))
        settings = settings.replace(recorder=recorder)
    return problem, flat, settings


def restored(value: Tree) -> Tree:
    """`value`, with the leaves of each `Flat` in it."""

    def restore(node: Any) -> Any:
        if not isinstance(node, Flat):
            return node
        parts = split(node.vector, [math.prod(shape) for shape in node.shapes])
        return node.structure.unflatten(map(jnp.reshape, parts, node.shapes))

    return jax.tree.map(restore, value, is_leaf=lambda node: isinstance(node, Flat))


def _flatten(x: Tree) -> Flat:
    leaves, structure = jax.tree.flatten(x)
    return Flat(tree.ravel(leaves)[0], structure, tuple(map(jnp.shape, leaves)))


class _LossOnLeaves(Loss):
    problem: Problem

    def _value(self, x: Tree) -> Array:
        return self.problem._f(restored(x))


class OnLeaves(Wrapper):
    """A separable operator that treats the leaves differently."""

    g: Operator

    _piecewise = property(lambda self: self.g._piecewise)

    def _prox(self, x: Tree, step: Tree) -> Tree:
        return _flat(
            self.g._prox(restored(x), step if inputs.is_scalar(step) else restored(step)), x
        )

    def _value(self, x: Tree) -> Array:
        return self.g._value(restored(x))

    def _contains(self, x: Tree, tol: Any) -> Array:
        return self.g._contains(restored(x), tol)

    def _subdifferential(self, x: Tree) -> tuple[Tree, Tree]:
        lower, upper = self.g._subdifferential(restored(x))
        return _flat(lower, x), _flat(upper, x)

    def _subgradient(self, x: Tree) -> Tree:
        return _flat(self.g._subgradient(restored(x)), x)


def _flat(value: Tree, like: Flat) -> Flat:
    return like.replace(vector=tree.ravel(value)[0].astype(like.vector.dtype))
