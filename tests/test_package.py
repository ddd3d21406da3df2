"""The shape of the package."""

import ast
import graphlib
import importlib
import inspect
import pathlib
import re

import jaxprox

ROOT = pathlib.Path(__file__).parent.parent
FLOORS = [
    {"_jax", "base", "linalg"},
    {"core"},
    {"prox", "projections", "losses", "steps", "mlp", "bounds"},
    {"solvers", "optim", "stopping"},
    {"driver", "training", "diagnostics"},
    {"models", "plot"},
    {"_pickling"},
]
FLOOR = {name: level for level, names in enumerate(FLOORS) for name in names}
SOURCES = sorted((ROOT / "jaxprox").rglob("*.py"))


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_the_check_knows_no_solver_and_no_solver_passes_a_verdict():
    for path in SOURCES:
        if "stopping" in path.parts[-2:]:
            assert not any(name.startswith("jaxprox.solvers") for name in imports(path)), path
        if path.relative_to(ROOT).parts[1] == "solvers":
            assert "Status.CONVERGED" not in path.read_text(encoding="utf-8"), path


def test_imports_run_downward():
    for path in set(SOURCES) - {ROOT / "jaxprox" / "__init__.py"}:
        own = FLOOR[path.relative_to(ROOT).parts[1].removesuffix(".py")]
        for name in imports(path):
            assert not name.startswith("jax._src"), f"{path} imports {name}"
            if name.startswith("jaxprox."):
                assert FLOOR[name.split(".")[1]] <= own, f"{path} imports {name}"


def test_there_are_no_import_cycles():
    name = lambda path: ".".join(path.relative_to(ROOT).with_suffix("").parts)
    modules = {name(path).removesuffix(".__init__"): path for path in SOURCES}
    owner = lambda target: target if target in modules else target.rpartition(".")[0]
    graph = {module: set(map(owner, imports(path))) for module, path in modules.items()}
    assert set(graphlib.TopologicalSorter(graph).static_order()) >= set(modules)


def test_only_one_package_leans_on_jaxs_insides():
    insides = r"jax\.(core|extend|interpreters|custom_batching|make_jaxpr)\b|_abstract_mesh"
    for path in (p for p in SOURCES if p.parent.name != "_jax"):
        assert not re.search(insides, path.read_text(encoding="utf-8")), path


def test_packages_define_nothing():
    for path in (p for p in SOURCES if p.name == "__init__.py"):
        nodes = ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        assert not any(isinstance(n, ast.FunctionDef | ast.ClassDef) for n in nodes), path


def test_every_public_name_has_an_example():
    public = [getattr(jaxprox, name) for name in jaxprox.__all__]
    public += [getattr(m, name) for m in public if inspect.ismodule(m) for name in m.__all__]
    bare = [v for v in public if not inspect.ismodule(v) and ">>>" not in (v.__doc__ or "")]
    assert not bare


def test_no_module_hides_a_public_function():
    for path in SOURCES:
        if path.name != "__init__.py" and path.parent.name != "jaxprox":
            package = importlib.import_module(".".join(path.parent.relative_to(ROOT).parts))
            assert path.stem not in getattr(package, "__all__", ()), path
