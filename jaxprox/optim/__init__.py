"""Optax optimizers that minimise `f + g`, with exact zeros and constraints that hold."""

from jaxprox.optim.adaptive import proximal_adagrad, proximal_adam, proximal_rmsprop
from jaxprox.optim.plain import proximal, proximal_sgd

__all__ = ["proximal", "proximal_adagrad", "proximal_adam", "proximal_rmsprop", "proximal_sgd"]
