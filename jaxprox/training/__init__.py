"""Minibatch training by any optax optimizer."""
