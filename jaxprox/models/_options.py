"""The options that a model hands on to `minimize`."""

import inspect
from collections.abc import Callable
from typing import Any

from jax import Array

from jaxprox.base.function import as_function
from jaxprox.base.struct import Struct
from jaxprox.core.problem import Problem
from jaxprox.core.result import Result
from jaxprox.core.solver import Solver
from jaxprox.driver.minimize import solve
from jaxprox.driver.settings import Settings, as_settings

_NAMES = list(inspect.signature(as_settings).parameters)


class Options(Struct):
    settings: Settings

    def minimize(
        self,
        loss: Any,
        x0: Array,
        prox: Any,
        coef: Callable[[Array], Array],
        solver: Solver | None = None,
    ) -> Result:
        """Solve in the model's own coordinates, which `coef` turns into coefficients."""
        settings = self.settings.replace(solver=self.settings.solver or solver)
        if (record := settings.recorder.extra) is not None:
            extra = as_function(lambda x: record(coef(x)), "history")
            settings = settings.replace(recorder=settings.recorder.replace(extra=extra))
        return solve(Problem(loss, prox), x0, settings).replace(multipliers=None)


def as_options(given: dict[str, Any]) -> Options:
    for name in given:
        if name not in _NAMES:
            raise TypeError(
                f"`{name}` is no argument of this model, nor one of the options that it hands to "
                f"`minimize`: {', '.join(_NAMES)}."
            )
    return Options(as_settings(**{name: v for name, v in given.items() if v is not None}))
