"""Today's pickles name nothing private, and outlive changes to the classes."""

import copy
import dataclasses
import functools
import inspect
import io
import pathlib
import pickle
import pickletools
import sys

import jax
import numpy as np
import pytest
import scipy.sparse

import jaxprox
from jaxprox import projections, prox, solvers
from jaxprox._pickling import format_1, records, table
from jaxprox.base.struct import Struct
from tests.promises import stored
from tests.promises.stored import POINT, load

PUBLIC = {"jaxprox"} | {
    f"jaxprox.{name}" for name in jaxprox.__all__ if inspect.ismodule(getattr(jaxprox, name))
}
# A line for each promised class in each format: the format, the stable name and the fields.
WRITTEN = (pathlib.Path(__file__).parent / "stable_names.txt").read_text().splitlines()


class Own(Struct):
    weight: float


def through_pickle(thing, protocol=None):
    return pickle.loads(pickle.dumps(thing, protocol))


def through_cloudpickle(thing):
    return pickle.loads(pytest.importorskip("cloudpickle").dumps(thing))


def through_joblib(thing):
    joblib, file = pytest.importorskip("joblib"), io.BytesIO()
    joblib.dump(thing, file)
    return joblib.load(io.BytesIO(file.getvalue()))


def assert_same(new, old):
    assert jax.tree.structure(new) == jax.tree.structure(old)
    for a, b in zip(jax.tree.leaves(new), jax.tree.leaves(old), strict=True):
        np.testing.assert_array_equal(a, b, strict=True)


@pytest.fixture(scope="module")
def things():
    """One of each promised kind."""
    made = [load("neuron", 2).state]
    for version in stored.FORMATS:
        made += [load(group, version) for group in (*stored.READERS, "training")]
        made += [load("others", version)[name] for name in ("softmax", "curvature")]
    # Those of later releases too, but for the ones that hold a lambda.
    made += [g for k, g in stored.catalogue().items() if k not in ("custom", "level_set")]
    made += [projections.affine_set(scipy.sparse.eye_array(2000, 3000), 1.0)]  # which stays sparse
    return [*made, stored.solvers(), stored.rules()]


@pytest.fixture(scope="module")
def states():
    """A state of each solver, with the right layout and made-up numbers."""
    numbers = iter(range(10_000))
    fill = lambda leaf: np.full(leaf.shape, next(numbers), leaf.dtype)
    start = lambda name, solver: jax.eval_shape(solver.init, stored.problem_for(name), POINT)
    return {k: jax.tree.map(fill, start(k, solver)) for k, solver in stored.solvers().items()}


@pytest.mark.parametrize(
    "again",
    [
        through_pickle,
        pytest.param(functools.partial(through_pickle, protocol=2), id="protocol_2"),
        through_cloudpickle,
        through_joblib,
        copy.deepcopy,
    ],
)
def test_everything_comes_back_whole(again, things, states):
    assert_same(again([things, states]), [things, states])


def test_a_shallow_copy_shares_its_fields(states):
    problem = stored.problem_for("fista")
    assert copy.copy(problem) is not problem and copy.copy(problem).prox is problem.prox
    assert copy.copy(problem.prox).weight is problem.prox.weight
    assert_same(copy.copy(states["admm"]), states["admm"])


def test_no_pickle_names_a_private_module(things, states):
    others = [load("others", version) for version in stored.FORMATS]
    treedef = jax.tree.structure(load("training", 1)["states"])
    data = pickle.dumps([things, states, others, treedef], protocol=3)  # which spells paths out
    paths = [arg for op, arg, _ in pickletools.genops(data) if op.name == "GLOBAL"]
    assert {path.split()[0] for path in paths if path.startswith("jaxprox")} == PUBLIC


def test_treedefs_find_the_states_of_optim():
    for name in ("Adagrad", "Adam", "Momentum", "Proximal", "RMSProp"):
        assert pickle.loads(f"cjaxprox.optim\n{name}State\n.".encode())._fields[0] == "count"


def test_every_name_that_was_written_is_still_read():
    for version, name, *fields in map(str.split, WRITTEN):
        built = jaxprox._restore(name, int(version), dict.fromkeys(fields))
        assert type(built) is records.find(name, int(version))


def test_every_promised_class_is_listed(things):
    lines = set()

    class Lister(pickle.Pickler):
        def reducer_override(self, thing):
            if type(thing) in records.NAMES:
                name, version, fields, *fallback = records.reduce(thing)[1]
                if fallback:  # a solver's state, of which nothing else is promised
                    return tuple, (fallback,)
                lines.add(" ".join([str(version), name, *fields]))
            return NotImplemented

    Lister(io.BytesIO()).dump(things)
    missing = sorted(lines - set(WRITTEN))
    assert lines and not missing, "Add to stable_names.txt:\n" + "\n".join(missing)


