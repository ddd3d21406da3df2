import os
import subprocess
import sys
from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from jaxprox import mlp, optim, prox
from jaxprox.core.result import ConvergenceWarning, Status
from jaxprox.training.train import train

KEY = jax.random.key(0)
X = np.random.default_rng(0).normal(size=(11, 3))
W = np.array([2.0, 0.0, -1.0])
Y = X @ W


def squared(w, x, y):
    return jnp.mean((x @ w - y) ** 2) / 2


def fit(loss=squared, params=None, data=(X, Y), **options):
    defaults = {"key": KEY, "optimizer": optax.sgd(0.1), "batch_size": 4, "epochs": 3}
    return train(loss, np.zeros(3) if params is None else params, data, **defaults | options)


def test_full_batch_is_gradient_descent():
    result = fit(batch_size=None)
    w, values = np.zeros(3), []
    for _ in range(3):
        values.append(squared(w, X, Y))
        w = w - 0.1 * X.T @ (X @ w - Y) / 11
    np.testing.assert_allclose(result.x, w)
    np.testing.assert_allclose(result.history.value, values)
    np.testing.assert_allclose(result.value, squared(w, X, Y))
    assert (result.status, result.num_steps, result.converged) == (Status.MAX_STEPS, 3, False)
    chex.assert_trees_all_equal(fit(batch_size=99).x, result.x)


@pytest.mark.parametrize("batch_size", [1, 4])
def test_each_epoch_takes_every_row_once_in_a_new_order(batch_size):
    # The gradient marks the rows of the batch, and the optimizer writes the step's number there.
    loss = lambda marks, rows: marks[rows].sum() - jax.lax.stop_gradient(marks[rows].sum())
    options = {"optimizer": optax.sgd(lambda count: -1.0 - count), "batch_size": batch_size}
    first = fit(loss, np.zeros(11), np.arange(11), epochs=1, **options)
    second = fit(loss, np.zeros(11), np.arange(11), epochs=1, state=first.state, **options)
    steps = np.arange(11) // batch_size + 1
    later = second.x - first.x - steps[-1]
    np.testing.assert_array_equal(np.sort(first.x), steps)
    np.testing.assert_array_equal(np.sort(later), steps)
    assert not np.array_equal(first.x, later)


def test_losses_weigh_a_short_batch_by_its_rows():
    data = {"v": np.arange(2500.0) ** 2}
    result = fit(lambda w, batch: batch["v"].mean(), data=data, batch_size=1000, validation=data)
    for value in (result.value, result.history.value, result.history.extra):
        np.testing.assert_allclose(value, data["v"].mean())


def test_the_key_decides_and_a_second_call_compiles_nothing(compilations):
    optimizer = lambda weight: optim.proximal_adam(
        optax.linear_schedule(0.1, 0, 9), prox.l1(weight)
    )
    first, other = fit(optimizer=optimizer(0.1)).x, jax.random.key(1)
    compilations.clear()
    np.testing.assert_array_equal(fit(optimizer=optimizer(0.1)).x, first)
    assert not np.array_equal(fit(optimizer=optimizer(0.1), key=other).x, first)
    assert not compilations
    assert not np.asarray(fit(optimizer=optimizer(1e3)).x).any()


def test_a_schedule_that_reads_a_changed_variable_is_not_stale():
    rate = 0.1
    schedule = lambda count: rate
    assert fit(optimizer=optax.sgd(schedule), batch_size=None).x.any()
    rate = 0.0
    assert not fit(optimizer=optax.sgd(schedule), batch_size=None).x.any()


def test_two_runs_equal_one_long_one():
    options = {"optimizer": optim.proximal_adam(0.1, prox.l1(0.1)), "validation": (X, 0.2 * Y)}
    resumed = fit(state=fit(**options).state, **options)
    whole = fit(epochs=6, **options)
    chex.assert_trees_all_close((resumed.x, resumed.state), (whole.x, whole.state), rtol=1e-12)
    np.testing.assert_allclose(resumed.history.value, whole.history.value[3:])


