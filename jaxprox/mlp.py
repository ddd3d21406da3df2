"""A fully connected network whose parameters are a plain list of `{"w", "b"}` layers."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprox.base import inputs, keys
from jaxprox.linalg.linear_maps import dot

__all__ = ["apply", "init"]


def init(
    key: Array,
    sizes: Sequence[int],
    *,
    initializer: Callable[..., Array] | None = None,
    dtype: Any = float,
) -> list[dict[str, Array]]:
    """A list with a `{"w", "b"}` for each layer; `w` has shape `(in, out)` and `b` starts at 0.

    Args:
        key: a key from `jax.random.key`.
        sizes: the number of inputs, the width of each hidden layer, and the number of outputs.
        initializer: `initializer(key, shape, dtype)` draws each `w`. The default is He's normal
            one, of variance `2 / in`, which keeps the size of a signal through ReLU layers. For
            deep `tanh` networks use `jax.nn.initializers.glorot_normal()`.
        dtype: of the parameters; JAX's default float unless given.

    Examples:
        >>> params = mlp.init(jax.random.key(0), [4, 8, 3])
        >>> print([layer["w"].shape for layer in params])
        [(4, 8), (8, 3)]
    """
    key = keys.as_key(key, "key")
    if not np.iterable(sizes) or len(sizes) < 2:
        raise ValueError(
            f"`sizes` must list the inputs, any hidden widths and the outputs, such as [4, 8, 3]; "
            f"got {inputs.describe(sizes)}."
        )
    if not jnp.issubdtype(dtype, jnp.inexact):
        raise TypeError(f"`dtype` must be a floating-point type, got {np.dtype(dtype)}.")
    widths = [inputs.as_count(size, f"sizes[{i}]", 1) for i, size in enumerate(sizes)]
    draw = initializer or jax.nn.initializers.he_normal()
    dtype = jax.dtypes.canonicalize_dtype(dtype)
    return [
        {"w": draw(jax.random.fold_in(key, i), shape, dtype), "b": jnp.zeros(shape[1], dtype)}
        for i, shape in enumerate(itertools.pairwise(widths))
    ]


def apply(
    params: Sequence[dict[str, Array]], x: Any, activation: Callable[[Array], Array] = jax.nn.relu
) -> Array:
    """`h ← activation(h @ w + b)` for each layer, with no activation after the last.

    So the outputs are predictions for regression, and logits for classification.

    Args:
        params: layers as from `init`.
        x: one sample, or any batch of them, with the inputs along the last axis.
        activation: a function of an array.

    Examples:
        >>> params = mlp.init(jax.random.key(0), [4, 8, 3])
        >>> print(mlp.apply(params, jnp.ones((10, 4)), jnp.tanh).shape)
        (10, 3)
    """
    layers = params if isinstance(params, list | tuple) else []
    if not layers or not all(isinstance(v, dict) and v.keys() >= {"w", "b"} for v in layers):
        raise TypeError(
            '`params` must be a list of {"w", "b"} layers, as from mlp.init; '
            f"got {inputs.describe(params)}."
        )
    if not callable(activation):
        raise TypeError(
            f"`activation` must be a function such as jnp.tanh, got {inputs.describe(activation)}."
        )
    # Integers then take the dtype of the weights, whichever that is.
    h = x if isinstance(x, Array) else inputs.as_array(x, "x")
    for i, layer in enumerate(layers):
        shape = jnp.shape(layer["w"])
        if len(shape) != 2:
            raise ValueError(
                f'`params[{i}]["w"]` must be a matrix, got shape {shape}. '
                "For a batch of networks use jax.vmap."
            )
        h = activation(h) if i else h
        if h.shape[-1:] != shape[:1]:
            source = f"the output of layer {i - 1}" if i else "`x`"
            raise ValueError(
                f"Layer {i} takes {shape[0]} inputs along the last axis, but {source} has shape "
                f"{h.shape}."
            )
        h = dot(h, layer["w"]) + jnp.broadcast_to(layer["b"], (*h.shape[:-1], shape[1]))
    return h
