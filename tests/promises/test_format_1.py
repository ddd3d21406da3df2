"""What e9c8b90 stored opens today, and gives the numbers that it gave then."""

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
from tests.promises.stored import FORMAT_1, POINT, X, Y, load


def expected(group):
    return json.loads((FORMAT_1 / f"{group}.json").read_text())


def assert_same(numbers, wanted):
    numbers = stored.plain(numbers)
    assert numbers.keys() == wanted.keys()
    for key, value in wanted.items():
        if np.asarray(value).dtype.kind == "f":
            np.testing.assert_allclose(numbers[key], value, 1e-7, 1e-7, err_msg=key, strict=True)
        else:
            assert numbers[key] == value, key


def identical(a, b):
    if jax.tree.structure(a) != jax.tree.structure(b):
        return False
    return all(map(np.array_equal, jax.tree.leaves(a), jax.tree.leaves(b)))


@pytest.mark.parametrize("group", stored.READERS)
def test_the_numbers_are_the_same(group):
    things, numbers = load(group), expected(group)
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


def test_probabilities():
    fit, scores = load("fits")["logistic:words"], expected("fits")["logistic:words"]["['scores']"]
    odds = np.exp(scores)
    np.testing.assert_allclose(fit.predict_proba(X[:4]), odds / odds.sum(1, keepdims=True))


def test_a_solvers_state_opens_as_its_x():
    results = load("results")
    for result in (*results.values(), *(fit.result for fit in load("fits").values())):
        assert result.state._fields == ("x",)
        assert all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(result.state))
        assert isinstance(jax.tree.map(lambda leaf: leaf, result), jaxprox.Result)
    for result in results.values():
        np.testing.assert_array_equal(result.state.x, result.x)


def test_a_solve_goes_on_from_an_old_state():
    old, problem = load("results")["fista"], stored.problem_for("fista")
    solver = solvers.proximal_gradient(0.05)
    options = {"prox": problem.prox, "solver": solver, "tol": 0, "max_steps": 1}
    new = minimize(problem.fun, None, state=old.state, **options)
    np.testing.assert_allclose(new.x, problem.prox(old.x - 0.05 * problem.grad(old.x), 0.05))


def test_pickled_optimizers_take_the_same_step():
    saved, numbers = load("training"), expected("training")
    assert_same(mlp.apply(saved["params"], X), numbers["outputs"])
    assert_same(stored.step_each(saved["params"], saved["states"]), numbers["step"])
    leaves, treedef = load("treedef")
    chex.assert_trees_all_equal(treedef.unflatten(leaves), saved["states"], strict=True)


def test_checkpointed_optimizers_take_the_same_step():
    ocp = pytest.importorskip("orbax.checkpoint")
    params = mlp.init(jax.random.key(1), [3, 2, 1])
    states = {name: o.init(params) for name, o in stored.optimizers().items()}
    with ocp.StandardCheckpointer() as checkpointer:
        saved = checkpointer.restore(FORMAT_1 / "checkpoint", {"params": params, "states": states})
    assert_same(stored.step_each(saved["params"], saved["states"]), expected("training")["step"])


def test_training_resumes():
    saved, numbers = load("training"), expected("training")
    assert_same(stored.of_result(saved["run"]), numbers["run"])
    resumed = stored.train(saved["params"], 2, saved["run"].state)
    assert_same(stored.of_result(resumed), numbers["resumed"])


def test_public_functions_and_classes_are_todays():
    saved = load("others")
    for path, value in saved["public"].items():
        module, _, name = path.rpartition(".")
        assert value is getattr(sys.modules[module], name)
    assert saved["model"].func is models.elastic_net
    assert all(status is jaxprox.Status(i) for i, status in enumerate(saved["statuses"]))


def test_solvers_and_rules_equal_new_ones():
    saved = load("others")
    chex.assert_trees_all_equal(saved["solvers"], stored.solvers())
    chex.assert_trees_all_equal(saved["rules"], stored.rules())


def test_softmax_and_curvature():
    saved, W = load("others"), np.outer(POINT, [1.0, -2.0, 0.5])
    labels = np.digitize(Y, np.quantile(Y, [1 / 3, 2 / 3]))
    np.testing.assert_allclose(saved["softmax"](W), losses.softmax(X, labels)(W))
    np.testing.assert_allclose(saved["curvature"], [3, 1])


def test_a_function_is_known_by_its_new_identity():
    g, _ = load("operators")["custom"]
    assert jax.tree.structure(g) == jax.tree.structure(
        prox.custom(stored.shrink, stored.half_square)
    )


def test_the_oldest_protocol():
    result, fit = load("protocol_0")
    assert_same(stored.of_result(result), expected("results")["proximal_gradient"])
    assert_same(stored.of_fit(fit), expected("fits")["kernel_ridge:polynomial"])
    np.testing.assert_array_equal(jax.tree.leaves(result.state), [result.x])


def test_a_program_need_not_import_jaxprox_first():
    code = "import pickle, sys; print(pickle.load(sys.stdin.buffer)['path'].alphas.shape)"
    data = (FORMAT_1 / "searches.pickle").read_bytes()
    options = {"input": data, "capture_output": True, "cwd": FORMAT_1.parents[2]}
    done = subprocess.run([sys.executable, "-c", code], **options)
    assert done.stdout.strip() == b"(3,)", done.stderr.decode()


def test_a_name_that_never_existed_is_not_found():
    with pytest.raises(AttributeError, match="Nothing"):
        pickle.loads(b"cjaxprox.prox.elementwise\nNothing\n.")
