"""Subgradient against ISTA against FISTA on one lasso, each beside its guarantee.

To draw them too: python examples/convergence_rates.py picture.png
"""

import sys
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from sklearn.datasets import load_breast_cancer

import jaxprox
from jaxprox import bounds, diagnostics, losses, plot, prox, solvers, steps

jax.config.update("jax_enable_x64", True)

X, y = load_breast_cancer(return_X_y=True)
A, b = (X - X.mean(axis=0)) / X.std(axis=0), y - y.mean()
f, g, x0 = losses.least_squares(A, b), prox.l1(0.5), np.zeros(30)

best = jaxprox.minimize(f, x0, prox=g, solver=solvers.fista())
R, L = np.linalg.norm(best.x), diagnostics.curvature(f, x0).lipschitz
run = partial(jaxprox.minimize, x0=x0, tol=0, max_steps=1000)


def whole(x):
    return f(x) + g.value(x)


# The subgradient method sees f + g as one function with kinks. Its bound needs the steepest slope
# on the way, so the history records that too.
rule = steps.diminishing(2 / L)
slope = lambda x: jnp.linalg.norm(jax.grad(whole)(x))
results = {
    "subgradient": run(whole, solver=solvers.subgradient(rule, output="last"), history=slope),
    "ISTA": run(f, prox=g, solver=solvers.proximal_gradient(1 / L), history=True),
    "FISTA": run(f, prox=g, solver=solvers.fista(1 / L, restart=False), history=True),
}
G = np.max(results["subgradient"].history.extra)
guarantees = {
    "subgradient": partial(bounds.subgradient, radius=R, max_slope=G, step_size=rule),
    "ISTA": partial(bounds.proximal_gradient, radius=R, step_size=1 / L),
    "FISTA": partial(bounds.fista, radius=R, step_size=1 / L),
}

print("method        error after 1,000 steps   guaranteed   steps that guarantee 0.01")
for name, result in results.items():
    error, bound = np.min(result.history.value) - best.value, guarantees[name]
    print(f"{name:11} {error:25.1e} {bound(1000):12.1e} {bounds.steps_needed(bound, 0.01):27,}")

if len(sys.argv) > 1:
    ax = plot.convergence(results, best.value, bounds=guarantees)
    ax.set(xscale="log", xlim=(1, 1000), title="Lasso on the breast cancer data")
    ax.legend(ncols=2, loc="lower left")
    ax.figure.set_size_inches(7, 4)
    ax.figure.savefig(sys.argv[1], dpi=100)