def test_early_stopping_returns_the_best_parameters():
    # After k epochs the parameter is k, and it is best on validation at 3 or at 6.
    loss = lambda w, slope, best: jnp.mean(slope * w + (slope == 0) * (w - best) ** 2)
    options = {"optimizer": optax.sgd(1.0), "epochs": 10, "patience": 2}
    seen = []

    def run(best, **more):
        data, validation = ([-1.0], [0.0]), ([0.0], best[None])
        return fit(loss, 0.0, data, validation=validation, **options, **more)

    result = jax.vmap(lambda best: run(best, callback=seen.append))(jnp.array([3.0, 6.0, 99.0]))
    np.testing.assert_array_equal(result.x, [3, 6, 10])
    np.testing.assert_array_equal(result.value, [-3, -6, -10])
    np.testing.assert_array_equal(result.num_steps, [5, 8, 10])
    np.testing.assert_array_equal(result.status, [Status.STALLED, Status.STALLED, Status.MAX_STEPS])
    np.testing.assert_array_equal(result.history.extra[0], [4, 1, 0, 1, 4] + [np.nan] * 5)
    assert sorted(r.step for r in seen) == sorted([*range(1, 6), *range(1, 9), *range(1, 11)])
    resumed = run(jnp.array(3.0), state=jax.tree.map(lambda v: v[0], result.state))
    assert (resumed.x, resumed.num_steps) == (3, 2)


@pytest.mark.parametrize(("batch_size", "epochs"), [(None, 7), (4, 2)])
def test_divergence_keeps_the_last_finite_parameters(batch_size, epochs):
    # Each step multiplies by 2¹²⁸, and the eighth overflows.
    loss = lambda w, x: -jax.lax.stop_gradient(w) * (w - jax.lax.stop_gradient(w))
    with pytest.warns(ConvergenceWarning, match="Lower the learning rate"):
        result = fit(loss, 1.0, X, optimizer=optax.sgd(2.0**128), batch_size=batch_size, epochs=9)
    assert (result.status, result.num_steps, result.x) == (Status.NON_FINITE, epochs, 2.0**896)
    np.testing.assert_array_equal(np.isnan(result.history.value), np.arange(9) >= epochs)


def test_a_failure_spares_the_rest_of_a_batch_and_has_no_derivative():
    def run(y):
        result = fit(data=(X, y))
        return result.x.sum(), result

    targets = np.stack([Y, np.where(np.arange(11) == 5, np.nan, Y)])
    slopes, result = jax.jit(jax.vmap(jax.grad(run, has_aux=True)))(targets)
    np.testing.assert_array_equal(result.status, [Status.MAX_STEPS, Status.NON_FINITE])
    assert np.isfinite(result.x).all() and np.isnan(slopes[1]).all()
    # The parameters are linear in the targets.
    np.testing.assert_allclose(slopes[0] @ Y, fit().x.sum())


def test_apply_if_finite_trains_on_past_a_bad_row():
    optimizer = optax.apply_if_finite(optax.sgd(0.1), 99)
    data = X, np.where(np.arange(11) == 5, np.nan, Y)
    with pytest.warns(ConvergenceWarning):
        result = fit(data=data, optimizer=optimizer, batch_size=1, epochs=100)
    np.testing.assert_allclose(result.x, W, atol=1e-6)


def test_vmap_over_keys_and_weights_finds_each_lasso():
    Q = np.linalg.qr(X)[0] * 11**0.5  # orthogonal columns, so the answer is a soft threshold

    def run(key, weight):
        optimizer = optim.proximal_sgd(lambda count: 1 / (count + 2.0), prox.l1(weight))
        return fit(data=(Q, Q @ W), key=key, optimizer=optimizer, epochs=2000).x

    x = jax.jit(jax.vmap(run))(jax.random.split(KEY), jnp.array([0.5, 1.5]))
    np.testing.assert_allclose(x, [[1.5, 0, -0.5], [0.5, 0, 0]], atol=0.02)


