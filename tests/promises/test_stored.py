"""What each release stored opens today, and gives the numbers that it gave then."""

import json
import pickle
import subprocess
import sys

import chex
import jax
import numpy as np
import pytest

import jaxprox
from jaxprox import losses, minimize, mlp, models, prox, solvers
from tests.promises import stored
from tests.promises.stored import COLUMNS, POINT, X, Y, folder, load


@pytest.fixture(params=stored.FORMATS, ids="format_{}".format)
def version(request):
    return request.param


def expected(group, version):
    return json.loads((folder(version) / f"{group}.json").read_text())


def assert_same(numbers, wanted, tol=1e-7):
    numbers = stored.plain(numbers)
    assert numbers.keys() == wanted.keys()
    for key, value in wanted.items():
        if np.asarray(value).dtype.kind == "f":
            np.testing.assert_allclose(numbers[key], value, tol, tol, err_msg=key, strict=True)
        else:
            assert numbers[key] == value, key


def identical(a, b):
    if jax.tree.structure(a) != jax.tree.structure(b):
        return False
    return all(map(np.array_equal, jax.tree.leaves(a), jax.tree.leaves(b)))


@pytest.mark.parametrize("group", stored.READERS)
def test_the_numbers_are_the_same(group, version):
    things, numbers = load(group, version), expected(group, version)
    assert things.keys() == numbers.keys()
    for name, thing in things.items():
        # The catalogue's own tests check the numbers of such a one, so it need not be compiled.
        if group == "operators" and identical(thing[0], stored.catalogue().get(name)):
            continue
        try:
            assert_same(stored.READERS[group](thing), numbers[name])
        except Exception as error:
            error.add_note(f"in {name}")
            raise


def test_probabilities(version):
    fit, scores = (
        load("fits", version)["logistic:words"],
        expected("fits", version)["logistic:words"]["['scores']"],
    )
    odds = np.exp(scores)
    np.testing.assert_allclose(fit.predict_proba(X[:4]), odds / odds.sum(1, keepdims=True))


@pytest.mark.parametrize("library", ["pandas", "polars"])
def test_a_fit_takes_columns_by_name(library):
    frame = pytest.importorskip(library).DataFrame({COLUMNS[j]: X[:4, j] for j in (2, 0, 1)})
    fits, numbers = load("fits", 2), expected("fits", 2)
    for name in (
        "lasso:pandas",
        "kernel_ridge:pandas",
        "logistic:polars",
        "poisson:offset",
        "svm:pandas",
    ):
        assert fits[name].feature_names == tuple(COLUMNS)
        assert_same(fits[name].predict(frame), {"": numbers[name]["['predict']"]})


def test_a_poisson_fit_takes_an_offset():
    fit, counts = load("fits", 2)["poisson:offset"], expected("fits", 2)["poisson:offset"]
    exposure = np.arange(1.0, 5)
    np.testing.assert_allclose(
        fit.predict(X[:4], np.log(exposure)), exposure * counts["['predict']"]
    )


def test_a_solvers_state_has_its_x(version):
    results, fits = load("results", version), load("fits", version)
    for result in (*results.values(), *(fit.result for fit in fits.values())):
        leaves = jax.tree.leaves(result.state.x)
        assert leaves and all(isinstance(leaf, jax.Array) for leaf in leaves)
        assert isinstance(jax.tree.map(lambda leaf: leaf, result), jaxprox.Result)
    for result in results.values():
        np.testing.assert_array_equal(result.state.x, result.x)


def test_a_state_of_format_1_is_its_x_alone():
    results = [*load("results", 1).values(), load("protocol_0", 1)[0]]
    for result in (*results, *(fit.result for fit in load("fits", 1).values())):
        assert result.state._fields == ("x",)


def test_a_solve_goes_on_from_an_old_state(version):
    old, problem = load("results", version)["fista"], stored.problem_for("fista")
    solver = solvers.proximal_gradient(0.05)
    options = {"prox": problem.prox, "solver": solver, "tol": 0, "max_steps": 1}
    new = minimize(problem.fun, None, state=old.state, **options)
    np.testing.assert_allclose(new.x, problem.prox(old.x - 0.05 * problem.grad(old.x), 0.05))


