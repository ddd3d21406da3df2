"""Write `format_<n>/` for the format of this checkout, unless that folder exists.

Its files stand for what users hold, so never write them again. Format 1 was written by a checkout
of e9c8b90 and format 2 by one of 854949b, on JAX 0.10.2, with `tests/promises` copied into it:

    python -m tests.promises.write
"""

import functools
import inspect
import json
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import orbax.checkpoint as ocp
import pandas as pd
import polars as pl
import scipy.sparse
from jax.experimental.sparse import BCOO

import jaxprox
from jaxprox import Problem, diagnostics, losses, minimize, mlp, models, prox, solvers
from jaxprox import projections as sets
from tests.catalogue import CATALOGUE, OFFSET, WIDE
from tests.promises import stored
from tests.promises.stored import COLUMNS, POINT, X, Y

VERSION = jaxprox._pickling.table.FORMAT if hasattr(jaxprox, "_pickling") else 1
FOLDER = stored.folder(VERSION)
SPARSE = scipy.sparse.csr_array(np.where(abs(X) > 0.4, X, 0))
THREE = np.digitize(Y, np.quantile(Y, [1 / 3, 2 / 3]))
WORDS = np.array(["low", "mid", "high"])[THREE]
FRAME = pd.DataFrame(X, columns=COLUMNS)
WEIGHTS = np.linspace(0.5, 1.5, len(Y))


def operators():
    point = lambda shape: 2 * np.cos(np.arange(np.prod(shape)) ** 2.0).reshape(shape)
    x, l1 = point((6,)), prox.l1(0.4)
    others = {
        "custom": prox.custom(stored.shrink, stored.half_square),
        "custom:public": prox.custom(prox.soft_threshold, separable=True),
        "level_set": sets.level_set(stored.half_square, 1.5),
        "multiple": 0.5 * prox.custom(stored.shrink, stored.half_square),
        "sum:tilted": l1 + prox.linear(0.2),
        "sum:section": sets.box(-0.5, 0.5) + sets.hyperplane(np.ones(6), 0.3),
        "sum:monotone": sets.isotonic() + sets.box(-0.5, 0.5),
        "compose:scipy": prox.compose(l1, scipy.sparse.csr_array(WIDE), OFFSET),
        "compose:bcoo": prox.compose(l1, BCOO.fromdense(WIDE)),
        "compose:function": prox.compose(l1, stored.differences),
    }
    cases = {name: (case.build(), point(case.shape)) for name, case in CATALOGUE.items()}
    cases |= {name: (g, x) for name, g in others.items()}
    parts = prox.tree([{"w": l1, "b": None}, sets.non_negative()])
    return cases | {"tree:nested": (parts, [{"w": x, "b": x}, (x, x)])}


def problems():
    made = {
        "least_squares": losses.least_squares(X, Y),
        "least_squares:sparse": losses.least_squares(SPARSE, Y),
        "least_squares:function": losses.least_squares(stored.differences, Y[:2]),
        "huber": losses.huber(X, Y),
        "poisson": losses.poisson(X, THREE),
        "logistic": losses.logistic(X, Y > 0.5),
        "hinge": losses.hinge(X, Y > 0.5),
        "quadratic": losses.quadratic(X.T @ X, POINT),
        "moreau_envelope": losses.moreau_envelope(prox.l1(0.4), 0.5),
        "problem": Problem(losses.least_squares(X, Y), prox.l1(0.4)),
        "problem:own": Problem(stored.distance, stored.shrink, (Y[:3], "m"), has_aux=True),
    }
    if VERSION >= 2:
        band = sets.constraint(stored.differences, [-0.6, 0.2], [-0.4, 0.4])
        made |= {
            "least_squares:rows": losses.least_squares(
                BCOO.fromdense(SPARSE.toarray(), n_batch=1), Y
            ),
            "huber:weights": losses.huber(X, Y, 0.5, weights=WEIGHTS),
            "residuals": losses.residuals(stored.misfit, X, Y),
            "residuals:weights": losses.residuals(stored.misfit, X, Y, weights=WEIGHTS),
            # A constraint has no projection, so only its value at the point can be read.
            "constraint:met": Problem(stored.half_square, band + prox.l1(0.4)),
            "constraint:broken": Problem(None, sets.constraint(stored.half_square, 1.0)),
        }
    return made


def solve(name, solver, max_steps=3):
    problem = stored.problem_for(name)
    options = {"solver": solver, "tol": 0, "max_steps": max_steps, "history": True}
    return minimize(problem.fun, POINT, prox=problem.prox, **options)


def results():
    made = {name: solve(name, solver) for name, solver in stored.solvers(VERSION).items()}
    own = {"args": (Y[:3], "m"), "has_aux": True, "history": stored.half_square, "max_steps": 20}
    batch = jax.vmap(lambda w: minimize(losses.least_squares(X, Y), POINT, prox=prox.l1(w)))
    return made | {"aux": minimize(stored.distance, POINT, **own), "batch": batch(OFFSET)}


