"""Training from a loader, with a key for the loss, and with optax's wrappers."""

import chex
import grain
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxprox import ConvergenceWarning, Status, train

RNG, KEY, RATE = np.random.default_rng(0), jax.random.key(0), 0.1
X = RNG.normal(size=(22, 3))
Y = X @ [1.0, -2.0, 0.5]
BATCHES = [(X[i : i + 5], Y[i : i + 5]) for i in range(0, 22, 5)]


def loss(w, x, y):
    return jnp.mean((x @ w - y) ** 2) / 2


def fit(data, loss=loss, **options):
    options = {"optimizer": optax.sgd(RATE), "epochs": 3} | options
    return train(loss, np.zeros(3), data, key=KEY, **options)


def by_hand(batches):
    w = np.zeros(3)
    for x, y in batches:
        w -= RATE * x.T @ (x @ w - y) / len(y)
    return w


class Plain:
    def __init__(self, batches):
        self.batches = batches

    def __iter__(self):
        yield from self.batches


def by_grain():
    return grain.MapDataset.source(list(zip(X, Y, strict=True))).batch(5)


@pytest.mark.parametrize(
    "make",
    [lambda: BATCHES, lambda: Plain(BATCHES), by_grain, lambda: by_grain().to_iter_dataset()],
)
def test_an_epoch_takes_the_batches_as_they_come(make):
    result, expected = fit(make()), by_hand(3 * BATCHES)
    assert_allclose(result.x, expected)
    assert_allclose(result.value, loss(expected, X, Y))
    assert result.status == Status.MAX_STEPS and result.history.value.shape == (3,)


def test_more_batches_compile_no_more(compilations):
    counts = []
    for batches in (BATCHES, BATCHES, 20 * BATCHES):
        compilations.clear()
        fit(Plain(batches))
        counts.append(len(compilations))
    assert counts[2] <= counts[1]


def test_a_list_of_pairs_that_the_loss_takes_is_its_arguments():
    both = lambda w, first, second: loss(w, *first) + 0 * loss(w, *second)
    assert_allclose(fit(BATCHES[:2], both).x, by_hand(3 * BATCHES[:1]))


def test_a_loader_stops_early_resumes_and_reports_as_arrays_do():
    seen, options = [], {"epochs": 9, "patience": 2}
    arrays = fit((X, Y), validation=(X, Y / 4), **options)
    streamed = fit([(X, Y)], validation=Plain([(X, Y / 4)]), callback=seen.append, **options)
    assert streamed.status == arrays.status == Status.STALLED
    chex.assert_trees_all_close(streamed, arrays, rtol=1e-7)
    assert [report.step for report in seen] == list(range(1, arrays.num_steps + 1))
    resumed = fit(BATCHES, epochs=2, state=fit(BATCHES, epochs=1).state)
    assert_allclose(resumed.x, by_hand(3 * BATCHES))


def test_a_bad_batch_leaves_the_last_sound_parameters():
    with pytest.warns(ConvergenceWarning):
        result = fit([*BATCHES[:2], (X, np.nan * Y), *BATCHES[2:]])
    assert result.status == Status.NON_FINITE
    assert_allclose(result.x, by_hand(BATCHES[:2]))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fit(iter(BATCHES)), "iterator"),
        (lambda: fit(Plain([])), "no batch"),
        (lambda: fit(Plain(BATCHES), batch_size=4), "must be None with a loader"),
        (lambda: fit(Plain([(X, Y[:3])])), "same number of rows"),
        (lambda: jax.jit(lambda: fit(Plain(BATCHES)))(), "cannot run under jit"),
        (lambda: fit((X, Y), loss_takes_key=True), r"loss\(params, key, \*batch\)"),
    ],
)
def test_bad_input_names_its_cause(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


@pytest.mark.parametrize("source", [{"data": (X, Y), "batch_size": 5}, {"data": Plain(BATCHES)}])
def test_each_step_gets_a_fresh_key(source):
    def record(grads, draws, params):
        return 0 * grads, jnp.append(draws[1:], grads[0])

    optimizer = optax.GradientTransformation(lambda _: jnp.zeros(15), record)
    noisy = lambda w, key, x, y: w[0] * jax.random.uniform(key)
    run = lambda **more: fit(loss=noisy, optimizer=optimizer, loss_takes_key=True, **source, **more)
    draws = run().state.optimizer
    assert len(set(draws.tolist())) == 15 and draws.min() > 0
    assert_array_equal(run(epochs=2, state=run(epochs=1).state).state.optimizer, draws)


def test_a_frame_of_floats_and_booleans():
    frame = pd.DataFrame({"a": X[:, 0], "b": X[:, 1], "c": X[:, 2] > 0})
    assert_allclose(fit((frame, Y)).x, by_hand(3 * [(frame.to_numpy(float), Y)]))


def test_accumulated_steps_get_the_value_and_may_skip_a_bad_batch():
    inner = optax.chain(optax.sgd(RATE), optax.contrib.reduce_on_plateau())
    result = fit((X, Y), optimizer=optax.MultiSteps(inner, 2), epochs=4)
    assert_allclose(result.x, by_hand(2 * [(X, Y)]), rtol=1e-6)
    skipping = optax.MultiSteps(optax.sgd(RATE), 1, should_skip_update_fn=optax.skip_not_finite)
    spoilt = np.where(np.arange(22) == 7, np.nan, Y)
    with pytest.warns(ConvergenceWarning):  # as the loss on all the data is NaN
        result = fit((X, spoilt), optimizer=skipping, batch_size=2, epochs=30)
    assert result.num_steps == 30
    assert_allclose(result.x, [1, -2, 0.5], atol=1e-3)


def test_a_loader_may_refill_one_buffer():
    class Refilling:
        def __iter__(self):
            memory = np.zeros(2**16 + 8)
            buffer = memory[-memory.ctypes.data % 64 // 8 :][: 2**16]  # JAX copies an unaligned one
            for i in range(64):
                buffer.fill(i)
                yield (buffer,)

    # With the rate 1 / k, the iterate is the running mean.
    slow = lambda w, rows: jnp.mean((w - jnp.sort(rows)) ** 2) / 2
    result = train(
        slow, 0.0, Refilling(), key=KEY, optimizer=optax.sgd(lambda k: 1 / (k + 1)), epochs=1
    )
    assert_allclose([result.x, result.value], [31.5, np.var(np.arange(64)) / 2], rtol=1e-6)


@pytest.mark.parametrize("opaque", [True, False])
def test_sharpness_aware_minimisation(opaque):
    sam = optax.contrib.sam(optax.sgd(RATE), optax.sgd(0.05), opaque_mode=opaque)
    optimizer = optax.chain(optax.identity(), sam)
    slope = lambda w: X.T @ (X @ w - Y) / len(Y)
    result = fit((X, Y), optimizer=optimizer, epochs=1 if opaque else 2)
    assert_allclose(result.x, -RATE * slope(0.05 * slope(np.zeros(3))))
