"""The public names, arguments and attributes of the package, as plain data.

`released_api.json` is what a checkout of e9c8b90 prints for `python -m tests.promises.surface`,
and `released_api_854949b.json` what one of 854949b prints.
"""

import inspect
import json

import jaxprox
from tests.promises import stored

MARKS = {"POSITIONAL_ONLY": "/", "VAR_POSITIONAL": "*", "KEYWORD_ONLY": ":", "VAR_KEYWORD": "**"}


def arguments(fn):
    """Each as `name` or `name=default`, after the mark of its kind."""
    found = []
    for p in inspect.signature(fn).parameters.values():
        default = (
            "" if p.default is p.empty else "=" + getattr(p.default, "__name__", repr(p.default))
        )
        if not p.name.startswith("_"):
            found.append(MARKS.get(p.kind.name, "") + p.name + default)
    return found


def examples():
    """An object of each kind that the public functions return."""
    result, searches = stored.load("results", 1)["fista"], stored.load("searches", 1)
    return {
        "Result": result,
        "History": result.history,
        "Fit": searches["cross_validation"].fit,
        "Path": searches["path"],
        "CrossValidation": searches["cross_validation"],
        "Curvature": stored.load("others", 1)["curvature"],
        "Problem": jaxprox.Problem(stored.half_square),
        "Operator": jaxprox.prox.zero(),
        "Solver": jaxprox.solvers.proximal_newton(),
        "Loss": jaxprox.losses.quadratic(stored.X.T @ stored.X),
    }


def surface():
    found = {}
    public = {f"jaxprox.{name}": getattr(jaxprox, name) for name in jaxprox.__all__}
    for path, module in list(public.items()):
        if inspect.ismodule(module):
            public |= {f"{path}.{name}": getattr(module, name) for name in module.__all__}
    for path, value in public.items():
        plain = inspect.ismodule(value) or value in (jaxprox.Status, jaxprox.ConvergenceWarning)
        found[path] = None if plain else arguments(value)
    for kind, thing in examples().items():
        # The fields of a loss are not offered, nor is what any tuple or pytree has.
        hidden = {"Q", "b", "count", "index", "tree_flatten", "tree_unflatten"}
        for name in sorted(set(dir(thing)) - hidden):
            if not name.startswith("_") or name == "__call__":
                value = getattr(thing, name)
                found[f"{kind}.{name}"] = arguments(value) if inspect.ismethod(value) else None
    return found


if __name__ == "__main__":
    rows = (f"{json.dumps(name)}: {json.dumps(value)}" for name, value in surface().items())
    print("{\n" + ",\n".join(rows) + "\n}")
