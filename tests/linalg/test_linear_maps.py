import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from jax.experimental.sparse import BCOO, BCSR

from jaxprox.linalg.convert import as_linear
from jaxprox.linalg.design import Design

_rng = np.random.default_rng(0)
DENSE = _rng.integers(1, 9, (30, 6)) * (_rng.random((30, 6)) < 0.7)
DENSE[4], DENSE[:, 2] = 0, 0
X, Y, W = _rng.normal(size=(7, 2)), _rng.normal(size=(30, 2)), _rng.random(30)
PICKED = np.array([5, 1, 7, 1, 6])


@jax.jit
def everything(A):
    x = jnp.asarray(X[: A.shape[1]])
    products = A(x), A(x[:, 0]), A.adjoint(Y, x), A.adjoint(Y[:, 0], x[:, 0])
    norms = A.column_norms(), A.column_norms(W), A.column_norms(None, 2), A.column_norms(W, x[:, 0])
    return *products, *norms, A.column_means(W), A.columns(PICKED)


def assert_acts_like(found, D):
    x, norm = X[: D.shape[1]], lambda w, c: np.sqrt(w @ (D - c) ** 2)
    products = D @ x, D @ x[:, 0], D.T @ Y, D.T @ Y[:, 0]
    norms = norm(W**0, 0), norm(W, 0), norm(W**0, 2), norm(W, x[:, 0])
    block = np.pad(D, ((0, 0), (0, 2)))[:, PICKED]
    for a, b in zip(found, (*products, *norms, W @ D / W.sum(), block), strict=True):
        np.testing.assert_allclose(a, b, atol=1e-12)


def test_a_matrix_stored_by_rows_with_repeats_and_padding():
    half = BCOO.fromdense(jnp.asarray(DENSE / 2), n_batch=1)
    A = BCOO((jnp.tile(half.data, 2), jnp.tile(half.indices, (1, 2, 1))), shape=half.shape)
    assert_acts_like(everything(as_linear(A, "A", samples=True)), DENSE)


def shuffled_with_repeats():
    rows, columns = np.nonzero(DENSE)
    order = np.random.default_rng(1).permutation(2 * len(rows))
    data = np.r_[DENSE[rows, columns] - 3.0, np.full(len(rows), 3.0)]
    return data[order], np.tile([rows, columns], 2)[:, order]


@pytest.mark.parametrize("form", ["csr", "csc", "coo", "lil", "dok", "bsr", "dia"])
def test_every_scipy_format(form):
    for make in sp.coo_matrix, sp.coo_array:
        assert_acts_like(everything(as_linear(make(DENSE).asformat(form), "A")), DENSE)


def test_repeats_add_up_and_the_input_is_unchanged():
    data, (rows, columns) = shuffled_with_repeats()
    order = np.argsort(columns, kind="stable")
    pointers = np.searchsorted(columns[order], np.arange(7))
    A = sp.csc_matrix((data[order], rows[order], pointers), DENSE.shape)
    assert_acts_like(everything(as_linear(A, "A")), DENSE)
    np.testing.assert_array_equal(A.indices, rows[order])


def test_small_integers_do_not_overflow():
    A = sp.coo_matrix((np.int8([100, 100]), ([0, 0], [0, 0])))
    assert as_linear(A, "A")(jnp.ones(1)) == 200


def test_jax_formats_traced_padded_and_with_repeats():
    data, coordinates = shuffled_with_repeats()
    traced, D = jax.jit(lambda A: everything(as_linear(A, "A"))), jnp.asarray(DENSE)
    assert_acts_like(traced(BCOO((data, coordinates.T), shape=D.shape)), DENSE)
    assert_acts_like(traced(BCSR.fromdense(D, nse=len(data))), DENSE)
    assert_acts_like(everything(as_linear(BCOO.fromdense(D, nse=len(data)), "A")), DENSE)


def test_derivative_in_the_entries():
    data, (rows, columns) = shuffled_with_repeats()

    def form(data):
        A = as_linear(BCOO((data, np.c_[rows, columns]), shape=DENSE.shape), "A")
        return Y[:, 0] @ A(X[:6, 0]) + X[:6, 1] @ A.adjoint(Y[:, 1], X[:6, 1])

    expected = np.sum(Y[rows] * X[columns], axis=1)
    np.testing.assert_allclose(jax.jit(jax.grad(form))(data), expected)


def test_new_values_do_not_recompile(compilations):
    everything(as_linear(sp.csr_matrix(DENSE), "A"))
    compilations.clear()
    assert_acts_like(everything(as_linear(sp.csr_matrix(DENSE * 0.5), "A")), DENSE * 0.5)
    assert not compilations


@pytest.mark.parametrize("shape", [(3, 2), (0, 2), (3, 0)])
def test_no_entries(shape):
    A, x = as_linear(sp.csr_matrix(shape), "A"), jnp.ones(shape[1])
    image, pull = jax.jit(lambda A: (A(x), A.adjoint(jnp.ones(shape[0]), x)))(A)
    np.testing.assert_array_equal(np.r_[image, pull], np.zeros(sum(shape)))


def test_complex_adjoint():
    A, y = DENSE * (1 + 2j), Y[:, 0] + 1j * Y[:, 1]
    pull = as_linear(sp.csr_matrix(A), "A").adjoint(y, jnp.zeros(6, complex))
    np.testing.assert_allclose(pull, A.conj().T @ y)


@pytest.mark.parametrize("make", [np.asarray, sp.csr_matrix])
def test_design(make):
    A, center, scale = as_linear(make(DENSE), "A"), X[:6, 1], 1 + W[:6]
    assert_acts_like(everything(Design(A)), DENSE)
    expected = np.c_[(DENSE - center) / scale, np.ones(30)]
    assert_acts_like(everything(Design(A, center, scale, intercept=True)), expected)


@pytest.mark.parametrize("make", [np.asarray, sp.csr_matrix])
def test_statistics_in_float32_with_a_huge_mean(make, rng):
    D = np.c_[1e5 + rng.normal(size=2000), np.full(2000, 1234.567)].astype(np.float32)
    w = rng.random(2000).astype(np.float32)
    statistics = jax.jit(lambda A: (m := A.column_means(w), A.column_norms(w, m)))
    means, norms = statistics(as_linear(make(D), "A"))
    exact = np.average(D.astype(float), 0, w.astype(float))
    np.testing.assert_array_equal(means, exact.astype(np.float32))
    np.testing.assert_allclose(norms, np.sqrt(w @ (D - exact) ** 2), rtol=1e-4, atol=1e-9)


def test_a_few_columns_of_many_with_a_full_one_at_the_end(rng):
    D = rng.normal(size=(30, 200)) * (rng.random((30, 200)) < 0.5)
    D[:, 7], D[:, -1] = 0, 1
    picked = np.array([199, 7, 3, 200, 3, 0])
    for A in (sp.csr_matrix(D), BCOO.fromdense(D)):
        block = jax.jit(lambda A: A.columns(picked))(as_linear(A, "A"))
        np.testing.assert_array_equal(block, np.pad(D, ((0, 0), (0, 1)))[:, picked])
