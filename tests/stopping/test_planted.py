"""A seeded hunt for false verdicts, on problems whose solutions are known.

`JAXPROX_HUNT=20` runs twenty batches in place of one, through the same compiled programs.
"""

import functools
import math
import os
from typing import NamedTuple

import jax
import numpy as np
import pytest

from jaxprox import Status
from tests.stopping import planted

BATCHES = int(os.environ.get("JAXPROX_HUNT", "1"))
DRAWS = 10  # of each kind in a batch
MOST = 0.6
# Changes that a solver often fails on, and must then admit it. One step size, one penalty or one
# barrier weight cannot serve very different entries.
LIMITS = {
    "fista": {"units", "huge"},
    "interior_point": {"huge"},
    "admm": {"slack", "vertex mixed"},
    "primal_dual": {"vertex mixed"},
    "augmented_lagrangian": {"slack", "huge"},
}

pytestmark = [
    pytest.mark.optimised,
    pytest.mark.parametrize("dtype", [np.float32, np.float64]),
    pytest.mark.parametrize("name", planted.FAMILIES),
]


class Outcome(NamedTuple):
    case: planted.Case
    status: Status
    error: float  # of the worst entry, in allowances

    @property
    def solvable(self):
        return not {"ray", "contradiction"} & set(self.case.changes)

    @property
    def converged(self):
        return self.status == Status.CONVERGED

    @property
    def false(self):
        if "ray" in self.case.changes:
            return self.status in (Status.CONVERGED, Status.INFEASIBLE)
        if "contradiction" in self.case.changes:
            return self.converged
        wrong = self.converged and not self.error <= 1
        return wrong or self.status in (Status.DIVERGED, Status.INFEASIBLE)

    def __str__(self):
        seed, index, kind, changes = self.case[:4]
        error = f", off by {self.error:.3g} allowances" if self.solvable else ""
        return f"seed={seed}, index={index}, {kind} {changes}: {self.status.name}{error}"


def hunt(name, dtype):
    # In turns, as a `vmap` would run every problem for as long as the slowest.
    solve = jax.jit(functools.partial(jax.lax.map, functools.partial(planted.solve, name)))
    outcomes, count = [], DRAWS * len(planted.kinds(name))
    for seed in range(BATCHES):
        cases = [planted.draw(name, dtype, seed, index) for index in range(count)]
        data = jax.tree.map(lambda *parts: np.stack(parts), *(case.data for case in cases))
        for case, x, status in zip(cases, *jax.device_get(solve(data)), strict=True):
            error = np.max(np.abs(x - case.solution) / case.allowed)
            outcomes.append(Outcome(case._replace(data=None), Status(status), error))
    return outcomes


def report(name, dtype, outcomes, culprits):
    lines = [f'planted.draw("{name}", np.{dtype.__name__}, seed, index) gives each of these:']
    lines += [*map(str, culprits[:20]), f"{'kind':20} drawn converged false"]
    for kind in planted.kinds(name):
        drawn = [one for one in outcomes if one.case.kind == kind]
        converged, false = sum(one.converged for one in drawn), sum(one.false for one in drawn)
        lines.append(f"{kind:20} {len(drawn):5} {converged:9} {false:5}")
    return "\n".join(lines)


@pytest.mark.slow
def test_no_verdict_is_false_and_most_problems_converge(name, dtype):
    outcomes = hunt(name, dtype)
    false = [one for one in outcomes if one.false]
    assert len(false) == 0, report(name, dtype, outcomes, false)

    limits, missed = LIMITS.get(name, set()), []
    fair = [one for one in outcomes if one.solvable and not limits & set(one.case.changes)]
    for kind in set(planted.kinds(name)) - limits:
        drawn = [one for one in fair if one.case.kind == kind]
        failed = [one for one in drawn if not one.converged]
        if len(failed) > (0 if kind == "unchanged" else math.ceil((1 - MOST) * len(drawn))):
            missed += failed
    assert len(missed) == 0, report(name, dtype, outcomes, missed)
