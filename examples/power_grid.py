"""A sparse QP of 20,000 unknowns: the cheapest way to supply a grid, and the price at each node."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

from jaxprox import losses, minimize, projections, prox

jax.config.update("jax_enable_x64", True)
rng, side = np.random.default_rng(0), 100

# A line joins each node of a square to its neighbours, and one node in fifty has a power plant.
chain, eye = sp.eye_array(side, side - 1) - sp.eye_array(side, side - 1, k=-1), sp.eye_array(side)
lines = sp.hstack([sp.kron(chain, eye), sp.kron(eye, chain)])
plants = sp.eye_array(side**2, format="csc")[:, rng.choice(side**2, 200, replace=False)]
demand, fuel = rng.uniform(0.5, 1.5, side**2), rng.uniform(20, 60, 200)

# The unknowns are the output of each plant, then the flow on each line, whose losses are quadratic.
each = lambda plant, line: np.append(np.broadcast_to(plant, 200), np.full(lines.shape[1], line))
cost = losses.quadratic(sp.diags_array(each(0.0, 0.1)), each(fuel, 0.0))
limits = projections.box(each(0.0, -20.0), each(80.0, 20.0))
supply = sp.hstack([plants, lines])


def dispatch(demand):
    balance = prox.compose(projections.box(demand, demand), supply)
    return minimize(cost, jnp.zeros(supply.shape[1]), prox=limits + balance)


result = dispatch(demand)
prices, idle = -result.multipliers[1], int(jnp.sum(result.x[:200] == 0))
print(result)
print(f"{idle} of 200 plants are off. Prices run from {prices.min():.1f} to {prices.max():.1f}.")
