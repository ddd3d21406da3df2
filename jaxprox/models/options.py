"""The options that a model hands on to `minimize`, as a pytree for its compiled program."""

import inspect
from collections.abc import Callable
from typing import Any

from jax import Array

from jaxprox.core import inputs
from jaxprox.core.function import as_function
from jaxprox.core.result import Result
from jaxprox.core.struct import Struct, static
from jaxprox.driver.foreign import as_solver
from jaxprox.driver.solve import minimize

_STATED_BY_MODEL = ("fun", "x0", "args", "prox", "has_aux")
_NAMES = [name for name in inspect.signature(minimize).parameters if name not in _STATED_BY_MODEL]


class Options(Struct):
    traced: dict[str, Any]  # new values of these never recompile
    state: Any
    fixed: tuple[tuple[str, Any], ...] = static()

    def minimize(
        self, loss: Any, x0: Array, prox: Any, coef: Callable[[Array], Array], solver: Any = None
    ) -> Result:
        """Solve in the model's own coordinates, which `coef` turns into coefficients."""
        options = {"solver": solver, **self.traced, **dict(self.fixed)}
        if callable(record := options.get("history")):
            options["history"] = lambda x: record(coef(x))
        return minimize(loss, x0, prox=prox, state=self.state, **options)


def as_options(given: dict[str, Any]) -> Options:
    for name in given:
        if name not in _NAMES:
            raise TypeError(
                f"`{name}` is no argument of this model, nor one of the options that it hands to "
                f"`minimize`: {', '.join(_NAMES)}."
            )
    given = {name: value for name, value in given.items() if value is not None}
    state = given.pop("state", None)
    if state is not None and (isinstance(state, Result) or not hasattr(state, "x")):
        raise TypeError(f"`state` must be a `fit.result.state`, got a {type(state).__name__}.")
    sets_a_shape = given.get("history") or given.get("diff") == "unroll"
    traced: dict[str, Any] = {}
    fixed = {}
    for name, value in given.items():
        if name == "solver":
            traced[name] = as_solver(value)
        elif name == "callback" or (name == "history" and callable(value)):
            traced[name] = as_function(value, name)
        elif name == "tol":
            traced[name] = inputs.non_negative(value, name, scalar=True)
        elif name == "diff_tol":
            traced[name] = inputs.positive(value, name, scalar=True)
        elif name == "max_steps" and sets_a_shape:
            fixed[name] = inputs.as_count(value, name)
        elif name in ("max_steps", "diff_max_steps"):
            concrete = not inputs.is_traced(value)
            traced[name] = min(inputs.as_count(value, name), 2**31 - 1) if concrete else value
        else:
            fixed[name] = value
    return Options(traced, state, tuple(sorted(fixed.items())))
