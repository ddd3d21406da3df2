"""The implicit rule's linear solve, on the columns of the support alone."""

from typing import Any


def support_solver(problem: Any, x: Any, step: Any) -> Any:
    return None
