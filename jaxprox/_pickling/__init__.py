"""Pickles that open in later releases, wherever the classes have moved to by then."""

from jaxprox._pickling.hooks import install

__all__ = ["install"]
