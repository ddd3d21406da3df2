"""An optax optimizer as an argument of a compiled function."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxprox.base import inputs
from jaxprox.base.function import as_function
from jaxprox.base.struct import Struct
from jaxprox.base.tree import Tree
from jaxprox.training.batches import Data, loss_on


class _NeedsLoss(Exception):
    """The optimizer evaluates the loss, as a line search does."""


class Optimizer(Struct):
    init: Callable[..., Any]
    call_update: Callable[..., Any]

    def update(
        self, grads: Tree, state: Any, params: Tree, value: Array, loss: Any, batch: Data
    ) -> tuple[Tree, Any]:
        # Most optimizers need no batch, and without one a single trace serves every batch size.
        try:
            return self.call_update(grads, state, params, value, None, None)
        except _NeedsLoss:
            pass
        return self.call_update(grads, state, params, value, loss, batch)


def skips_bad_batches(state: Any) -> bool:
    """Whether the optimizer with this state may leave out a step that is not finite."""
    if isinstance(state, optax.ApplyIfFiniteState):
        return True
    if isinstance(state, optax.MultiStepsState) and jax.tree.leaves(state.skip_state):
        return True
    children = jax.tree.leaves(state, is_leaf=lambda node: node is not state)
    return any(child is not state and skips_bad_batches(child) for child in children)


def as_optimizer(optimizer: Any) -> Optimizer:
    if not all(callable(getattr(optimizer, name, None)) for name in ("init", "update")):
        raise TypeError(
            "`optimizer` must be an optax optimizer, already called, such as optax.adam(1e-3); "
            f"got {inputs.describe(optimizer)}."
        )
    if isinstance(optimizer, optax.MultiSteps):  # it passes on extra arguments, but does not say so
        optimizer = optax.GradientTransformationExtraArgs(optimizer.init, optimizer.update)
    update = functools.partial(_update, optax.with_extra_args_support(optimizer).update)
    return Optimizer(as_function(optimizer.init, "optimizer"), as_function(update, "optimizer"))


def _update(
    update: Callable[..., Any],
    grads: Tree,
    state: Any,
    params: Tree,
    value: Array,
    loss: Any,
    batch: Data,
) -> tuple[Tree, Any]:
    def value_fn(params: Tree) -> Array:
        if loss is None:
            raise _NeedsLoss
        return loss_on(loss, params, batch)

    def grad_fn(params: Tree, _: Any) -> Tree:
        return jax.tree.map(jnp.conj, jax.grad(value_fn)(params))

    # SAM takes no other keyword, and line searches refuse this one. A chain hides the signatures.
    is_sam = lambda node: isinstance(node, optax.contrib.SAMState)
    if any(map(is_sam, jax.tree.leaves(state, is_leaf=is_sam))):
        return update(grads, state, params, grad_fn=grad_fn)
    # Line searches, Polyak steps and plateau schedules ask for these.
    return update(grads, state, params, value=value, grad=grads, value_fn=value_fn)