@pytest.mark.parametrize("name", stored.RESUMED)
def test_a_stopped_solve_ends_where_it_did(name):
    (problem, solver, state), answer = load("solves", 2)[name], expected("solves", 2)[name]
    assert answer["['converged']"] and not np.allclose(state.x, answer["['x']"], atol=1e-4)
    assert_same(stored.finish(problem, solver, state), answer, tol=1e-6)


def test_a_model_goes_on_from_the_state_of_another_fit():
    fit = models.elastic_net(X, Y, 0.1, state=load("fits", 2)["lasso"].result.state)
    assert_same(fit.coef, {"": expected("fits", 2)["elastic_net"]["['coef']"]}, tol=1e-6)


def test_pickled_optimizers_take_the_same_step(version):
    saved, numbers = load("training", version), expected("training", version)
    assert_same(mlp.apply(saved["params"], X), numbers["outputs"])
    assert_same(stored.step_each(saved["params"], saved["states"]), numbers["step"])
    leaves, treedef = load("treedef", version)
    chex.assert_trees_all_equal(treedef.unflatten(leaves), saved["states"], strict=True)


def test_checkpointed_optimizers_take_the_same_step(version):
    ocp = pytest.importorskip("orbax.checkpoint")
    params = mlp.init(jax.random.key(1), [3, 2, 1])
    states = {name: o.init(params) for name, o in stored.optimizers().items()}
    with ocp.StandardCheckpointer() as checkpointer:
        saved = checkpointer.restore(
            folder(version) / "checkpoint", {"params": params, "states": states}
        )
    assert_same(
        stored.step_each(saved["params"], saved["states"]), expected("training", version)["step"]
    )


def test_training_resumes(version):
    saved, numbers = load("training", version), expected("training", version)
    assert_same(stored.of_result(saved["run"]), numbers["run"])
    resumed = stored.train(saved["params"], 2, saved["run"].state)
    assert_same(stored.of_result(resumed), numbers["resumed"])


def test_the_training_of_a_model_resumes():
    run, numbers = load("neuron", 2), expected("neuron", 2)
    assert_same(run.x.w, numbers["run"])
    resumed = stored.train(run.x, 2, run.state, stored.neuron_loss)
    assert_same(resumed.x.w, numbers["resumed"])
    assert resumed.x.link is stored.half_tanh


def test_public_functions_and_classes_are_todays(version):
    saved = load("others", version)
    for path, value in saved["public"].items():
        module, _, name = path.rpartition(".")
        assert value is getattr(sys.modules[module], name)
    assert saved["model"].func is models.elastic_net
    assert all(status is jaxprox.Status(i) for i, status in enumerate(saved["statuses"]))


def test_solvers_and_rules_equal_new_ones(version):
    saved = load("others", version)
    chex.assert_trees_all_equal(saved["solvers"], stored.solvers(version))
    chex.assert_trees_all_equal(saved["rules"], stored.rules())


def test_softmax_and_curvature(version):
    saved, W = load("others", version), np.outer(POINT, [1.0, -2.0, 0.5])
    labels = np.digitize(Y, np.quantile(Y, [1 / 3, 2 / 3]))
    np.testing.assert_allclose(saved["softmax"](W), losses.softmax(X, labels)(W))
    np.testing.assert_allclose(saved["curvature"], [3, 1])


def test_a_function_is_known_by_its_new_identity(version):
    g, _ = load("operators", version)["custom"]
    assert jax.tree.structure(g) == jax.tree.structure(
        prox.custom(stored.shrink, stored.half_square)
    )


def test_the_oldest_protocol(version):
    result, fit = load("protocol_0", version)
    assert_same(stored.of_result(result), expected("results", version)["proximal_gradient"])
    assert_same(stored.of_fit(fit), expected("fits", version)["kernel_ridge:polynomial"])
    np.testing.assert_array_equal(result.state.x, result.x)


def test_a_program_need_not_import_jaxprox_first(version):
    code = "import pickle, sys; print(pickle.load(sys.stdin.buffer)['path'].alphas.shape)"
    data = (folder(version) / "searches.pickle").read_bytes()
    options = {"input": data, "capture_output": True, "cwd": folder(version).parents[2]}
    done = subprocess.run([sys.executable, "-c", code], **options)
    assert done.stdout.strip() == b"(3,)", done.stderr.decode()


def test_a_name_that_never_existed_is_not_found():
    with pytest.raises(AttributeError, match="Nothing"):
        pickle.loads(b"cjaxprox.prox.elementwise\nNothing\n.")
