"""A linear program, and what one more unit of each resource is worth.

A workshop makes desks, tables and chairs from wood, finishing hours and carpentry hours. The
multiplier of each limit is its shadow price, which is also the derivative of the profit in it.
"""

import jax
import jax.numpy as jnp
import numpy as np

import jaxprox
from jaxprox import losses, projections

products, resources = ["desks", "tables", "chairs"], ["wood", "finishing", "carpentry"]
profit = np.array([60.0, 30.0, 20.0])
needs = np.array([[8.0, 6.0, 1.0], [4.0, 2.0, 1.5], [2.0, 1.5, 0.5]])
stock = np.array([48.0, 20.0, 8.0])


def plan(stock):
    limits = projections.polyhedron(needs, stock) + projections.non_negative()
    loss = losses.quadratic(np.zeros((3, 3)), -profit)
    result = jaxprox.minimize(loss, jnp.zeros(3), prox=limits)
    return -result.value, result


(total, result), slopes = jax.jit(jax.value_and_grad(plan, has_aux=True))(stock)
prices, floors = result.multipliers  # one entry for each term, in the order written

print(f"profit: {total:.2f}\n\nproduct     made   must earn this much more to be made")
for name, made, floor in zip(products, result.x, floors, strict=True):
    print(f"{name:9} {made:6.2f} {abs(floor):6.2f}")
print("\nresource    left  price  d profit / d stock")
for name, left, price, slope in zip(
    resources, stock - needs @ result.x, prices, slopes, strict=True
):
    print(f"{name:9} {abs(left):6.2f} {price:6.2f} {slope:6.2f}")
