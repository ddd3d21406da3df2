"""Optax optimizers that minimise `f + g`, with exact zeros and constraints that hold."""

from jaxprox.optim._adagrad import proximal_adagrad
from jaxprox.optim._adam import proximal_adam
from jaxprox.optim._rmsprop import proximal_rmsprop
from jaxprox.optim._sgd import proximal, proximal_sgd

__all__ = ["proximal", "proximal_adagrad", "proximal_adam", "proximal_rmsprop", "proximal_sgd"]