def test_an_optimizer_with_a_line_search():
    np.testing.assert_allclose(
        fit(optimizer=optax.lbfgs(), batch_size=None, epochs=15).x, W, atol=1e-6
    )


def test_complex_parameters_descend():
    loss = lambda w, y: jnp.mean(jnp.abs(w - y) ** 2)
    assert fit(loss, 0j, np.array([1 + 2j]), optimizer=optax.sgd(0.5), epochs=1).x == pytest.approx(
        1 + 2j
    )


@pytest.mark.parametrize("dtype", [jnp.float32, jnp.bfloat16])
def test_a_network_classifies_with_a_progress_bar(dtype, capsys):
    x = np.array([[0, 0], [0, 1], [1, 0], [1, 1]], np.float32)
    labels = np.array([0, 1, 1, 0])

    def loss(params, x, labels):
        return optax.softmax_cross_entropy_with_integer_labels(mlp.apply(params, x), labels).mean()

    with jax.enable_x64(dtype == jnp.bfloat16):
        params = mlp.init(KEY, [2, 16, 2], dtype=dtype)
        optimizer = optim.proximal_adam(0.05, prox.l1(1e-3))
        result = fit(loss, params, (x, labels), optimizer=optimizer, epochs=100, progress=True)
        np.testing.assert_array_equal(mlp.apply(result.x, x).argmax(1), labels)
    chex.assert_trees_all_equal_dtypes(result.x, params)
    assert "100/100" in capsys.readouterr().err


def test_no_epochs():
    result = fit(epochs=0, validation=(X, Y))
    assert (result.num_steps, result.history.value.shape) == (0, (0,))
    np.testing.assert_allclose(result.value, squared(result.x, X, Y))


def test_lowers_for_cuda_with_no_callback():
    optimizer = optim.proximal_adam(0.1, prox.group_lasso(0.1))
    run = jax.jit(jax.grad(lambda y: fit(data=(X, y), optimizer=optimizer).value))
    assert "custom_call" not in jax.export.export(run, platforms=["cuda"])(Y).mlir_module()


@pytest.mark.slow
def test_sharded_rows():
    flags = {"XLA_FLAGS": "--xla_force_host_platform_device_count=4", "JAX_ENABLE_X64": "1"}
    script = Path(__file__).with_name("sharded_training.py")
    done = subprocess.run([sys.executable, script], env=os.environ | flags, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"loss": np.zeros(3)}, "`loss` must be a function"),
        ({"loss": lambda w, x, y: x @ w - y}, "`loss` must return one scalar"),
        ({"loss": lambda w, x, y: jnp.sum(x @ w > y)}, "real floating-point"),
        ({"loss": lambda w, x, y: np.linalg.norm(x @ w)}, "JAX cannot trace `loss`"),
        ({"params": {"f": print}}, "must hold numbers"),
        ({"params": {}}, "at least one array"),
        ({"data": (X, Y[:5])}, r"same number of rows.*\[11, 5\]"),
        ({"data": (X[:0], Y[:0])}, "at least one"),
        ({"data": (X, 1.0)}, r"`data\[1\]` must have a row"),
        ({"data": "rows.csv"}, "must hold numbers"),
        ({"validation": X}, "failed on `validation`"),
        ({"key": 0}, "`key` must be a key"),
        ({"optimizer": optax.adam}, "already called"),
        ({"batch_size": 0}, "`batch_size` must be an integer of at least 1"),
        ({"epochs": 10**12}, "`epochs` must be at most"),
        ({"patience": 3}, "`patience` needs `validation`"),
        ({"state": ()}, "`state` must be"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fit(**options)


def test_a_state_that_does_not_fit_is_refused():
    state = fit().state
    with pytest.raises(ValueError, match="another kind of `optimizer`"):
        fit(state=state, optimizer=optax.adam(0.1))
    with pytest.raises(ValueError, match="other shapes than `params`"):
        fit(params=np.zeros(2), data=(X[:, :2], Y), state=state)
