import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

from jaxprox import models
from jaxprox.models._labels import as_labels

X, Y = np.arange(12.0).reshape(6, 2), np.array([0, 0, 0, 1, 1, 1])
NAN = np.where(Y, 1, np.nan)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: models.lasso(Y, X, 1), "`X` must be a matrix.*reshape"),
        (lambda: models.lasso(X[:0], [], 1), "no rows"),
        (lambda: models.lasso(X[:, :0], Y, 1), "no columns"),
        (lambda: models.lasso(X * 1j, Y, 1), "`X` must be real"),
        (lambda: models.lasso([["a", "b"]], [1], 1), "`X` must hold numbers"),
        (lambda: models.lasso(X, Y[:5], 1), "`y` has length 5, but `X` has 6 rows"),
        (lambda: models.lasso(X, 1.0, 1), "`y` must be a vector"),
        (lambda: models.lasso(X, NAN, 1), "`y` must be finite"),
        (lambda: models.lasso(X, Y, -1), "`alpha` must be non-negative"),
        (lambda: models.lasso(X, Y, [1, 2]), "`alpha` must be a scalar.*models.path"),
        (lambda: models.lasso(X, Y, 1, sample_weight=-Y), "`sample_weight` must be non-negative"),
        (lambda: models.lasso(X, Y, 1, sample_weight=0 * Y), "`sample_weight` is all zero"),
        (lambda: models.lasso(X, Y, 1, sample_weight=[1]), "`sample_weight` has length 1"),
        (lambda: models.lasso(X, Y, 1, max_iter=5), "`max_iter` is no argument.*max_steps"),
        (lambda: models.lasso(X, Y, 1, tol=-1), "`tol` must be non-negative"),
        (lambda: models.elastic_net(X, Y, 1, 1.5), r"`l1_ratio` must be in \[0, 1\]"),
        (lambda: models.group_lasso(X, Y, 1, [[0], [1]]), "one label for each of the 2 columns"),
        (lambda: models.group_lasso(X, Y, 1, [0, 1], group_weights=[1]), "one entry for each"),
        (lambda: models.kernel_ridge(X, Y, 1, "cosine"), "`kernel` must be"),
        (lambda: models.kernel_ridge(X, Y, 1, jnp.add), "from two rows to a number"),
        (lambda: models.svm(X, Y, 0), "`alpha` must be positive"),
        (lambda: models.svm(X, ["a"] * 6, 1), "single class, a"),
        (lambda: models.svm(X, Y, 1, sample_weight=Y), "single class, 1 among"),
        (lambda: models.logistic(X, NAN, 1), "missing, NaN or infinite label"),
        (lambda: models.logistic(X, ["a", "b", None] * 2, 1), "missing"),
        (lambda: models.logistic(X, pd.array(["a", "b", None] * 2, "string"), 1), "missing"),
        (lambda: models.logistic(X, np.array(["a", 1] * 3, object), 1), "cannot be sorted"),
        (lambda: models.logistic(X, X, 1), "one label a row"),
        (lambda: models.logistic(X, Y + 1, 1, classes=2), "not among the `classes`"),
        (lambda: models.logistic(np.ones((50, 1)), np.arange(50) / 7, 1), "looks continuous"),
        (lambda: models.path(models.nnls, X, Y), "`model` must be one of"),
        (lambda: models.path(models.lasso, X, Y, 10), "`num_alphas`"),
        (lambda: models.path(models.lasso, X, Y, alpha=1), "as `alphas`"),
        (lambda: models.cross_validate(models.lasso, X, Y, folds=1), "`folds` must be an integer"),
        (lambda: models.cross_validate(models.lasso, X, Y, folds=7), "only 6 rows"),
        (lambda: models.cross_validate(models.svm, X, [0, 0, 0, 1, 1, 2]), "class with one row"),
    ],
)
def test_bad_input_names_its_cause(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


@pytest.mark.parametrize(
    "labels",
    [[True, False], [0.1, -0.7], [2**40 + 1, 2**40], ["b", "a"], np.array(["b", "a"], object)],
)
def test_labels_come_back_exactly_without_x64(labels):
    with jax.enable_x64(False):
        codes, classes = as_labels(np.asarray(labels)[:, None], None, None, 2)
        assert codes.tolist() == [1, 0]
        assert classes.decode(codes.astype(int)).tolist() == list(labels)
