"""Flax, for the tests that use it."""

import pytest


def import_nnx():
    """Return `flax.nnx`, or skip the test where Flax does not support the installed JAX.

    Flax imports private names of JAX, so a new JAX can break it until its own next release.
    """
    return pytest.importorskip("flax.nnx", exc_type=ImportError)
