"""What the stored objects were made from, and the numbers that are read off them.

The pickles refer to the functions here by name, so neither they nor this file may move.
"""

import dataclasses
import functools
import pathlib
import pickle
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxprox
from jaxprox import losses, mlp, optim, projections, prox, steps
from tests.catalogue import CATALOGUE

FORMATS = (1, 2)  # those that have a folder of files
X = np.sin(np.arange(36.0).reshape(12, 3) ** 2)
Y = X @ np.array([2.0, 0.0, -1.0]) + 0.5 + 0.1 * np.cos(np.arange(12.0))
POINT = np.array([0.3, -0.2, 0.1])
COLUMNS = ["width", "age", "load"]
RESUMED = (
    "admm",
    "augmented_lagrangian",
    "fista",
    "interior_point",
    "lbfgs",
    "levenberg_marquardt",
)


def folder(version):
    return pathlib.Path(__file__).parent / f"format_{version}"


def load(name, version):
    return pickle.loads((folder(version) / f"{name}.pickle").read_bytes())


def shrink(x, step):
    return x / (1 + step)


def half_square(x):
    return jnp.sum(x**2) / 2


def differences(x):
    return x[1:] - x[:-1]


def half_tanh(x):
    return jnp.tanh(x / 2)


def kernel(x, z):
    return (1 + x @ z) ** 2


def schedule(count):
    return 0.1 / (1 + count)


def distance(x, b, unit):
    return half_square(x - b), {unit: x[0]}


def misfit(x, A, y):
    return A @ x + (A @ x) ** 3 / 10 - y


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Neuron:
    """A model with a leaf that is no variable, as in Equinox."""

    w: jax.Array
    link: Callable


def neuron_loss(model, x, y):
    return jnp.mean((model.link(x @ model.w) - y) ** 2)


def network_loss(params, x, y):
    return jnp.mean((mlp.apply(params, x, jnp.tanh)[:, 0] - y) ** 2)


@functools.cache
def catalogue():
    return {name: case.build() for name, case in CATALOGUE.items()}


def rules():
    return {
        "backtracking": steps.backtracking(),
        "barzilai_borwein": steps.barzilai_borwein(),
        "diminishing": steps.diminishing(0.1),
        "exact": steps.exact(),
        "geometric": steps.geometric(0.1, 0.9),
        "polyak": steps.polyak(0.0),
    }


def solvers(version=FORMATS[-1]):
    """Those of the release that wrote that format."""
    make = jaxprox.solvers
    names = """admm alternating_projections douglas_rachford fista gradient_descent primal_dual
        projected_gradient proximal_gradient proximal_newton proximal_point subgradient
        working_set"""
    made = {name: getattr(make, name)() for name in names.split()} | {
        "gradient_descent:heavy_ball": make.gradient_descent(0.05, momentum=0.5),
        "gradient_descent:nesterov": make.gradient_descent(schedule, nesterov=True),
    }
    if version >= 2:
        names = "augmented_lagrangian interior_point lbfgs levenberg_marquardt"
        made |= {name: getattr(make, name)() for name in names.split()} | {
            "admm:fixed": make.admm(2.0, adaptive=False, relaxation=1.2),
            "fista:fixed": make.fista(0.05, restart=False, strong_convexity=0.5),
            "lbfgs:ball": make.lbfgs(memory=3),
            "subgradient:last": make.subgradient(0.05, normalize=True, output="last"),
        }
    return made


