import jax
import numpy as np
import pytest

from jaxprox import prox

X = np.array([3.0, 2.0, 4.0])


@pytest.mark.parametrize(
    ("weight", "groups"),
    [(2.5, [7, -2, 7]), ([9.0, 2.5], [7, -2, 7]), ([2.5, 0.0, 9.0], [0, 2, 0])],
)
def test_labels_may_be_any_integers_and_may_be_traced(weight, groups):
    run = lambda labels: prox.group_lasso(weight, labels)(X)
    for z in (run(groups), jax.jit(run)(np.array(groups)), jax.jit(lambda: run(groups))()):
        np.testing.assert_allclose(z, [1.5, 0, 2])


def test_traced_labels_without_a_weight_give_nan():
    assert np.isnan(jax.jit(lambda v: prox.group_lasso([1, 1], v)(X))(np.arange(3))).all()


def test_groups_reach_across_leaves():
    z = prox.group_lasso(2.5, {"a": [0, 1], "b": 0})({"a": [3.0, 2.0], "b": 4.0})
    np.testing.assert_allclose([*z["a"], z["b"]], [1.5, 0, 2])


def test_each_leaf_is_a_group_by_default():
    g, x = prox.group_lasso({"a": 2.5, "b": 0.0}), {"a": [3.0, 4.0], "b": 2.0}
    np.testing.assert_allclose([*g(x)["a"], g(x)["b"], g.value(x)], [1.5, 2, 2, 12.5])


def test_groups_of_very_different_sizes_neither_overflow_nor_underflow():
    x = np.float32([3e-30, 4e-30, 3e30, 4e30])
    np.testing.assert_allclose(prox.group_lasso([2.5e-30, 2.5e30], [0, 0, 1, 1])(x), x / 2, 1e-6)
