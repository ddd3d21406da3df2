"""Checks on problems, solutions and operators."""

__all__: list[str] = []
