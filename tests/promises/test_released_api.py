"""A program written for a release keeps working: names may be added, but never taken or moved."""

import importlib
import json
import operator
import pathlib

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxprox
from jaxprox import Problem, bounds, losses, minimize, models, projections, prox, solvers
from tests.promises import stored, surface
from tests.promises.stored import POINT, X, Y

RELEASES = {"e9c8b90": "released_api.json", "854949b": "released_api_854949b.json"}
FIGURES = ("step", "value", "residual", "step_size")


@pytest.fixture(params=RELEASES)
def released(request):
    return json.loads((pathlib.Path(__file__).parent / RELEASES[request.param]).read_text())


def breaks(old, new):
    """The arguments that a call which suited `old` can no longer pass, or must now pass."""
    bare = lambda argument: argument.lstrip("/:").partition("=")[0]
    now = {bare(argument): (place, argument) for place, argument in enumerate(new)}
    broken = []
    for place, was in enumerate(old):
        if was.startswith("*"):  # its name is free
            kept = any(v.count("*") == was.count("*") for v in new if v.startswith("*"))
        else:
            moved, argument = now.pop(bare(was), (None, "/"))
            by_place = was[0] == ":" or (moved == place and argument[0] != ":")
            by_name = was[0] == "/" or argument[0] != "/"
            default = "=" not in was or was.partition("=")[2] == argument.partition("=")[2]
            kept = by_place and by_name and default
        broken += [] if kept else [was]
    return broken + [v for _, v in now.values() if "=" not in v and v[0] != "*"]


@pytest.mark.parametrize(
    ("new", "broken"),
    [
        ("a b=1 :c=2 **rest", ""),
        ("a=0 b=1 c=2 d=3 :e=4 **options", ""),
        ("a :c=2 **rest", "b=1"),
        ("b=1 a :c=2 **rest", "a b=1"),
        ("a b=2 :c **rest", "b=1 :c=2"),
        ("/a :b=1 :c=2 **rest", "a b=1"),
        ("a b=1 :c=2 :d", "**rest :d"),
    ],
)
def test_the_comparison_allows_additions_only(new, broken):
    assert breaks(["a", "b=1", ":c=2", "**rest"], new.split()) == broken.split()


def test_names_arguments_and_attributes(released):
    now = surface.surface()
    assert not released.keys() - now.keys()
    broken = {k: breaks(old, now[k]) for k, old in released.items() if old is not None}
    assert not {name: arguments for name, arguments in broken.items() if arguments}


def test_import_forms(released):
    for path in (name for name in released if name.startswith("jaxprox.")):
        module, _, name = path.rpartition(".")
        names = {}
        exec(f"import {module}; from {module} import *; from {module} import {name} as it", names)
        assert names["it"] is names[name] is operator.attrgetter(path[8:])(jaxprox)
        assert importlib.import_module(module).__name__ == module


def test_statuses_and_the_warning():
    names = ["CONVERGED", "MAX_STEPS", "STALLED", "DIVERGED", "NON_FINITE", "INFEASIBLE"]
    assert [jaxprox.Status[name] for name in names] == list(range(6))
    assert issubclass(jaxprox.ConvergenceWarning, RuntimeWarning)


def test_tuples_keep_their_order():
    states = {name: o.init(POINT) for name, o in stored.optimizers().items()}
    states["proximal"] = states["proximal"][-1]
    assert {name: " ".join(state._fields) for name, state in states.items()} == {
        "proximal": "count",
        "sgd": "count",
        "momentum": "count trace gain",
        "adam": "count mu nu",
        "adagrad": "count sum_of_squares",
        "rmsprop": "count mu nu trace steps gain",
        "rmsprop_full": "count mu nu trace steps gain",
    }
    assert stored.load("others", 1)["curvature"]._fields == ("lipschitz", "strong_convexity")


@pytest.mark.parametrize("name", [name for name in stored.solvers() if ":" not in name])
def test_a_state_offers_its_figures(name):
    solver, problem = getattr(solvers, name)(), stored.problem_for(name)
    names = ["step_size", "status", "residual"]
    names += ["rho", "primal_residual", "dual_residual"] if name == "admm" else []

    def figures(x0):
        state = solver.step(problem=problem, state=solver.init(problem=problem, x0=x0))
        return state.x, [getattr(state, name) for name in names]

    x, scalars = jax.eval_shape(figures, POINT)
    assert x.shape == POINT.shape and {v.shape for v in scalars} == {()}


def test_every_released_solver_is_among_the_examples(released):
    names = {path.rpartition(".")[2] for path in released if path.startswith("jaxprox.solvers.")}
    assert names and names <= stored.solvers().keys()


def test_a_callback_gets_keys_and_attributes():
    reports, options = [], {"optimizer": optax.sgd(0.1), "batch_size": None, "epochs": 1}
    solver = solvers.proximal_gradient(0.1)
    minimize(jnp.cosh, 1.0, solver=solver, tol=0, max_steps=1, callback=reports.append)
    loss = lambda w, y: jnp.mean((w - y) ** 2)
    jaxprox.train(loss, 0.0, (Y,), key=jax.random.key(0), callback=reports.append, **options)
    jax.effects_barrier()
    assert [report.step for report in reports] == [1, 1]
    assert all(report[name] == getattr(report, name) for report in reports for name in FIGURES)


def test_models_pass_keywords_on_to_minimize():
    state = stored.load("fits", 1)["lasso"].result.state
    options = {"tol": 1e-3, "max_steps": 4, "solver": solvers.fista(), "progress": False}
    fit = jax.eval_shape(lambda: models.lasso(X, Y, 0.1, state=state, history=True, **options))
    assert fit.result.history.value.shape == (5,)


def test_operators_add_and_scale():
    for g in (
        np.float64(2) * prox.l1(0.5),
        prox.l1(0.5) * 2,
        prox.l1(1.0) + projections.box(-9, 9),
    ):
        assert isinstance(g, jaxprox.Operator) and g(3.0) == 2


def test_a_factory_that_was_not_called_is_still_noticed():
    with pytest.raises(TypeError, match="call it with your data"):
        Problem(losses.least_squares)
    with pytest.raises(TypeError, match="Call it first"):
        Problem(None, prox.l1)
    with pytest.raises(TypeError, match="call it first"):
        minimize(jnp.cosh, 1.0, solver=solvers.fista)
    with pytest.raises(TypeError, match="bound"):
        bounds.steps_needed(solvers.fista, 1e-3)