def test_every_old_path_leads_to_its_entry():
    for path, names in table.FORMAT_1_MODULES.items():
        for name in set(names.split()) - {"Point"}:  # any tuple that starts with `x` will do there
            found = getattr(sys.modules[f"jaxprox.{path}"], name)
            assert found is format_1.look_up(path, name), f"move {name} out of jaxprox.{path}"
    assert all(name in records.BY_NAME for changes in table.CHANGED.values() for name in changes)


def test_no_old_module_hides_a_real_one():
    root = pathlib.Path(jaxprox.__file__).parent
    for file in root.rglob("*.py"):
        name = ".".join(file.relative_to(root.parent).with_suffix("").parts)
        module = sys.modules.get(name.removesuffix(".__init__"))
        assert module is None or hasattr(module, "__file__"), name


def test_a_function_keeps_its_identity_apart():
    g = prox.custom(functools.partial(stored.shrink))
    assert jax.tree.structure(through_pickle(g)) != jax.tree.structure(g)
    assert jax.tree.structure(copy.deepcopy(g)) != jax.tree.structure(g)
    assert through_cloudpickle(prox.custom(lambda x, step: x / 2))(3.0) == 1.5


def test_a_subclass_from_elsewhere_is_left_alone():
    assert through_pickle(Own(2.0)).weight == 2.0


def test_a_newer_format_is_refused(monkeypatch, states):
    with monkeypatch.context() as later:
        later.setattr(table, "FORMAT", table.FORMAT + 1)
        pickles = pickle.dumps(prox.l1(1.0)), pickle.dumps(states["fista"])
    for data in pickles:
        with pytest.raises(pickle.UnpicklingError, match=r"has format \d+.*upgrade jaxprox"):
            pickle.loads(data)


def test_an_unknown_class_or_field_is_refused():
    with pytest.raises(pickle.UnpicklingError, match="has no prox.Nothing"):
        jaxprox._restore("prox.Nothing", table.FORMAT, {})
    with pytest.raises(pickle.UnpicklingError, match="do not fit Result.*nothing"):
        jaxprox._restore("Result", table.FORMAT, {"nothing": 0})


def test_a_rename_and_a_changed_field_reach_both_formats(monkeypatch):
    class Later(Struct):
        strength: float
        added: int = 7

    g, version = load("operators", 1)["l1"][0], table.FORMAT
    data, name = pickle.dumps(g), records.NAMES[type(g)]
    monkeypatch.setattr(Later, "__setstate__", format_1.set_state, raising=False)
    monkeypatch.setitem(records.BY_NAME, "prox.Later", Later)
    monkeypatch.setitem(records.NAMES, Later, "prox.Later")
    monkeypatch.setattr(table, "FORMAT", version + 1)
    monkeypatch.setitem(table.RENAMED, version, {name: "prox.Later"})
    monkeypatch.setitem(table.CHANGED, version, {"prox.Later": lambda f: {"strength": f["weight"]}})
    format_1.look_up.cache_clear()
    try:
        for later in (pickle.loads(data), load("operators", 1)["l1"][0]):
            assert_same(later, Later(g.weight, 7))
    finally:
        format_1.look_up.cache_clear()


def test_a_class_that_had_no_fields_may_gain_some(monkeypatch):
    class Later(Struct):
        added: int = 7

    name = records.NAMES[type(solvers.proximal_newton())]
    monkeypatch.setitem(records.BY_NAME, name, Later)
    monkeypatch.setitem(records.NAMES, Later, name)
    format_1.look_up.cache_clear()
    try:
        assert jax.tree.leaves(load("others", 1)["solvers"]["proximal_newton"]) == [7]
    finally:
        format_1.look_up.cache_clear()


@pytest.mark.parametrize("change", ["gone", "other fields"])
def test_a_state_falls_back_on_its_x(change, states, monkeypatch):
    for state in states.values():
        data = pickle.dumps(state)
        words = {arg for _, arg, _ in pickletools.genops(data) if isinstance(arg, str)}
        names = words & set(records.NAMES.values()) - {"StartingPoint"}
        assert names
        for name in names:  # its own class, and each one inside it
            with monkeypatch.context() as later:
                if change == "gone":
                    later.delitem(records.BY_NAME, name)
                else:
                    other = dataclasses.make_dataclass("Other", ["other"])
                    later.setitem(records.BY_NAME, name, other)
                    later.setitem(records.NAMES, other, name)
                assert_same(pickle.loads(data), records.StartingPoint(state.x))