def problem_for(name):
    """One that the solver of that name can take."""
    fun, g = losses.least_squares(X, Y), prox.l1(0.4)
    if name.startswith("gradient_descent"):
        g = None
    elif name in ("projected_gradient", "lbfgs:ball"):
        g = projections.l2_ball(1.0)
    elif name == "alternating_projections":
        fun, g = None, projections.l2_ball(1.0, 1.0) + projections.halfspace(np.ones(3), 2.0)
    elif name in ("admm", "primal_dual"):
        g += prox.compose(prox.l1(0.3), differences)
    elif name == "interior_point":
        g = projections.polyhedron([[1.0, 1.0, -1.0], [0.0, 1.0, 1.0]], [2.0, 1.0]) + g
    elif name == "augmented_lagrangian":
        g = projections.constraint(half_square, upper=1.0) + g
    elif name == "levenberg_marquardt":
        fun, g = losses.residuals(misfit, X, Y), projections.box(-0.7, 3.0)
    return jaxprox.Problem(fun, g)


def optimizers():
    g = prox.l1(0.05)
    return {
        "proximal": optax.chain(optax.sgd(0.1), optim.proximal(g, learning_rate=0.1)),
        "sgd": optim.proximal_sgd(schedule, g),
        "momentum": optim.proximal_sgd(0.1, g, momentum=0.9),
        "adam": optim.proximal_adam(0.1, g),
        "adagrad": optim.proximal_adagrad(0.1, g),
        "rmsprop": optim.proximal_rmsprop(0.1, g),
        "rmsprop_full": optim.proximal_rmsprop(0.1, g, centered=True, momentum=0.5),
    }


@jax.jit
def step_each(params, states):
    """The parameters and the state after one step of each optimizer."""
    grads = jax.grad(network_loss)(params, X, Y)
    steps = {name: o.update(grads, states[name], params) for name, o in optimizers().items()}
    moved = {name: optax.apply_updates(params, step[0]) for name, step in steps.items()}
    return moved, {name: step[1] for name, step in steps.items()}


def train(params, epochs, state=None, loss=network_loss):
    # One batch, so that the numbers do not depend on JAX's random shuffle.
    options = {"key": jax.random.key(0), "optimizer": optimizers()["adam"], "batch_size": None}
    data = {"data": (X[:8], Y[:8]), "validation": (X[8:], Y[8:])}
    return jaxprox.train(loss, params, epochs=epochs, state=state, **options, **data)


def read(thing, names):
    return {name: getattr(thing, name) for name in names.split()}


def read_later(thing, name):
    """An attribute that e9c8b90 lacks. `None` has no leaves, so it adds no number."""
    return {name: getattr(thing, name, None)}


def of_operator(case):
    g, x = case
    return g(x, 0.7)


def of_problem(problem):
    if not isinstance(problem, jaxprox.Problem):
        problem = jaxprox.Problem(problem)
    return jax.jit(lambda p: (p.value(POINT), p.grad(POINT)))(problem)


def of_result(result):
    history = result.history and read(result.history, "value residual step_size extra")
    numbers = read(result, "x value aux status residual num_steps converged")
    return numbers | read_later(result, "multipliers") | {"history": history}


def of_fit(fit):
    numbers = read(fit, "coef intercept classes") | {"predict": fit.predict(X[:4])}
    if fit.classes is not None:
        numbers["scores"] = fit.decision_function(X[:4])
    return numbers | read_later(fit, "feature_names") | {"result": of_result(fit.result)}


def of_search(search):
    if hasattr(search, "coefs"):
        return read(search, "alphas coefs intercepts values status num_steps converged")
    names = "alphas scores alpha fold_scores folds status converged"
    return read(search, names) | {"fit": of_fit(search.fit)}


READERS = {
    "operators": of_operator,
    "problems": of_problem,
    "results": of_result,
    "fits": of_fit,
    "searches": of_search,
}


def finish(problem, solver, state):
    """The answer of a solve that goes on from `state`."""
    result = jaxprox.minimize(problem.fun, None, prox=problem.prox, solver=solver, state=state)
    return read(result, "x value multipliers converged")


def plain(numbers):
    """A pytree of arrays as a flat dictionary of lists, for JSON."""
    leaves = jax.tree.leaves_with_path(numbers)
    return {jax.tree_util.keystr(path): np.asarray(leaf).tolist() for path, leaf in leaves}
