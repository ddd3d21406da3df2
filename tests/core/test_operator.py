import jax
import pytest

from jaxprox import Operator, prox


def test_operators_with_like_fields_are_different_trees():
    assert jax.tree.structure(prox.l1(1.0)) != jax.tree.structure(prox.log_barrier(1.0))


def test_a_users_subclass_is_pointed_to_custom():
    with pytest.raises(TypeError, match="Mine cannot subclass Operator.*prox.custom"):

        class Mine(Operator):
            def __call__(self, x, step=1.0):
                return x