def fits():
    made = {
        "least_squares": models.least_squares(X, Y),
        "nnls": models.nnls(X, Y),
        "ridge:targets": models.ridge(X, np.stack([Y, Y**2], 1), 0.1),
        "lasso": models.lasso(X, Y, 0.1),
        "lasso:working_set": models.lasso(SPARSE, Y, 0.1, solver=solvers.working_set()),
        "elastic_net": models.elastic_net(X, Y, 0.1),
        "group_lasso": models.group_lasso(X, Y, 0.1, [0, 1, 1]),
        "kernel_ridge:rbf": models.kernel_ridge(X, Y, 0.1),
        "kernel_ridge:linear": models.kernel_ridge(X, Y, 0.1, "linear"),
        "kernel_ridge:polynomial": models.kernel_ridge(SPARSE, Y, 0.1, "polynomial"),
        "kernel_ridge:own": models.kernel_ridge(X, Y, 0.1, stored.kernel),
        "logistic": models.logistic(X, Y > 0.5, 0.05),
        "logistic:words": models.logistic(X, WORDS, 0.05),
        "svm": models.svm(X, THREE, 0.1),
        "svm:words": models.svm(X, np.where(Y > 0.5, "yes", "no"), 0.1),
    }
    if VERSION >= 2:
        made |= {
            "lasso:pandas": models.lasso(FRAME, pd.Series(Y), 0.1),
            "lasso:positive": models.lasso(X, Y, 0.1, penalty_weights=[0, 1, 2], positive=True),
            "group_lasso:working_set": models.group_lasso(
                X, Y, 0.1, [0, 1, 1], solver=solvers.working_set()
            ),
            "kernel_ridge:pandas": models.kernel_ridge(FRAME, Y, 0.1),
            "logistic:polars": models.logistic(pl.DataFrame(X, COLUMNS), pl.Series(WORDS), 0.05),
            "poisson": models.poisson(X, THREE, 0.05),
            "poisson:offset": models.poisson(FRAME, THREE, 0.05, 0.5, np.log(WEIGHTS)),
            "svm:pandas": models.svm(FRAME, pd.Series(WORDS, dtype="category"), 0.1),
        }
    return made


def searches():
    made = {
        "path": models.path(models.lasso, X, Y, num_alphas=3),
        "cross_validation": models.cross_validate(models.logistic, X, WORDS, [0.1, 0.03], 2),
    }
    if VERSION >= 2:
        made |= {
            "path:poisson": models.path(models.poisson, X, THREE, [0.03, 0.3, 0.1]),
            "cross_validation:pandas": models.cross_validate(
                models.lasso, FRAME, Y, [0.1, 0.03], 2
            ),
        }
    return made


def write(name, thing, protocol=4):
    (FOLDER / f"{name}.pickle").write_bytes(pickle.dumps(thing, protocol))


def expect(name, numbers):
    rows = (f"{json.dumps(key)}: {json.dumps(stored.plain(v))}" for key, v in numbers.items())
    (FOLDER / f"{name}.json").write_text("{\n" + ",\n".join(rows) + "\n}\n")


def write_solves():
    """Solves that were stopped after one step, and where they end."""
    solves = {}
    for name in stored.RESUMED:
        problem, solver = stored.problem_for(name), stored.solvers(VERSION)[name]
        solves[name] = problem, solver, solve(name, solver, 1).state
    write("solves", solves)
    expect("solves", {name: stored.finish(*parts) for name, parts in solves.items()})


def write_neuron():
    """A run of `train` on a model, and its weights two epochs later."""
    run = stored.train(
        stored.Neuron(jnp.asarray(POINT), stored.half_tanh), 2, loss=stored.neuron_loss
    )
    write("neuron", run)
    resumed = stored.train(run.x, 2, run.state, stored.neuron_loss)
    expect("neuron", {"run": run.x.w, "resumed": resumed.x.w})


def main():
    jax.config.update("jax_enable_x64", True)
    FOLDER.mkdir()
    made = {}
    for make in (operators, problems, results, fits, searches):
        name = make.__name__
        made[name] = make()
        write(name, made[name])
        expect(name, {key: stored.READERS[name](v) for key, v in made[name].items()})

    params = mlp.init(jax.random.key(0), [3, 2, 1])
    states = {name: o.init(params) for name, o in stored.optimizers().items()}
    for _ in range(2):
        moved, states = stored.step_each(params, states)
        params = moved["adam"]
    run = stored.train(params, 2)
    write("training", {"params": params, "states": states, "run": run})
    write("treedef", jax.tree.flatten(states))
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(FOLDER.resolve() / "checkpoint", {"params": params, "states": states})
    (FOLDER / "checkpoint" / "commit_success.txt").write_text("")  # it names the writer's folder
    numbers = {
        "outputs": mlp.apply(params, X),
        "step": stored.step_each(params, states),
        "run": stored.of_result(run),
        "resumed": stored.of_result(stored.train(params, 2, run.state)),
    }
    expect("training", numbers)

    spaces = [jaxprox, *filter(inspect.ismodule, map(vars(jaxprox).get, jaxprox.__all__))]
    public = {f"{m.__name__}.{name}": getattr(m, name) for m in spaces for name in m.__all__}
    others = {
        "public": {name: v for name, v in public.items() if not inspect.ismodule(v)},
        "solvers": stored.solvers(VERSION),
        "rules": stored.rules(),
        "statuses": list(jaxprox.Status),
        "model": functools.partial(models.elastic_net, l1_ratio=0.9),
        "softmax": losses.softmax(X, THREE),
        "curvature": diagnostics.curvature(losses.quadratic(jnp.diag(jnp.arange(1.0, 4))), POINT),
    }
    write("others", others)
    few = made["results"]["proximal_gradient"], made["fits"]["kernel_ridge:polynomial"]
    write("protocol_0", few, 0)
    if VERSION >= 2:
        write_solves()
        write_neuron()


if __name__ == "__main__":
    main()
